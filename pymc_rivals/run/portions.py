"""Have worker processes build the models of a `Models` and work on them, a portion at a time.

This serves the calls that go over the models once, such as predictions. Most of their time goes to
Python, which threads cannot share. Whatever workers cannot do is left for the caller.
"""

from __future__ import annotations

import math
import statistics
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from . import recipe, shard
from .workers.dealing import Assignment, Cost
from .workers.pools import Pool
from .workers.routing import Workers
from .workers.shipping import Kept, Task
from .workers.spans import Outcome
from .workers.stopping import StopFlag

_LEAST_TARGETS, _MOST_TARGETS, _MOST_BYTES = 16, 250, 1 << 28
"""The limits on a portion. A larger one prepares shared code less often, and holds more draws."""


class Glimpse(NamedTuple):
    """What one target shows of the work."""

    digest: str
    """Of all that matters in its model. A worker that builds it must find the same."""
    nbytes: int
    """About the memory that its draws and its result take."""


class ModelWork(ABC):
    """The part of a call that workers are sent. It holds the `Models`, and must not change."""

    build: Any
    """The user's function."""

    @abstractmethod
    def glimpse(self, target: Any) -> Glimpse | None:
        """Build and read one target's model, or return None if that fails."""

    @abstractmethod
    def __call__(self, targets: Sequence[Any], share: float) -> Any:
        """Return the result for a portion, which has that ``share`` of the call's targets."""


def share_out(
    work: ModelWork,
    keys: Sequence[Hashable],
    target_at: Callable[[int], Any],
    receive: Callable[[Any], None],
    cores: int,
    executor: Any,
) -> list[int]:
    """Do ``work`` on other processes if that pays, and return the positions of the keys left.

    ``target_at`` gives what a worker needs of the target at a position. ``receive`` gets the result
    of each portion.
    """
    left = dict.fromkeys(range(len(keys)))
    if len(keys) >= recipe.FEWEST_MODELS and (cores > 1 or executor):
        with StopFlag(None) as stop, Workers(cores, executor, stop) as workers:
            for portion in _on_workers(work, keys, target_at, receive, workers):
                for position in portion:
                    del left[position]
        if stop.reason:
            raise KeyboardInterrupt
    return list(left)


def _on_workers(
    work: ModelWork,
    keys: Sequence[Hashable],
    target_at: Callable[[int], Any],
    receive: Callable[[Any], None],
    workers: Workers,
) -> list[range]:
    """Return the positions of each portion that workers have done."""
    glimpses, seconds, size = dict[int, Glimpse](), [], len(keys)
    for position in range(0, size, math.ceil(size / recipe.TIMED_MODELS)):
        begun = time.perf_counter()
        if glimpse := work.glimpse(target_at(position)):
            glimpses[position] = glimpse
            seconds.append(time.perf_counter() - begun)
    largest = max((own.nbytes + 1 for own in glimpses.values()), default=math.inf)
    if (most := min(_MOST_BYTES / largest, _MOST_TARGETS)) < _LEAST_TARGETS:
        return []  # the time goes to NumPy, which threads do share
    workers.expect(statistics.median_low(seconds) * size, overhead=1.3)
    pool, kept = workers.pool_for("thread"), Kept(work)
    if not (pool and pool.is_remote and recipe.can_travel(kept, work.build)):
        return []
    width = min(workers.width("thread"), size // _LEAST_TARGETS)
    count, witness = width * math.ceil(size / most / width), min(glimpses)
    done, is_repeatable = list[range](), True

    def task(pool: Pool | None, worker: Hashable, portions: Sequence[range]) -> Task:
        if not (pool and pool.is_remote and is_repeatable):
            return partial(_leave, len(portions))
        sent = [([*map(target_at, own)], len(own) / size) for own in portions]
        return partial(_do, kept, target_at(witness), glimpses[witness], sent)

    def take(portion: range, outcome: Outcome) -> None:
        nonlocal is_repeatable
        if isinstance(outcome.error, AnotherModel):
            if is_repeatable:
                recipe.warn_of_another_model(keys[witness])
            is_repeatable = False
        elif outcome.error is not None:
            raise outcome.error
        elif outcome.result is not None:
            receive(outcome.result)
            done.append(portion)

    # Each takes targets from all over the table, so that all cost about the same.
    costs = {range(first, size, count): Cost("portion") for first in range(count)}
    owners: dict[range, Hashable] = {}
    try:
        assignment = Assignment(costs, task, take, owners)
        workers.do(assignment, lambda portion: ("thread", workers.pool_for("thread")))
    finally:
        workers.notify(set(owners.values()), partial(shard.forget, ""))
    return done


class AnotherModel(Exception):
    """A worker does not build the model that the caller builds from the same rows."""


def _leave(count: int, stop: np.ndarray) -> list[Outcome]:
    return [Outcome()] * count


def _do(
    work: Kept,
    witness: Any,
    expected: Glimpse,
    portions: Sequence[tuple[Sequence[Any], float]],
    stop: np.ndarray,
) -> list[Outcome]:
    try:
        if work.thing.glimpse(witness) != expected:
            raise AnotherModel
        return [Outcome(work.thing(*portion)) for portion in portions]
    except Exception as error:
        return [Outcome(error=error)] * len(portions)
