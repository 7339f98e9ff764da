"""A unit of work on one target. It is pure: any worker may do it, and may do it twice."""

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
    """There can be a result as well as an error: what was done before it."""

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
        """Its time is about in proportion to this, among tasks of one `pace`."""

    @property
    def pace(self) -> Hashable:
        return None

    @abstractmethod
    def perform(self, routine: Routine, stop: np.ndarray) -> Outcome: ...

    def plain(self) -> Draw | None:
        """The part of it that needs nothing but the chains' states, if it has one."""
        return None


@dataclass(eq=False)
class Draw(Task):
    """Chains' states go in, and a `Block` for each comes out."""

    span: Span
    states: Sequence[Any]
    """For a pilot, each chain's `Warmup`."""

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
    """The outcome of a `Draw`, from those of its parts."""
    if error := next((o.error for o in outcomes if o.error is not None), None):
        return Outcome(error=error)
    blocks = [block for outcome in outcomes for block in outcome.result]
    seconds, warmup = sum(o.seconds for o in outcomes), sum(o.warmup_seconds for o in outcomes)
    return Outcome(blocks, None, seconds, warmup)


class Held(Protocol):
    """What a worker can keep of a target from one task to the next."""

    nbytes: int

    @property
    def version(self) -> Hashable: ...

    def portable(self) -> Held:
        """A copy of what a task needs, which can be pickled."""


@dataclass(eq=False)
class Visit(Task):
    """Work on what is ``held``. Performing it replaces that with what the next visit will need."""

    held: Any


Job = Sequence[tuple[Routine, Task]]


def perform(job: Job, stop: np.ndarray) -> list[Outcome]:
    with single_threaded_blas():
        return [task.perform(routine, stop) for routine, task in job]
