"""Do the same work for many targets on a few threads."""

from __future__ import annotations

import math
import time
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from contextlib import contextmanager, suppress
from typing import TypeVar

from .progress import ProgressBar

T = TypeVar("T")
R = TypeVar("R")
_PATIENCE = 2.0
"""The seconds after which progress is shown."""
_TURN = 0.1
"""The seconds of work after which a thread's clocks are read."""
_BUSY = 0.7
"""The share of the time that each thread should be running, rather than waiting."""


def cpu_count() -> int:
    """Return the number of CPUs that this process may use, by its affinity and any quota."""
    import loky

    return loky.cpu_count()


class ThreadLimit:
    """How many of up to ``most`` threads can be kept busy, by the clocks of their recent work.

    Cheap targets spend much of their time in Python, which one thread at a time may run. Further
    threads would only wait for the GIL, and handing it to and fro takes time.
    """

    def __init__(self, most: int) -> None:
        self.size, self._most, self._running = most, most, float(most)

    @contextmanager
    def clocking(self) -> Iterator[None]:
        """Learn from the work that this thread does in the block."""
        size, own, begun = self.size, time.thread_time(), time.perf_counter()
        yield
        if (seconds := time.perf_counter() - begun) > _TURN / 2:  # Windows has a coarse clock
            self._running += (size * (time.thread_time() - own) / seconds - self._running) / 2
            self.size = min(math.floor(self._running / _BUSY) + 1, self._most)


def thread_map(
    work: Callable[[T], R], targets: Sequence[T], cores: int | None, phase: str | None = None
) -> list[R]:
    """Call ``work`` on each target, and return the results in order, or raise the first error.

    It uses up to ``cores`` threads, or one for each CPU if that is None. If a ``phase`` is given
    and the work takes long, a progress bar of that name is shown.
    """
    with ProgressBar(phase is not None, _PATIENCE) as display:
        found = []
        for result in map(work, targets) if cores == 1 else _on_threads(work, targets, cores):
            found.append(result)
            display.count(phase or "", len(found), len(targets))
    return found


def _on_threads(work: Callable[[T], R], targets: Sequence[T], cores: int | None) -> Iterator[R]:
    """Keep as many threads at work as is useful, each taking the next targets for a turn."""
    limit, waiting = ThreadLimit(cores or cpu_count()), deque(enumerate(targets))
    results: dict[int, R] = {}
    errors: dict[int, Exception] = {}

    def turn() -> None:
        end = time.perf_counter() + _TURN
        with limit.clocking(), suppress(IndexError):  # none is left
            while time.perf_counter() < end:
                position, target = waiting.popleft()
                try:
                    results[position] = work(target)
                except Exception as error:
                    errors[position] = error
                    waiting.clear()

    with ThreadPoolExecutor(limit.size, "pymc-rivals") as threads:
        running = set[Future[None]]()
        try:
            for position in range(len(targets)):
                while position not in results:
                    if position in errors:
                        raise errors.pop(position)
                    room = min(limit.size - len(running), len(waiting))
                    running |= {threads.submit(turn) for _ in range(room)}
                    finished, running = wait(running, return_when=FIRST_COMPLETED)
                    for future in finished:
                        future.result()
                yield results.pop(position)
        finally:
            waiting.clear()
