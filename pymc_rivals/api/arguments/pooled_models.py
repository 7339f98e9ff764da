"""The targets that `pool` hands to `sample`: the user's models, under their pooled priors."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import pandas as pd

from ...results.population import PooledPrior
from ...util.keys import ByKey, comparable
from . import kinds
from .grouped_models import Models, built, key_from


class BuiltModels(dict[Hashable, Any]):
    """Models that were built to be read, so that `pool` need not build them again.

    They are only a saving, so a pickle leaves them out.
    """

    def offer(self, key: Hashable, model: Any) -> None:
        if not kinds.has_data(model):  # whose values the next build may swap
            self[comparable(key)] = model

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), ()


def pooled_targets(
    models: Mapping[Hashable, Any], priors: Mapping[Hashable, PooledPrior], ready: BuiltModels
) -> Any:
    """Return the targets that have ``priors``, in the order of ``models``.

    `Models` stay `Models`, whose ``build`` can be pickled if the user's can.
    """
    priors = ByKey(priors.items())
    if isinstance(models, Models):
        return models._with_build(PooledBuild(models._build, models.by, priors, ready), priors)
    keys = (key for key in models if key in priors)
    return ((key, built(partial(_pooled, models[key]), priors[key])) for key in keys)


@dataclass(frozen=True, eq=False)
class PooledBuild:
    """The user's ``build``, followed by the change to the prior of the rows' key."""

    build: Callable[[pd.DataFrame], Any]
    by: Sequence[str]
    priors: Mapping[Hashable, PooledPrior]
    ready: BuiltModels

    @property
    def func(self) -> Any:
        """The user's function, as a ``partial`` gives it, so that workers are sent its module."""
        return getattr(self.build, "func", self.build)

    def __call__(self, rows: pd.DataFrame) -> Any:
        key = key_from(rows[name].iloc[0] for name in self.by)
        model = self.ready.pop(comparable(key), None)
        return _pooled(self.build(rows) if model is None else model, self.priors[key])


def _pooled(model: Any, prior: PooledPrior) -> Any:
    from ...pooling.new_priors import for_sampling  # which imports PyMC, and so is slow to import

    return for_sampling(model, prior)
