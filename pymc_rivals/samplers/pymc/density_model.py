"""A PyMC model for step methods to compile once, whose data can be swapped for another model's."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
from pytensor.graph.basic import Variable


class DensityModel(pm.Model):
    """A PyMC model with a given log density, and a placeholder variable for each of its values."""

    def adopt(
        self,
        logp: Variable,
        values: Sequence[Variable],
        kinds: Sequence[str],
        point: Sequence[np.ndarray],
        categories: Sequence[int],
    ) -> None:
        self._density = logp
        self._point = {v.name: x for v, x in zip(values, point, strict=True)}
        remaining = iter(categories)
        for value, kind in zip(values, kinds, strict=True):
            rv = _placeholder(kind, next(remaining) if kind == "categorical" else 2)
            rv.name = value.name
            self.free_RVs.append(rv)
            self.rvs_to_values[rv], self.values_to_rvs[value] = value, rv
            self.rvs_to_transforms[rv] = None

    def logp(self, vars: Any = None, jacobian: bool = True, sum: bool = True) -> Any:
        return self._density if sum else [self._density]

    def initial_point(self, random_seed: Any = None) -> dict[str, np.ndarray]:
        return dict(self._point)

    def point_logps(self, *args: Any, **kwargs: Any) -> dict[str, float]:
        return {}


def _placeholder(kind: str, categories: int) -> Variable:
    p = np.full(categories, 1 / categories)
    match kind:
        case "binary":
            return pm.Bernoulli.dist(0.5)
        case "categorical":
            return pm.Categorical.dist(p)
        case "counts":
            return pm.Multinomial.dist(1, p)
        case "discrete":
            return pm.Poisson.dist(1)
    return pm.Normal.dist()
