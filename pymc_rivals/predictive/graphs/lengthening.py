"""Extend a fitted variable to new labels: keep its fitted elements, and draw the new ones.

That draw has a closed form if the elements are independent given their parents, and for the later
steps of a random walk or an autoregression. Anything else is refused.
"""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.graph.replace import graph_replace
from pytensor.graph.traversal import ancestors, toposort
from pytensor.scan.op import Scan
from pytensor.tensor.elemwise import CAReduce
from pytensor.tensor.extra_ops import CumOp
from pytensor.tensor.math import Dot
from pytensor.tensor.special import LogSoftmax, Softmax

from ...model.identity import is_native
from ...samplers.protocol import Refusal
from .restricted import is_restricted
from .row_axes import along, values_read

_WALK, _AR = pm.RandomWalk.rv_type, pm.AR.rv_type
NEW = -1


class CannotLengthen(Refusal):
    """A variable cannot be drawn on new labels given its fitted elements, but only all afresh."""


class Match(NamedTuple):
    """The positions of a variable's elements among those that were fitted."""

    dims: Sequence[str]
    places: Sequence[np.ndarray]
    """The position of each label among the fitted ones, or `NEW`, for each axis."""
    lengths: Sequence[int]
    """The fitted shape."""

    def is_new(self, axis: int) -> bool:
        return bool((self.places[axis] == NEW).any())

    def is_whole(self, axis: int) -> bool:
        """Tell whether an axis has the fitted labels in their order, and no others."""
        return np.array_equal(self.places[axis], np.arange(self.lengths[axis]))

    def starts_alike(self, axis: int) -> bool:
        """Tell whether an axis has the fitted labels in their order, for as far as both go."""
        first = self.places[axis][: self.lengths[axis]]
        return np.array_equal(first, np.arange(first.size))


class Overlap(NamedTuple):
    """The elements and observations that a model on other labels shares with its fit, by name."""

    matches: Mapping[str, Match] = {}
    """The variables whose fitted elements are taken by label."""
    series: Mapping[str, np.ndarray] = {}
    """The fitted observations of each observed series that the model continues."""
    fitted_rows: Mapping[str, np.ndarray] = {}
    """A mask of the fitted elements, for each observed variable that also has others."""


def is_plain_array(variable: Variable) -> bool:
    """Tell whether a variable is an ordinary tensor, and not one of ``pymc.dims``."""
    return isinstance(variable, pt.TensorVariable)


def is_series(rv: Variable) -> bool:
    return bool(rv.owner) and isinstance(rv.owner.op, _WALK | _AR)


def may_start_from(model: pm.Model, rv: Variable, last: np.ndarray) -> bool:
    """Tell whether a series' ``init_dist`` may depend on the ``last`` fitted values."""
    start = rv.owner.inputs[0 if isinstance(rv.owner.op, _WALK) else 2]
    read = values_read([start], model.basic_RVs)
    numbers = (np.ravel(v.data) for v in read if isinstance(v, pt.TensorConstant))
    is_fixed = read.isdisjoint([*model.basic_RVs, *model.data_vars])
    return not is_fixed or any(np.isclose(x[:, None], last.ravel()).any() for x in numbers)


def lengthened(
    model: pm.Model,
    overlap: Overlap,
    cuts: Mapping[Variable, Variable],
    roots: Sequence[Variable],
    known: Collection[Variable],
) -> tuple[dict[str, Variable], dict[Variable, Variable]]:
    """Build the variables on other labels that the ``roots`` need, from their fitted elements.

    ``cuts`` stand for the posterior's variables, and the ``known`` ones keep their observed values.
    Return an input of the fitted shape for each matched name, and each variable's new graph.
    """
    inputs, matches = {}, {}
    for name, match in overlap.matches.items():
        if (rv := model[name]) in cuts:
            inputs[name] = pt.tensor(dtype=rv.dtype, shape=(None,) * rv.ndim)
            matches[rv] = match, inputs[name]
        elif name in overlap.series and (rv in roots or rv not in known):
            matches[rv] = match, pt.constant(overlap.series[name])
    found: dict[Variable, Variable] = {}
    random, ends = set(model.basic_RVs), {*cuts, *matches}
    priors = [v for rv in matches for v in rv.owner.inputs]

    def build(rv: Variable) -> None:
        _check_readers(model, rv, matches[rv][0], [*roots, *priors], ends)
        own = _on_new_labels(model, rv, *matches[rv])
        parents = random.intersection(ancestors([own], blockers=random))
        if unfitted := sorted(v.name for v in values_read([own], random) & random - ends):
            raise _refusal(rv, matches[rv][0], f"It depends on {unfitted}, which is drawn afresh.")
        for parent in parents & matches.keys() - found.keys():
            build(parent)
        new = {**cuts, **found}
        (found[rv],) = graph_replace([own], {v: new[v] for v in parents & ends}, strict=False)

    for rv in ancestors(roots, blockers=ends) if matches else ():
        if rv in matches and rv not in found:
            build(rv)
    return inputs, found


def later_terms(rv: Variable, path: Variable, value: Variable, fitted: int) -> Variable:
    """Return a series' log density step by step, each given the drawn ``path`` before it.

    Over the draws, the mean of a term's exponential is the density of that observed ``value`` as a
    forecast. The first ``fitted`` terms are 0.
    """
    op, later = rv.owner.op, value[..., fitted:]
    if isinstance(op, _WALK):
        steps = pt.moveaxis(later - path[..., fitted - 1 : -1], -1, 0)
        whole = pt.concatenate([pt.moveaxis(pt.zeros_like(value[..., 1:fitted]), -1, 0), steps])
        terms = pt.moveaxis(pm.logp(rv.owner.inputs[1], whole)[fitted - 1 :], 0, -1)
    else:
        rho, sigma = rv.owner.inputs[:2]
        mean = rho[..., 0, None] if op.constant_term else 0
        for lag in range(1, op.ar_order + 1):
            at = lag - 1 + op.constant_term
            mean = mean + rho[..., at, None] * path[..., fitted - lag : -lag]
        terms = pm.logp(pm.Normal.dist(mean, sigma[..., None]), later)
    return pt.concatenate([pt.zeros_like(value[..., :fitted], dtype=terms.dtype), terms], axis=-1)


def _on_new_labels(model: pm.Model, rv: Variable, match: Match, fitted: Variable) -> Variable:
    op, growing = rv.owner.op, [axis for axis in range(rv.ndim) if match.is_new(axis)]
    core = getattr(op, "ndim_supp", None)
    first_joint = rv.ndim - (rv.ndim if core is None else core)
    goes_on = is_series(rv) and first_joint in growing
    if goes_on and not match.starts_alike(first_joint):
        raise _refusal(rv, match, "A series goes on only after all of its fitted labels, in order.")
    if growing:
        _check_independence(model, rv, match, [a for a in growing if a >= first_joint + goes_on])
    is_fitted = np.ones((1,) * rv.ndim, bool)
    for axis, places in enumerate(match.places):
        if not (match.is_whole(axis) or (goes_on and axis == first_joint)):
            fitted = pt.take(fitted, np.maximum(places, 0), axis)
            is_fitted = is_fitted & (places != NEW).reshape(-1, *[1] * (rv.ndim - 1 - axis))
    if goes_on:
        fitted = _continued(rv, fitted, match.lengths[first_joint], len(match.places[first_joint]))
    if not is_fitted.all():
        fitted = pt.where(is_fitted, fitted, rv.owner.clone().outputs[rv.index])
    return pt.specify_shape(fitted.astype(rv.dtype), rv.type.shape)


def _continued(rv: Variable, fitted: Variable, length: int, new_length: int) -> Variable:
    """Append a series' later steps to its ``fitted`` ones."""
    op = rv.owner.op
    if isinstance(op, _WALK):
        axis, before = -op.ndim_supp, pt.moveaxis(fitted, -op.ndim_supp, 0)
        later = before[-1] + rv.owner.inputs[1][length - 1 :].cumsum(axis=0)
        return pt.moveaxis(pt.concatenate([before, later]), 0, axis)
    later = pm.AR.dist(
        *rv.owner.inputs[:2],
        init_dist=pm.DiracDelta.dist(fitted[..., -op.ar_order :]),
        steps=new_length - length,
        ar_order=op.ar_order,
        constant=op.constant_term,
    )
    return pt.concatenate([fitted, later[..., op.ar_order :]], axis=-1)


def _check_independence(model: pm.Model, rv: Variable, match: Match, joint: Sequence[int]) -> None:
    """Refuse new elements that the fitted ones say more about than their parents do."""
    others = set(model.basic_RVs) - {rv}
    ops = (v.owner.op for v in values_read([rv], others) - others if v.owner)
    if joint or any(hasattr(op, "ndim_supp") and not is_native(type(op)) for op in ops):
        raise _refusal(rv, match, "Its elements may depend on one another.")
    if rv in model.free_RVs and is_restricted(model, rv):
        raise _refusal(rv, match, "Its transform ties its elements together.")
    if rv in values_read(model.potentials, {*others, rv}):
        raise _refusal(rv, match, "A Potential depends on it.")


def _check_readers(
    model: pm.Model, rv: Variable, match: Match, roots: Sequence[Variable], ends: set[Variable]
) -> None:
    """Refuse new labels if a sum, a scan or a GP over the variable would change its meaning."""
    axes = [axis for axis in range(rv.ndim) if not match.is_whole(axis)]
    moved = {axis for axis in axes if not match.starts_alike(axis)}
    read, readers = values_read(roots, ends), {rv}
    parameters = values_read([v for own in model.basic_RVs for v in own.owner.inputs], ends)
    for node in toposort(roots, blockers=ends):
        if readers.isdisjoint(node.inputs) or read.isdisjoint(node.outputs):
            continue
        readers.update(node.outputs)
        op = getattr(node.op, "core_op", node.op)
        is_gp = isinstance(op, Dot) and all(ends & values_read([v], ends) for v in node.inputs)
        in_order = set(axes) if is_gp or isinstance(op, CumOp | Scan) else set()
        if isinstance(op, CumOp) and op.axis is not None:
            own = along(node.inputs[0], op.axis % node.inputs[0].ndim, {rv})
            in_order = {axis for _, axis in own} or in_order
        if in_order & moved:
            raise _refusal(rv, match, "It is added up in order, so the fitted labels come first.")
        if isinstance(op, CAReduce | Softmax | LogSoftmax) and node.outputs[0] in parameters:
            (summed,) = node.inputs
            over = range(summed.ndim) if op.axis is None else np.atleast_1d(op.axis) % summed.ndim
            sources = {axis for each in over for _, axis in along(summed, each, {rv})}
            if summed.ndim == rv.ndim and sources.intersection(axes):
                raise _refusal(rv, match, "The model sums over it, as in centring it.")


def _refusal(rv: Variable, match: Match, reason: str) -> Refusal:
    dims = [dim for axis, dim in enumerate(match.dims) if not match.is_whole(axis)]
    return CannotLengthen(
        f"{rv.name!r} has other labels along {dims} than were fitted, and cannot be drawn on those "
        f"given its fitted elements. {reason} Build it with the fitted coords, and give the new "
        "elements a variable of their own."
    )
