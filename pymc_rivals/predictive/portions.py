"""Have worker processes build, read and evaluate the models of a `Models`, a portion at a time.

Most of the time of a cheap prediction goes to Python, which threads cannot share. So a worker does
for its portion just what the caller would do for a batch, on a blank copy of the `Evaluation`, and
the caller takes over what that copy has found. No result depends on the other models of its batch.
"""

from __future__ import annotations

import math
import statistics
import time
from collections.abc import Hashable, Iterator, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ..api.arguments.grouped_models import Models, built
from ..results.entry import AmendedEntry, BuiltEntry, Entry
from ..run import recipe, shard
from ..run.workers.dealing import Assignment, Cost
from ..run.workers.pools import Pool
from ..run.workers.routing import Workers
from ..run.workers.shipping import Kept, Task
from ..run.workers.spans import Outcome
from ..samplers.draws import size_in_bytes
from .fitted import GROUPS_READ
from .reading import ModelAndEntry, QueryReader, Reading

if TYPE_CHECKING:
    from .call import Evaluation

_MOST_TARGETS, _MOST_BYTES = 250, 1 << 28
"""The limits on a portion. A larger one prepares shared code less often, and holds more draws."""


class _Portion(NamedTuple):
    targets: Sequence[ModelAndEntry]
    """Each has its key in the `Models` in place of its model."""
    witness: ModelAndEntry
    content: str
    """The digest of the witness's query in the caller. A worker must find the same."""
    share: float
    """The part of the call's targets that the portion has."""


def evaluate_elsewhere(
    evaluation: Evaluation,
    reader: QueryReader,
    models: Models,
    targets: Sequence[ModelAndEntry],
    workers: Workers,
) -> Iterator[ModelAndEntry]:
    """Evaluate ``targets`` on other processes if that pays. Return the rest, with their models."""
    left = dict(enumerate(targets))
    if len(targets) >= recipe.FEWEST_MODELS and (workers.cores > 1 or workers.executor):
        for positions in _on_workers(evaluation, reader, models, targets, workers):
            for position in positions:
                del left[position]
    return (_with_model(models, target) for target in left.values())


def _on_workers(
    evaluation: Evaluation,
    reader: QueryReader,
    models: Models,
    targets: Sequence[ModelAndEntry],
    workers: Workers,
) -> list[range]:
    """Return the positions in ``targets`` of each portion that workers have evaluated."""
    tried, seconds = list[tuple[ModelAndEntry, Reading]](), []
    for target in targets[:: len(targets) // recipe.TIMED_MODELS][: recipe.TIMED_MODELS]:
        begun = time.perf_counter()
        if isinstance(reading := reader.read(_with_model(models, target)), Reading):
            tried.append((target, reading))
            seconds.append(time.perf_counter() - begun)
    most = min(
        _MOST_BYTES // max((_bytes(own) for _, own in tried), default=math.inf), _MOST_TARGETS
    )
    if most < recipe.FEWEST_MODELS / 2:  # the time goes to NumPy, which threads do share
        return []
    workers.expect(statistics.median_low(seconds) * len(targets), overhead=1.3)
    pool, blank = workers.pool_for("thread"), Kept((evaluation.blank(), reader, models))
    if not (pool and pool.is_remote and recipe.can_travel(blank, models._build)):
        return []
    width = min(workers.width("thread"), len(targets) // (recipe.FEWEST_MODELS // 2))
    count = width * math.ceil(len(targets) / most / width)
    witness, content, done = _portable(tried[0][0]), tried[0][1].query.content(), list[range]()
    is_repeatable = True

    def task(pool: Pool | None, worker: Hashable, portions: Sequence[range]) -> Task:
        if not (pool and pool.is_remote and is_repeatable):  # the caller does them at the end
            return partial(_decline, len(portions))
        sent = [[_portable(targets[i]) for i in positions] for positions in portions]
        whole = [_Portion(own, witness, content, len(own) / len(targets)) for own in sent]
        return partial(_evaluate_portions, blank, whole)

    def receive(positions: range, outcome: Outcome) -> None:
        nonlocal is_repeatable
        if outcome.error is not None:
            raise outcome.error
        if outcome.result:
            evaluation.absorb(outcome.result[0])
            reader.absorb(outcome.result[1])
            done.append(positions)
        elif outcome.result is False and is_repeatable:
            is_repeatable = False
            recipe.warn_of_another_model(witness.key)

    # Each takes targets from all over the table, so that all cost about the same.
    costs = {range(first, len(targets), count): Cost("portion") for first in range(count)}
    owners: dict[range, Hashable] = {}
    try:
        workers.do(Assignment(costs, task, receive, owners), lambda _: _place(workers))
    finally:
        workers.notify(set(owners.values()), partial(shard.forget, ""))
    return done


def _place(workers: Workers) -> tuple[Any, Pool | None]:
    return "thread", workers.pool_for("thread")


def _bytes(reading: Reading) -> int:
    """Estimate the memory for a target: its posterior, and a draw of each observation."""
    observed = size_in_bytes(reading.query.layout.data["observed_data"])
    return (
        size_in_bytes(reading.posterior.arrays) + observed * math.prod(reading.chains_and_draws) + 1
    )


def _with_model(models: Models, target: ModelAndEntry) -> ModelAndEntry:
    return target._replace(model=built(models.__getitem__, target.model))


def _portable(target: ModelAndEntry) -> ModelAndEntry:
    """Replace a target's entry with a copy of the few groups that are read of it."""
    entry: Entry | None = target.entry
    if entry is not None:
        entry = AmendedEntry(BuiltEntry(dict), {name: entry.group(name) for name in GROUPS_READ})
    return target._replace(entry=entry)


def _decline(count: int, stop: np.ndarray) -> list[Outcome]:
    return [Outcome()] * count


def _evaluate_portions(
    blank: Kept, portions: Sequence[_Portion], stop: np.ndarray
) -> list[Outcome]:
    (evaluation, reader, models), outcomes = blank.thing, []
    for portion in portions:
        try:
            outcomes.append(Outcome(_evaluate(evaluation, reader, models, portion)))
        except Exception as error:
            outcomes.append(Outcome(error=error))
    return outcomes


def _evaluate(blank: Evaluation, reader: QueryReader, models: Models, portion: _Portion) -> Any:
    """Return the evaluation and the reader, or False if this worker builds other models."""
    found = reader.read(_with_model(models, portion.witness))
    if not (isinstance(found, Reading) and found.query.content() == portion.content):
        return False
    evaluation = blank.blank(portion.share)
    evaluation.run_batch(
        {own.key: reader.read(_with_model(models, own)) for own in portion.targets}
    )
    return evaluation, reader
