"""Evaluate the models of a `Models` on worker processes, where that pays.

A worker does for its portion just what the caller would do for a batch, on a blank copy of the
`Evaluation`, and the caller takes over what that copy has found. No result depends on the other
models of its batch.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any

from ..api.arguments.grouped_models import Models, built
from ..results.entry import AmendedEntry, BuiltEntry
from ..run.portions import Glimpse, ModelWork, share_out
from ..samplers.draws import size_in_bytes
from .fitted import GROUPS_READ
from .reading import ModelAndEntry, QueryReader, Reading
from .settings import Settings

if TYPE_CHECKING:
    from .call import Evaluation


def evaluate_elsewhere(
    evaluation: Evaluation,
    reader: QueryReader,
    models: Models,
    targets: Sequence[ModelAndEntry],
    settings: Settings,
) -> Iterator[ModelAndEntry]:
    """Return those ``targets`` that are left, with the model built in place of its key."""

    def receive(found: tuple[Any, QueryReader]) -> None:
        evaluation.absorb(found[0])
        reader.absorb(found[1])

    work, keys = _Evaluating(evaluation.blank(), reader, models), [own.key for own in targets]
    on = settings.cores, settings.executor
    left = share_out(work, keys, lambda at: _portable(targets[at]), receive, *on)
    return (work.with_model(targets[at]) for at in left)


class _Evaluating(ModelWork):
    def __init__(self, blank: Evaluation, reader: QueryReader, models: Models) -> None:
        self._blank, self._reader, self._models, self.build = blank, reader, models, models._build

    def with_model(self, target: ModelAndEntry) -> ModelAndEntry:
        return target._replace(model=built(self._models.__getitem__, target.model))

    def glimpse(self, target: ModelAndEntry) -> Glimpse | None:
        if not isinstance(own := self._reader.read(self.with_model(target)), Reading):
            return None
        observed = size_in_bytes(own.query.layout.data["observed_data"])
        nbytes = size_in_bytes(own.posterior.arrays) + observed * math.prod(own.chains_and_draws)
        return Glimpse(own.query.content(), nbytes)

    def __call__(self, targets: Sequence[ModelAndEntry], share: float) -> Any:
        evaluation = self._blank.blank(share)
        evaluation.run_batch({own.key: self._reader.read(self.with_model(own)) for own in targets})
        return evaluation, self._reader


def _portable(target: ModelAndEntry) -> ModelAndEntry:
    """Replace a target's entry with a copy of the few groups that are read of it."""
    if (entry := target.entry) is None:
        return target
    groups = {name: entry.group(name) for name in GROUPS_READ}
    return target._replace(entry=AmendedEntry(BuiltEntry(dict), groups))
