"""Do the same work for many targets on a few threads."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

from .progress import ProgressBar

T = TypeVar("T")
R = TypeVar("R")
_PATIENCE = 2.0
"""The seconds after which progress is shown."""


def thread_map(
    work: Callable[[T], R], targets: Sequence[T], cores: int | None, phase: str | None = None
) -> list[R]:
    """Return ``work`` of each target, from ``cores`` threads. None stands for one for each CPU.

    If the work takes long and has a ``phase`` to be named by, a progress bar is shown.
    """
    import loky

    found = []
    threads = ThreadPoolExecutor(cores or loky.cpu_count(), "pymc-rivals")
    try:
        with ProgressBar(phase is not None, _PATIENCE) as display:
            for result in (map if cores == 1 else threads.map)(work, targets):
                found.append(result)
                display.count(phase or "", len(found), len(targets))
    finally:
        threads.shutdown(cancel_futures=True)
    return found
