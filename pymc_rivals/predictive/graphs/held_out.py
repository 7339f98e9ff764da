"""Read the observations that are to be scored: their values, their gaps and their kind."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pymc as pm
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors
from pytensor.tensor.random.op import RandomVariable

from ...model.pymc_compat import gaps_within_terms, observed_positions
from ...samplers.protocol import Refusal

_WITHOUT_DISTANCE = (pm.Categorical.rv_type, pm.VonMises.rv_type)
"""The distributions of categories or angles, for which a difference of values means nothing."""


class ScoredRows(NamedTuple):
    """The observations without a gap. An observation is one term of the log likelihood."""

    shape: tuple[int, ...]
    """The shape of all the observations, with or without a gap."""
    positions: np.ndarray
    """The flat index of each scored observation among all the observations."""
    terms: np.ndarray
    """The flat index of each scored observation in the log likelihood."""
    elements: np.ndarray | None
    """(observation, component): flat positions in the observed values, if they can be told."""
    gaps: int = 0


class HeldOut:
    """One observed variable of a model, as it was when it was read."""

    def __init__(self, model: pm.Model, rv: Variable, observed: Mapping[str, np.ndarray]) -> None:
        self.name = next((k for k, v in with_gaps(model).items() if v == rv.name), rv.name)
        """The name that the user gave the variable."""
        self.values = observed[rv.name]
        """The observed values. If some are missing, these are the others, along one first axis."""
        self.has_distance = not is_made_with(model, rv, _WITHOUT_DISTANCE)
        self.has_own_bounds = False
        """True if the variable is censored, and only the rows that reached their bound have one."""
        self.weights: np.ndarray | None = None
        """How many times each observation counts in a score, if not once."""
        self.has_lagged_copy = False
        """True if a predictor is a lagged copy of the observed values."""
        self.is_joined = False
        """True if the likelihood's terms condition on one another, and were summed into one."""
        self.is_fitted: np.ndarray | None = None
        """A mask of the elements that were fitted, and so are not scored, if there are any."""
        self.goes_on = False
        """True if the variable is a series whose later steps are forecast from the fitted ones."""
        has_gaps = self.name != rv.name
        self._present = observed_positions(model[self.name], rv) if has_gaps else np.array(True)
        self._joint_axes = gaps_within_terms(rv)
        self.closes_gaps = has_gaps and isinstance(rv.owner.op, RandomVariable)
        """True if PyMC dropped the missing rows, as if the rows were independent."""

    def skip(self, is_fitted: np.ndarray | None) -> None:
        """Leave the elements that ``is_fitted`` marks out of the scores."""
        if is_fitted is not None and self._joint_axes >= is_fitted.ndim:
            raise ValueError(
                f"{self.name!r} is a series with gaps, whose later steps cannot be scored apart. "
                "Make it a latent series, and observe that with some noise."
            )
        self.is_fitted = is_fitted

    def rows(self, term_shape: tuple[int, ...]) -> ScoredRows:
        """Match the terms of a log likelihood of that shape with the observed values."""
        values, present = self.values, self._present
        if term_shape == (1,) and values.shape[:1] != (1,):  # as pm.CAR gives for one vector
            term_shape = ()
        if self._joint_axes:  # even the rows with a gap have a term
            shape = present.shape[: -self._joint_axes]
        elif values.shape[: len(term_shape)] == term_shape:
            shape = present.shape + term_shape[bool(present.ndim) :]
        else:
            if self.is_fitted is not None:
                raise _inseparable(self.name)
            every = np.arange(math.prod(term_shape))
            return ScoredRows(term_shape, every, every, None)
        places = np.full(present.shape + values.shape[bool(present.ndim) :], -1)
        places[present] = np.arange(values.size).reshape(values.shape)
        places = places.reshape(math.prod(shape), math.prod(places.shape[len(shape) :]))
        is_whole = (places >= 0).all(axis=1)
        terms = np.arange(len(places)) if self._joint_axes else is_whole.cumsum() - 1
        is_whole[is_whole] = ~np.isnan(values.ravel()[places[is_whole]]).any(axis=1)
        is_later = np.ones(len(places), bool)
        if self.is_fitted is not None:
            is_later = ~self.is_fitted.reshape(places.shape).any(axis=1)
            if (~is_later & ~self.is_fitted.reshape(places.shape).all(axis=1)).any():
                raise _inseparable(self.name)
        scored, gaps = is_whole & is_later, int((is_later & ~is_whole).sum())
        return ScoredRows(shape, np.flatnonzero(scored), terms[scored], places[scored], gaps)


def _inseparable(name: str) -> Refusal:
    return Refusal(
        f"{name!r} has fitted and later values within one term of its likelihood, so the later "
        "ones cannot be scored apart. Build the model on the later rows alone."
    )


def with_gaps(model: pm.Model) -> dict[str, str]:
    """Map each variable that has gaps to its observed part.

    PyMC splits such a variable ``y`` into ``y_observed`` and ``y_unobserved``.
    """
    observed, free = ({rv.name for rv in own} for own in (model.observed_RVs, model.free_RVs))
    parts = {v.name: f"{v.name}_observed" for v in model.deterministics}
    return {k: part for k, part in parts.items() if part in observed and f"{k}_unobserved" in free}


def gaps_in(model: pm.Model) -> dict[str, np.ndarray]:
    """Map each variable that has gaps to a mask of where it is observed."""
    parts = with_gaps(model).items()
    return {name: observed_positions(model[name], model[part]) for name, part in parts}


def is_read_by_others(model: pm.Model, name: str) -> bool:
    """Tell whether a variable with gaps is a predictor of another random variable."""
    return model[f"{name}_unobserved"] in ancestors(
        [v for rv in model.basic_RVs for v in rv.owner.inputs]
    )


def is_made_with(model: pm.Model, rv: Variable, ops: tuple[type, ...]) -> bool:
    """Tell whether a variable's distribution, or one that it wraps or mixes, has such an op."""
    others = set(model.basic_RVs) - {rv}
    own = (v for v in ancestors([rv], blockers=others) if v.owner and v not in others)
    return any(isinstance(v.owner.op, ops) for v in own)
