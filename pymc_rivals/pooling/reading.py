"""Read what one target's model and separate fit say of the pooled variables, in any process."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from ..model.lock import LOCK
from ..results.plain_groups import Group
from ..run.portions import Glimpse, ModelWork
from ..samplers.draws import size_in_bytes
from ..samplers.protocol import digest
from .same_model import digest_of
from .variables import Elements, PoolableModel
from .weighted_draws import DrawReader, WeightedDraws

Separate = tuple[Hashable, Group | None]
"""A target's key, and its separate posterior if that is to shape the population."""


class Contribution(NamedTuple):
    """What one target brings to the estimate."""

    variables: list[Elements]
    free: list[str]
    """The names of all the free variables of its model."""
    draws: WeightedDraws | None
    digest: str
    """That of its model, if it has draws."""


def contribution_of(
    target: Any, posterior: Group | None, var_names: Sequence[str], reader: DrawReader
) -> Contribution:
    """Check a model, and weight the draws of its ``posterior``, if that is given."""
    with LOCK:
        model = PoolableModel(target)
        variables = model.variables(var_names)
        draws = reader.read(model, variables, posterior) if variables and posterior else None
        own = digest_of(target) if draws else ""
    free = [rv.name for rv in model.model.free_RVs]
    return Contribution([variable.elements for variable in variables], free, draws, own)


class ReadingContributions(ModelWork):
    """The work of building and reading the targets of a `Models`. Failures are left out."""

    def __init__(self, models: Mapping[Hashable, Any], build: Any, names: Sequence[str]) -> None:
        self._models, self.build, self._names = models, build, names

    def glimpse(self, target: Separate) -> Glimpse | None:
        key, posterior = target
        if (own := self([target], 0).get(key)) is None:
            return None
        labels = [(v.transform, v.labels.tolist()) for v in own.variables]
        density = [own.draws.log_prior.astype(np.float32)] if own.draws else []  # as CPUs differ
        return Glimpse(digest(labels, density), size_in_bytes(posterior.arrays) if posterior else 0)

    def __call__(self, targets: Sequence[Separate], share: float) -> dict[Hashable, Contribution]:
        found, reader = {}, DrawReader()
        for key, posterior in targets:
            with suppress(Exception):  # the caller meets it too
                found[key] = contribution_of(self._models[key], posterior, self._names, reader)
        return found
