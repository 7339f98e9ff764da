"""A *shard* is the targets that one worker owns. `advance` does one step for some of them.

On a thread, a step works on the caller's own samplers, and on copies of its traces. Another process
keeps its targets from one task to the next, and is sent only what it lacks. The caller has every
sampler and every draw too, so a shard that is lost costs only time.
"""

from __future__ import annotations

import threading
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..storage.trace import Trace
from .workers.shipping import Kept, Lacking, Parcel, forget_programs
from .workers.spans import Draw, Outcome, draw_in_batches

_TRACE_BYTES = 256 << 20
"""The most that a process keeps of a run's posteriors. Any others are sent with each task."""
_MOST_RUNS = 8
"""The runs of which a process keeps a shard, in case their callers never say that they are over."""


@dataclass(eq=False)
class Owned:
    """What a shard has of one target. A step may replace any field."""

    position: int
    source: Any = None
    """Its model, from when that is read until it has a sampler."""
    sampler: Any = None
    trace: Any = None


Step = Callable[[Sequence[Owned], Sequence[Any], Draw], list[Outcome]]
"""A function of some targets, an argument for each, and the way to draw."""


class Advanced(NamedTuple):
    outcome: Outcome
    version: Hashable = None
    """The `Trace.version` that a process has kept, if it has kept the trace."""


class Sent(NamedTuple):
    """What a task carries of one target to another process."""

    position: int
    argument: Any
    sampler: Parcel | bool
    """The sampler, or True if the process should have it, or False if there is none yet."""
    trace: Trace | Hashable
    """The trace, or the version that the process should have, or None if there is none yet."""


def advance(
    step: Step, targets: Sequence[Owned], arguments: Sequence[Any], stop: np.ndarray
) -> list[Advanced]:
    return [*map(Advanced, step(targets, arguments, partial(draw_in_batches, stop=stop)))]


class _Shard:
    """The targets of one run that this process owns."""

    def __init__(self) -> None:
        self._owned: dict[int, Owned] = {}
        self._trace_bytes = 0

    def take(self, sent: Sent) -> Owned:
        """Return a copy of a target, with whatever has been sent. Raise if something is missing."""
        own = replace(self._owned.get(sent.position) or Owned(sent.position))
        if isinstance(sent.sampler, Parcel):
            own.sampler = sent.sampler.open()
        elif sent.sampler and own.sampler is None:
            raise Lacking
        if isinstance(sent.trace, Trace | None):
            own.trace = sent.trace
        elif own.trace is None or own.trace.version != sent.trace:
            raise Lacking
        else:
            own.trace = own.trace.copy()
        return own

    def keep(self, own: Owned) -> Hashable:
        """Keep a target for the next task. Return the version of its trace, if there was room."""
        before, trace = self._owned.get(own.position), own.trace and own.trace.portable()
        self._trace_bytes -= before.trace.nbytes if before and before.trace else 0
        if trace and self._trace_bytes + trace.nbytes <= _TRACE_BYTES:
            self._trace_bytes += trace.nbytes
        else:
            trace = None
        self._owned[own.position] = replace(own, trace=trace)
        return trace and trace.version


_lock = threading.Lock()
_shards: dict[str, _Shard] = {}


def advance_elsewhere(
    run: str | None, step: Step, sent: Sequence[Sent], stop: np.ndarray
) -> list[Advanced]:
    """Do a step in a worker process, and keep the targets as a part of ``run`` if one is named."""
    with _lock:
        shard = _shards.pop(run or "", None) or _Shard()
        if run:
            _shards[run] = shard
        if len(_shards) > _MOST_RUNS:
            del _shards[next(iter(_shards))]
    targets = [*map(shard.take, sent)]
    found = advance(step, targets, [own.argument for own in sent], stop)
    with _lock:
        return [Advanced(own.outcome, shard.keep(t)) for own, t in zip(found, targets, strict=True)]


def forget(run: str, stop: np.ndarray) -> None:
    """Free this process's shard of a call that is over."""
    with _lock:
        _shards.pop(run, None)
    forget_programs(Kept)
