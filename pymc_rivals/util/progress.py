"""One progress display for a whole call."""

from __future__ import annotations

import sys
import time
from typing import Any

from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn

_REFRESH = 0.15


class ProgressBar:
    """A bar that appears after ``patience`` seconds in a terminal or notebook, and nowhere else."""

    def __init__(self, wanted: bool, patience: float = 0.0) -> None:
        self._progress: Progress | None = None
        self._cell: Any = None
        self.begun, self._shown = time.monotonic(), 0.0
        self._patience, self._open = patience, False
        console = Console() if wanted else None
        if console is not None and (console.is_terminal or console.is_jupyter):
            self._progress = Progress(
                TextColumn("{task.description}"),
                BarColumn(20),
                TaskProgressColumn(),
                TimeElapsedColumn(),
                TextColumn("{task.fields[detail]}", markup=False),
                console=console,
            )
            self._task = self._progress.add_task("Compiling", total=None, detail="")

    def __enter__(self) -> ProgressBar:
        self._open_if_due()
        return self

    def __exit__(self, *exception: object) -> None:
        if self._progress and self._open and self._cell is None:
            self._progress.stop()

    @property
    def due(self) -> bool:
        return self._progress is not None and time.monotonic() > self._shown + _REFRESH

    def count(self, phase: str, count: int, size: int) -> None:
        if self.due or count == size:
            self.show(phase, count / size, f"{count} of {size} targets")

    def show(self, phase: str, share: float, detail: str) -> None:
        if self._progress:
            self._open_if_due()
            self._shown = time.monotonic()
            self._progress.update(
                self._task, description=phase, total=1, completed=min(share, 1), detail=detail
            )
            if self._cell is not None:
                self._cell.update(self._progress)

    def _open_if_due(self) -> None:
        if self._progress and not self._open and time.monotonic() >= self.begun + self._patience:
            self._open = True
            if self._progress.console.is_jupyter:
                # Rich's own live display needs ipywidgets, and leaves nothing in a saved notebook.
                self._cell = sys.modules["IPython.display"].display(self._progress, display_id=True)
            else:
                self._progress.start()
