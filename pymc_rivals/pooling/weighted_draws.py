"""A target's draws of the pooled elements, with the density of the prior that they were made under.

Weighted by one over that density, the draws stand for the target's likelihood.
"""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from functools import cache
from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.replace import clone_replace
from scipy import stats

from ..evaluate.evaluation import Batch
from ..evaluate.plan import Plan
from ..model.identity import Opaque, transform_token
from ..model.sharing.widening import with_real_dtypes
from ..model.signature import Signature
from ..results.labelling import label_texts
from ..results.plain_groups import Group
from ..results.population import PooledPrior
from ..results.spacing import evenly_spaced
from ..samplers.protocol import Refusal
from ..storage.blobs import Blob, Scratch
from ..storage.memory import Allowance
from .variables import PoolableModel, PooledVariable

_MOST_DRAWS = 4000
_DRAWS_PER_ELEMENT = 10
_REMEMBERED_PRIORS = 64


class WeightedDraws(NamedTuple):
    values: np.ndarray
    """(element, draw), on the unconstrained scale."""
    log_prior: np.ndarray
    """(draw,), on the same scale, and up to a constant."""


class DrawStore:
    """The `WeightedDraws` of each target. Those beyond an `Allowance` go to a temporary file."""

    def __init__(self) -> None:
        self._draws: dict[Hashable, WeightedDraws | Blob] = {}
        self._allowance, self._scratch = Allowance(), cache(Scratch)

    def __setitem__(self, key: Hashable, draws: WeightedDraws) -> None:
        fits = self._allowance.take(draws.values.nbytes + draws.log_prior.nbytes)
        self._draws[key] = draws if fits else self._scratch().put(draws._asdict())

    def __getitem__(self, key: Hashable) -> WeightedDraws:
        kept = self._draws[key]
        return kept if isinstance(kept, WeightedDraws) else WeightedDraws(**kept.read())


class DrawReader:
    """Makes `WeightedDraws` of posteriors. It derives a prior's density once for equal priors."""

    def __init__(self) -> None:
        self._plans: dict[Hashable, Plan] = {}

    def read(
        self,
        model: PoolableModel,
        variables: Sequence[PooledVariable],
        posterior: Group,
        prior: PooledPrior | None = None,
    ) -> WeightedDraws:
        """Read draws that were made under that ``prior``, or by default under the model's own."""
        values, log_prior = self.unconstrained(model, variables, posterior)
        is_finite = np.isfinite(values).all(axis=0) & np.isfinite(log_prior)
        if prior is not None:
            labels = (label for variable in variables for label in variable.elements.labels.flat)
            mean, sd = np.array([*map(prior.mean_and_sd, labels)]).T[..., None]
            log_prior = stats.norm.logpdf(values, mean, sd).sum(axis=0)
        _check_draws([variable.rv.name for variable in variables], len(values), is_finite)
        log_prior = np.broadcast_to(log_prior, is_finite.shape).astype(float)
        return WeightedDraws(values[:, is_finite], log_prior[is_finite])

    def unconstrained(
        self, model: PoolableModel, variables: Sequence[PooledVariable], posterior: Group
    ) -> WeightedDraws:
        """Return the draws with the density of the model's own prior, finite or not."""
        parts, log_prior = [], np.zeros(1)
        for variable in variables:
            draws = _draws_of(model, variable.rv.name, variable.shape, posterior)
            shift = _shift(model, variable, posterior)
            with np.errstate(all="ignore"):
                unconstrained, density = self._plan(variable)(Batch(draws.shape[-1]), draws + shift)
            parts.append((unconstrained - shift).reshape(variable.elements.labels.size, -1))
            log_prior = log_prior + density
        return WeightedDraws(np.concatenate(parts, dtype=float), log_prior)

    def _plan(self, variable: PooledVariable) -> Plan:
        """Return a function from draws to their unconstrained values and log prior density."""
        signature = Signature([variable.rv], for_density=True)
        try:
            if not signature.tells_density:
                raise Opaque
            key = signature.tokens, signature.exact(), transform_token(variable.transform)
        except Opaque:
            return _derive(variable, signature)
        if key not in self._plans:
            if len(self._plans) >= _REMEMBERED_PRIORS:
                self._plans.clear()
            self._plans[key] = _derive(variable, signature)
        return self._plans[key]


def _derive(variable: PooledVariable, signature: Signature) -> Plan:
    rv, transform = variable.rv, variable.transform
    unconstrained = value = rv.type()
    density = pm.logp(rv, value).sum()
    if transform is not None:
        unconstrained = transform.forward(value, *rv.owner.inputs)
        density += transform.log_jac_det(unconstrained, *rv.owner.inputs).sum()
    data = {
        shared: pt.specify_shape(pt.constant(x, dtype=shared.dtype), shared.type.shape)
        for shared, x in signature.shared_values.items()
    }
    return Plan([value], with_real_dtypes(clone_replace([unconstrained, density], data)))


def _draws_of(
    model: PoolableModel, name: str, shape: tuple[int, ...] | None, posterior: Group
) -> np.ndarray:
    """Return evenly spaced draws of a variable as (..., draw), with the model's order of axes."""
    if name not in posterior.arrays:
        raise Refusal(
            f"Pooling needs the draws of {name!r}, but its posterior has only "
            f"{list(posterior.arrays)[:20]}. Pass the fitted models, and do not leave {name!r} out "
            "with the var_names of pmr.sample."
        )
    draws, axes = posterior.arrays[name], model.reported_axes(name)
    draws = draws.reshape(-1, *draws.shape[2:])
    is_other = shape is not None and draws.shape[1:] != tuple(shape[axis] for axis in axes)
    if is_other or _has_other_labels(model, name, posterior):
        raise Refusal(
            f"{name!r} has another shape or other labels in its model than in its posterior. Pass "
            "the models that were fitted, or sample these first."
        )
    draws = draws[evenly_spaced(len(draws), min(len(draws), _MOST_DRAWS))]
    return draws.transpose(*(1 + np.argsort(axes)), 0)


def _has_other_labels(model: PoolableModel, name: str, posterior: Group) -> bool:
    pairs = (
        (model.model.coords.get(dim), posterior.coords.get(dim))
        for dim in model.model.named_vars_to_dims.get(name, ())
    )
    return any(
        label_texts(now) != label_texts(before)
        for now, before in pairs
        if now is not None and before is not None
    )


def _shift(model: PoolableModel, variable: PooledVariable, posterior: Group) -> np.ndarray | float:
    """Return what takes each draw of a Bambi model's reported intercept to the sampled one."""
    if (centring := variable.centring) is None:
        return 0.0
    slopes = (_draws_of(model, slope.name, None, posterior) for slope in centring.slopes)
    rows = [np.array(slope, ndmin=variable.rv.ndim + 2) for slope in slopes]
    return np.tensordot(centring.means, np.concatenate(rows), 1)


def _check_draws(names: Sequence[str], elements: int, is_finite: np.ndarray) -> None:
    if is_finite.mean() < 0.1:
        raise Refusal(
            f"Its model's prior rules out nearly all of its draws of {list(names)}. Pass the "
            "models that were fitted, or sample these first."
        )
    if is_finite.sum() < _DRAWS_PER_ELEMENT * elements:
        raise Refusal(
            f"var_names has {elements} elements, which are too many to pool from {is_finite.sum()} "
            f"draws. Each needs {_DRAWS_PER_ELEMENT}, and at most {_MOST_DRAWS} draws are used. "
            "Pool fewer variables, or extend the fit."
        )
