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


def cpu_count() -> int:
    """Return the number of CPUs that this process may use, by its affinity and any quota."""
    import loky

    return loky.cpu_count()


def thread_map(
    work: Callable[[T], R], targets: Sequence[T], cores: int | None, phase: str | None = None
) -> list[R]:
    """Call ``work`` on each target, and return the results in order.

    It uses ``cores`` threads, or one for each CPU if that is None. If a ``phase`` is given and the
    work takes long, a progress bar of that name is shown.
    """
    found = []
    threads = ThreadPoolExecutor(cores or cpu_count(), "pymc-rivals")
    try:
        with ProgressBar(phase is not None, _PATIENCE) as display:
            for result in (map if cores == 1 else threads.map)(work, targets):
                found.append(result)
                display.count(phase or "", len(found), len(targets))
    finally:
        threads.shutdown(cancel_futures=True)
    return found
