"""Keep a call within its means: memory, time to finish, and what can be shipped or stored."""

from __future__ import annotations

import statistics
import time
from concurrent.futures import ThreadPoolExecutor

from ..error.diagnostics import diagnose
from ..schedule.allocation import Allocation
from ..targets.protocol import POSTERIOR, Block
from . import memory
from .codec import encode
from .options import Limits
from .rivalry import Rivalry
from .scoring import patience
from .stopping import Stop

_TIMED, _BEST_SPEED_UP = 7, 2
_FINISHING = 1.7
"""Putting a result together takes about this many times as long as its diagnostics."""


class Guards:
    def __init__(self, rivalry: Rivalry, limits: Limits, stop: Stop) -> None:
        self.rivalry, self.options, self.limits, self.stop = rivalry, rivalry.options, limits, stop
        self._room = memory.room_for_draws()
        self._expected = self._grown = 0.0
        self._stored = self._timed_at = 0
        self._seconds_per_byte = 0.0

    def admit(self, target: int) -> None:
        """Refuse, before it draws, a target that would overfill memory or cannot reach a worker."""
        options, tape = self.options, self.rivalry.tapes[target]
        key, budget = options.rivals[target].key, self.limits.budget or 0
        share = budget // len(options.rivals) if self.limits.fixed else 0
        share = min(max(share, tape.pilot - tape.length), tape.cap)
        self._expected += self._bytes(target, share)
        self._stored += tape.nbytes
        if self._expected > self._room:
            whole = self._expected * len(options.rivals) / len(self.rivalry.tapes)
            raise MemoryError(
                f"The draws would take about {memory.size(whole)}, "
                f"{memory.size(self._bytes(target, share))} of it for target {key!r}, but there is "
                f"room for {memory.size(self._room)}. {memory.REMEDIES}"
            )
        remote = not isinstance(options.executor, ThreadPoolExecutor | None)
        if remote and tape.sampler.lane != "home":
            try:
                self.rivalry.shipper.register(tape.sampler)
            except Exception as error:
                raise TypeError(
                    f"Target {key!r} cannot be pickled for the executor ({error}). Take open files "
                    "and locks out of it, or run it without executor=."
                ) from error

    def check_state(self, target: int, block: Block) -> None:
        if not self.rivalry.checkpoint:
            return
        try:
            encode(block.state, [])
        except TypeError as error:
            raise TypeError(
                f"checkpoint= must store the state of target {self.options.rivals[target].key!r}. "
                f"{error}: make it of arrays, numbers and strings, in tuples, lists and dicts."
            ) from None

    def account(self, target: int, new_bytes: int) -> None:
        """Note new draws, and set aside the time that they will take at the end."""
        self._grown += new_bytes
        self._stored += new_bytes
        if self.limits.deadline is None:
            return
        if self._stored > 2 * self._timed_at:
            self._timed_at = self._stored
            piloted = list(self.rivalry.piloted)
            timed = piloted[:: len(piloted) // _TIMED] if len(piloted) > 4 * _TIMED else [target]
            self._seconds_per_byte = statistics.median(map(self._time_diagnostics, timed))
        threads = min(self.options.cores, len(self.options.rivals), _BEST_SPEED_UP)
        self.stop.reserve = _FINISHING * self._seconds_per_byte * self._stored / threads

    def _time_diagnostics(self, target: int) -> float:
        """In seconds for each stored byte."""
        tape = self.rivalry.tapes[target]
        names = self.options.rivals[target].request.monitored(tape.layout)
        draws = [tape.draws[POSTERIOR, name] for name in names]
        diagnose([x[:, :8] for x in draws])  # loads the compiled code
        begun = time.thread_time()
        diagnose(draws)
        return (time.thread_time() - begun) / max(tape.nbytes, 1)

    def why_not(self, target: int, allocation: Allocation) -> str | None:
        """Why the run should end rather than give ``target`` more draws, if it should."""
        limits, tape = self.limits, self.rivalry.tapes[target]
        if self._grown > self._room:
            return f"The draws have filled their {memory.size(self._room)}. {memory.REMEDIES}"
        endless = limits.budget is None and limits.deadline is None
        if limits.tolerance is None or not endless or tape.length < patience(tape):
            return None
        rival = allocation.rivals[target]
        loss = (
            rival["weight"]
            * rival["error"]
            / (len(self.options.rivals) if allocation.average else 1)
        )
        needed = min(tape.length * loss / limits.tolerance, tape.cap)
        if self._bytes(target, needed) <= self._room + tape.nbytes:
            return None
        return (
            f"tolerance={limits.tolerance:g} cannot be reached: target "
            f"{self.options.rivals[target].key!r} would need about {needed:.2g} draws, more than "
            "memory holds. Raise the tolerance, or store less with `var_names` or `thin`."
        )

    def _bytes(self, target: int, transitions: float) -> float:
        tape = self.rivalry.tapes[target]
        return self.options.chains * tape.sampler.row_bytes * transitions / tape.stride
