"""Keep a call within its memory, and leave it the time to finish."""

import statistics
import time
from collections.abc import Callable, Iterable
from functools import partial

from ..samplers.protocol import POSTERIOR
from ..stats.diagnostics import diagnose
from ..storage import memory
from ..storage.trace import Trace
from .pilots import PilotPlan

_TIMED, _BEST_SPEED_UP = 7, 2
_FINISHING = 1.7
"""Putting a result together takes about this many times as long as its diagnostics."""


class MemoryLimit:
    """Stops a call before its draws fill the memory. With ``on_disk``, one target's must fit."""

    def __init__(self, chains: int, targets: int, on_disk: bool) -> None:
        self.chains, self.targets, self.on_disk = chains, targets, on_disk
        self.room = memory.room_for_draws()
        self._grown = 0
        self._expected, self._admitted = 0.0, 0

    def admit(self, target: Trace | PilotPlan, row_bytes: int, transitions: int) -> None:
        """Raise, before a target draws, if that many more transitions would overfill the memory."""
        key, own = target.description.key, self._bytes(target, row_bytes, transitions)
        self._expected, self._admitted = self._expected + own, self._admitted + 1
        if (own if self.on_disk else self._expected) > self.room:
            whole = self._expected * self.targets / self._admitted
            raise MemoryError(
                f"The draws would take about {memory.size(whole)}, {memory.size(own)} of it for "
                f"target {key!r}, but there is room for {memory.size(self.room)}. "
                + self._remedies(own)
            )

    def count(self, new_bytes: int) -> None:
        self._grown += new_bytes

    def why_full(self, trace: Trace) -> str | None:
        if (trace.nbytes if self.on_disk else self._grown) <= self.room:
            return None
        return (
            f"The draws have filled their {memory.size(self.room)}. {self._remedies(trace.nbytes)}"
        )

    def why_endless(
        self, trace: Trace, row_bytes: int, tolerance: float, loss: float
    ) -> str | None:
        """Return why the run should end, if the draws that ``tolerance`` needs would not fit."""
        key, needed = (
            trace.description.key,
            min(trace.length * loss / tolerance, trace.description.cap),
        )
        if self._bytes(trace, row_bytes, needed) <= self.room + trace.nbytes:
            return None
        return (
            f"tolerance={tolerance:g} cannot be reached: target {key!r} would need about "
            f"{needed:.2g} draws, more than memory holds. Raise the tolerance, or store less with "
            "`var_names` or `thin`."
        )

    def _remedies(self, of_one_target: float) -> str:
        helps = not self.on_disk and of_one_target < self.room
        return f"{memory.ON_DISK} " * helps + memory.REMEDIES

    def _bytes(self, target: Trace | PilotPlan, row_bytes: int, transitions: float) -> float:
        rows = min(transitions, target.description.cap) / target.tuning.stride
        return self.chains * rows * row_bytes


class FinishingTime:
    """Estimates the seconds that it will take to put the result together."""

    def __init__(self, threads: int) -> None:
        self._threads, self._stored = min(threads, _BEST_SPEED_UP), 0
        self._timed_at, self._seconds_per_byte = 0, 0.0

    def admit(self, trace: Trace) -> None:
        """Count the draws that a trace had before this call."""
        self._stored += trace.nbytes

    def after(self, new_bytes: int, latest: Trace, traces: Iterable[Trace]) -> float:
        """Count new draws, and return the seconds. It times a few traces whenever they double."""
        self._stored += int(new_bytes * _dearness(latest))
        if self._stored > 2 * self._timed_at:
            self._timed_at = self._stored
            piloted = list(traces)
            timed = piloted[:: len(piloted) // _TIMED] if len(piloted) > 4 * _TIMED else [latest]
            self._seconds_per_byte = statistics.median(map(_time_diagnostics, timed))
        return _FINISHING * self._seconds_per_byte * self._stored / self._threads


def _dearness(trace: Trace) -> float:
    """Return how much dearer a byte is to assess than in a short trace, which fits the caches."""
    return max(trace.length / trace.tuning.stride / 2000, 1) ** 0.4


def _time_diagnostics(trace: Trace) -> float:
    """Time a trace's diagnostics, and return the seconds for each byte of a short trace."""
    stored = trace.stored(trace.length, others=False)
    draws = [stored[POSTERIOR, name] for name in trace.description.monitored]
    diagnose([x[:, :8] for x in draws])  # loads the compiled code
    return _seconds_of(partial(diagnose, draws)) / max(trace.nbytes, 1) / _dearness(trace)


def _seconds_of(work: Callable[[], object]) -> float:
    """Time ``work``, without the time that this thread waits for others, as far as that is known.

    On Windows a thread's own clock moves in ticks of 16 ms, so shorter work seems to take no time
    or a whole tick. The wall clock is fine everywhere, and the work cannot have taken longer.
    """
    wall, own = time.perf_counter(), time.thread_time()
    work()
    own, wall = time.thread_time() - own, time.perf_counter() - wall
    return min(own, wall) if own else wall
