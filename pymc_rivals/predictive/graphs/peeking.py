"""Find where a model reads held-out values that it is meant to forecast.

A series can do so in two places. Its log density may have terms that are each given the values
before them. Or its parameters may be computed from the observed values, as those of a Kalman filter
are. Both are found by changing one value, and seeing what else changes in the graph.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from numpy.lib.stride_tricks import sliding_window_view
from pytensor.compile import SharedVariable
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.replace import clone_replace, vectorize_graph
from pytensor.graph.traversal import ancestors, toposort
from pytensor.tensor.elemwise import Elemwise
from pytensor.tensor.random.type import RandomType
from pytensor.tensor.shape import Shape

from ...evaluate.evaluation import is_array
from ...evaluate.interpret import Interpreted
from ...model.identity import is_native
from ...model.pymc_compat import is_parameter_check, own_graph
from .row_axes import values_read

Cuts = Mapping[Variable, Variable]
"""A map from the variables that are fitted or taken as observed to the graphs that replace them."""
Point = Mapping[Variable, np.ndarray]
"""One draw of the posterior, by the inputs of the graph that stand for its variables."""
MOST_MARGINALS = 400
"""The longest series whose terms are each averaged over the others. The cost is quadratic."""
_PROBES = 12


def has_own_density(model: pm.Model, rv: Variable) -> bool:
    """Tell whether the user wrote part of a distribution. PyMC's own have independent terms."""
    others = set(model.basic_RVs) - {rv}
    nodes = (v.owner for v in values_read([rv], others) if v.owner and v not in others)
    return any(hasattr(n.op, "ndim_supp") and not is_native(type(n.op)) for n in nodes)


def terms_are_chained(terms: Variable, slot: Variable, values: np.ndarray, point: Point) -> bool:
    """Tell whether any one of the ``values``, which go in the ``slot``, enters several terms."""
    readers = {slot}
    for node in toposort([terms]):
        if readers.intersection(node.inputs) and not isinstance(node.op, Shape):
            readers.update(node.outputs)
    ops = (v.owner.op for v in readers - {slot})
    if all(isinstance(op, Elemwise) or is_parameter_check(op) for op in ops):
        return False
    evaluate = _function(slot, [terms], point)
    (before,) = evaluate(values)
    for at in np.unique(np.linspace(0, values.size - 1, _PROBES).astype(int)):
        for (after,) in _after_change(evaluate, values, at):
            if np.isfinite(after).any() and _differs(before, after).sum() > 1:
                return True
    return False


def marginal_terms(terms: Variable, slot: Variable, value: Variable, path: Variable) -> Variable:
    """Return each term at its own observed ``value``, with all other values from a drawn ``path``.

    Over the draws, the mean of its exponential is the density of that observation alone.
    """
    n, shape = pt.prod(value.shape[: terms.ndim]), value.shape[: terms.ndim]
    is_own = pt.eye(n, dtype="bool").reshape((n, *shape, *[1] * (value.ndim - terms.ndim)))
    paths = pt.specify_shape(pt.where(is_own, value, path), (None, *slot.type.shape))
    # What is drawn, such as the gaps, is the same for all paths, and cannot be vectorised.
    nodes = (n for n in toposort([terms]) if any(isinstance(v.type, RandomType) for v in n.inputs))
    drawn = {v: v.type() for node in nodes for v in node.outputs if is_array(v)}
    each = vectorize_graph(clone_replace(terms, drawn), {slot: paths.astype(slot.dtype)})
    each = clone_replace(each, {stand_in: v for v, stand_in in drawn.items()})
    return each.reshape((n, n)).diagonal().reshape(shape, ndim=terms.ndim)


def has_marginals(
    terms: Variable, slot: Variable, values: np.ndarray, path: Variable, point: Point
) -> bool:
    """Tell whether there is a term for each step, the steps are few, and a path can be drawn."""
    try:
        found, _ = _function(slot, [terms, path], point)(values)
    except NotImplementedError:
        return False
    return found.shape == values.shape[: found.ndim] and found.size <= MOST_MARGINALS


def parameters_read_values(
    rv: Variable, value: Variable, values: np.ndarray, cuts: Cuts, point: Point
) -> bool:
    """Tell whether the first observed value enters the parameters of the other observations.

    It may come from the data that ``value`` is taken from, or from a copy of all the ``values``.
    """
    if values.size < 2:
        return False
    source, parameters = _source(value), list(filter(is_array, rv.owner.inputs))
    is_filler = not values.any() or (values == 1).all()  # which any other array may equal
    for leaf, data in _data_in(parameters, cuts):
        if leaf is source:
            numbered = _numbered(value, np.arange(data.size).reshape(data.shape))
            at = int(Interpreted([], [numbered], False)()[0].flat[0])
        elif not is_filler and np.array_equal(data.ravel(), values.ravel()):
            at = 0
        else:
            continue
        slot = leaf.type()
        cut = clone_replace(clone_replace(parameters, dict(cuts)), {leaf: slot})
        evaluate = _function(slot, cut, point)
        try:
            before = evaluate(data)
        except ValueError:  # the model fails later, with a better message
            return False
        for after in _after_change(evaluate, data, at):
            for old, new in zip(before, after, strict=True):
                if _differs(old, new).ravel()[old.size // values.size :].any():
                    return True
    return False


def has_lagged_copy(rv: Variable, value: Variable, values: np.ndarray, cuts: Cuts) -> bool:
    """Tell whether a predictor holds the first observed values in later rows, as a lag does."""
    if values.ndim != 1:
        return False
    run = values[: min(len(values) - 1, 5)]
    is_telling = (run % 1 != 0).sum() > 1 or len(np.unique(np.diff(run))) > 2
    if not is_telling or len(np.unique(run)) < 2:  # it could be there by chance
        return False
    columns = (
        data[1:]
        for leaf, data in _data_in(rv.owner.inputs, cuts)
        if leaf is not _source(value) and len(data) > len(run)
    )
    return any((sliding_window_view(x, len(run), 0) == run).all(-1).any() for x in columns)


def has_own_bounds(rv: Variable, values: np.ndarray) -> bool:
    """Tell whether only the censored rows have a bound, which gives their outcomes away."""
    if not isinstance(rv.owner.op, pm.Censored.rv_type):
        return False
    for bound in rv.owner.inputs[1:3]:
        for _, data in _data_in([bound], {}):
            if data.shape == values.shape and (is_set := np.isfinite(data)).any():
                return not is_set.all() and np.allclose(data[is_set], values[is_set])
    return False


def _data_in(outputs: Sequence[Variable], cuts: Cuts) -> Iterator[tuple[Variable, np.ndarray]]:
    """Yield the arrays of data whose values the outputs read."""
    for v in values_read(outputs, cuts):
        if isinstance(v, Constant | SharedVariable) and is_array(v) and v.ndim:
            yield v, np.asarray(v.data if isinstance(v, Constant) else v.get_value())


def _main_input(variable: Variable) -> Variable:
    inputs = variable.owner.inputs
    if not isinstance(variable.owner.op, Elemwise):
        return inputs[0]
    return min(inputs, key=lambda v: sum(v.type.broadcastable))


def _source(value: Variable) -> Variable:
    """Return the data that the observed values are taken from, as ``y`` in ``log(y[1:])``."""
    return _source(_main_input(value)) if value.owner else value


def _numbered(value: Variable, positions: np.ndarray) -> Variable:
    """Return a graph of where in its `_source` each observed value stands."""
    if not value.owner:
        return pt.constant(positions)
    inner = _numbered(_main_input(value), positions)
    op = value.owner.op
    return inner if isinstance(op, Elemwise) else op(inner, *value.owner.inputs[1:])


def _function(
    slot: Variable, outputs: Sequence[Variable], point: Point
) -> Callable[[np.ndarray], list[np.ndarray]]:
    """Return the outputs as a function of the ``slot``, with the same random numbers each time."""
    shared = [v for v in ancestors(outputs) if isinstance(v, SharedVariable)]
    inputs = {v: v.type() for v in shared}  # so that the user's generators stay as they are
    graph = own_graph([slot, *point, *inputs.values()], clone_replace(list(outputs), inputs))
    with pytensor.config.change_flags(cxx=""):
        function = Interpreted(graph.inputs, graph.outputs, check_bounds=True)

    def evaluate(values: np.ndarray) -> list[np.ndarray]:
        held = [
            np.random.default_rng(i) if isinstance(v.type, RandomType) else v.get_value()
            for i, v in enumerate(shared)
        ]
        with pytensor.config.change_flags(cxx=""):
            return function(values.astype(slot.dtype), *point.values(), *held)

    return evaluate


def _after_change(
    evaluate: Callable[[np.ndarray], list[np.ndarray]], values: np.ndarray, at: int
) -> Iterator[list[np.ndarray]]:
    """Yield the outputs after one element has changed, in ways that tend to keep it valid."""
    old = values.flat[at]
    for new in [old + 1, old - 1] if old % 1 == 0 else [0.9 * old + 0.0371]:
        changed = values.astype(float)
        changed.flat[at] = new
        with suppress(ValueError, IndexError, AssertionError):  # the model allows no such value
            yield evaluate(changed)


def _differs(old: np.ndarray, new: np.ndarray) -> np.ndarray:
    return ~np.isclose(old, new, 1e-9, 1e-12, equal_nan=True)
