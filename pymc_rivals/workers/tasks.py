"""Tasks: units of work on one target. They are pure, so any worker may do one, and do it twice."""

from __future__ import annotations

import time
from abc import ABC, abstractmethod
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Protocol

import numpy as np

from ..targets.protocol import Cancelled, Routine, Sampler, Span, Warmup
from .blas import single_threaded_blas


class Outcome(NamedTuple):
    """What a task returns. With an error, ``result`` is what was finished before it."""

    result: Any = None
    error: Exception | None = None
    seconds: float = 0.0
    warmup_seconds: float = 0.0


@dataclass(eq=False)
class Task(ABC):
    target: int

    @property
    @abstractmethod
    def size(self) -> int:
        """The amount of work. Among tasks of one `pace`, time is about proportional to it."""

    @property
    def pace(self) -> Hashable:
        return None

    @abstractmethod
    def perform(self, routine: Routine, stop: np.ndarray) -> Outcome: ...

    def plain(self) -> Draw | None:
        """Return the part of the task that needs only the chains' states, if it has one."""
        return None


@dataclass(eq=False)
class Draw(Task):
    """A task that advances some chains over ``span``, and returns a `Block` for each."""

    span: Span
    states: Sequence[Any]
    """Each chain's state, or for a pilot its `Warmup`."""

    @property
    def is_pilot(self) -> bool:
        return isinstance(self.states[0], Warmup)

    @property
    def size(self) -> int:
        return len(self.states) * (self.span.length + (self.is_pilot and self.states[0].tune))

    def perform(self, routine: Routine, stop: np.ndarray) -> Outcome:
        try:
            if stop[0]:
                raise Cancelled
            begun, states = time.perf_counter(), self.states
            if isinstance(routine, Sampler) and self.is_pilot:
                states = routine.start_all(states, stop)
            warm = time.perf_counter()
            blocks = routine.advance_all(states, self.span, stop)
        except Exception as error:
            return Outcome(error=error)
        return Outcome(blocks, None, time.perf_counter() - warm, warm - begun)

    def plain(self) -> Draw:
        return self

    def by_chain(self) -> list[Draw]:
        return [replace(self, states=[state]) for state in self.states]


def of_all_chains(outcomes: Sequence[Outcome]) -> Outcome:
    """Join the outcomes of the parts of a `Draw` that was split by chain."""
    if error := next((o.error for o in outcomes if o.error is not None), None):
        return Outcome(error=error)
    blocks = [block for outcome in outcomes for block in outcome.result]
    seconds, warmup = sum(o.seconds for o in outcomes), sum(o.warmup_seconds for o in outcomes)
    return Outcome(blocks, None, seconds, warmup)


class Cacheable(Protocol):
    """A target's draws so far, which a worker can keep from one task to the next."""

    nbytes: int

    @property
    def version(self) -> Hashable: ...

    def portable(self) -> Cacheable:
        """Return a copy that can be pickled, with only what a task needs."""


@dataclass(eq=False)
class TraceTask(Task):
    """A task that needs the target's earlier draws, ``held``, and extends them as it draws."""

    held: Any


Job = Sequence[tuple[Routine, Task]]


def perform(job: Job, stop: np.ndarray) -> list[Outcome]:
    with single_threaded_blas():
        return [task.perform(routine, stop) for routine, task in job]
