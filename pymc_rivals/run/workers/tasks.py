"""Tasks: units of work on one target, which a worker does in batches.

They are pure, so any worker may do one, in any batch, and do it twice.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, Protocol, Self

import numpy as np

from ...samplers.draws import side_by_side
from ...samplers.protocol import Cancelled, Order, Routine, Span, Warmup
from ...util.batches import in_groups
from .blas import single_threaded_blas


class Outcome(NamedTuple):
    """What a task returns. With an error, ``result`` is what was finished before it."""

    result: Any = None
    error: Exception | None = None
    seconds: float = 0.0
    """The task's share of the time, if it was done in a batch."""


@dataclass(eq=False)
class Task(ABC):
    target: int

    @abstractmethod
    def size(self, routine: Routine) -> float:
        """The amount of work. Among tasks of one class and program, time goes about as this."""

    @classmethod
    @abstractmethod
    def perform(cls, job: Sequence[tuple[Routine, Self]], stop: np.ndarray) -> list[Outcome]:
        """Do many tasks of this class at once. One's error must cost no other its draws."""

    def plain(self) -> Draw | None:
        """Return the part of the task that needs only the chains' states, if it has one."""
        return None


@dataclass(eq=False)
class Draw(Task):
    """A task that advances some chains over ``span``, and returns their `NewDraws`."""

    span: Span
    states: Sequence[Any]
    """Each chain's state, or for a pilot its `Warmup`."""

    def size(self, routine: Routine) -> float:
        tune = self.states[0].tune if isinstance(self.states[0], Warmup) else 0
        return len(self.states) * (self.span.length + tune) * routine.effort

    @classmethod
    def perform(cls, job: Sequence[tuple[Routine, Self]], stop: np.ndarray) -> list[Outcome]:
        return fill([Order(routine, task.states, task.span) for routine, task in job], stop)

    def plain(self) -> Draw:
        return self

    def by_chain(self) -> list[Draw]:
        return [Draw(self.target, self.span, [state]) for state in self.states]


def fill(orders: Sequence[Order], stop: np.ndarray) -> list[Outcome]:
    """Draw for all the orders, in as few batches as their routines allow."""
    return in_groups(orders, lambda order: order.routine.likeness(order), partial(_fill, stop))


def _fill(stop: np.ndarray, batch: Sequence[Order]) -> list[Outcome]:
    """Draw one batch. If it fails, draw each order alone, so that only those at fault do."""
    try:
        if stop[0]:
            raise Cancelled
        made = batch[0].routine.draw(batch, stop)
    except Exception as error:
        if len(batch) == 1:
            return [Outcome(error=error)]
    else:
        return [Outcome(new, None, new.seconds + new.warmup_seconds) for new in made]
    return [outcome for order in batch for outcome in _fill(stop, [order])]


def of_all_chains(routine: Routine, outcomes: Sequence[Outcome]) -> Outcome:
    """Join the outcomes of the parts of a `Draw` that was split by chain."""
    if error := next((o.error for o in outcomes if o.error is not None), None):
        return Outcome(error=error)
    new = side_by_side([outcome.result for outcome in outcomes], routine.varying)
    return Outcome(new, None, sum(outcome.seconds for outcome in outcomes))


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
        return in_groups(job, lambda pair: type(pair[1]), lambda own: own[0][1].perform(own, stop))
