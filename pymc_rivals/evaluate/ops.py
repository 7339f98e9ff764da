"""The rules by which each kind of op takes arrays that have the draws on their last axis.

A rule gets the node and its arguments. An op with no rule takes the draws one by one.
"""

from __future__ import annotations

import math
import pkgutil
from collections.abc import Callable, Sequence
from functools import cache, reduce
from typing import Any

import numpy as np
from pytensor.graph.basic import Apply, Variable
from pytensor.tensor.elemwise import Elemwise
from scipy import special

from ..model.identity import is_native, native_names
from ..model.pymc_compat import index_of
from .evaluation import OneByOne, is_array, plain, same_for_all, shape_from
from .shapes import check_lengths, lengths_of

Rule = Callable[..., Any]
_RULES: dict[str, Rule] = {}


def rule_for(node: Apply) -> Rule:
    """Return the rule of a node's op."""
    names = native_names(node.op)
    if "Elemwise" in names:
        return _elementwise(node)
    return next((_RULES[name] for name in names if name in _RULES), _no_rule)


def perform(node: Apply, *arguments: Any) -> list[Any]:
    """Run the op's own Python code on one draw."""
    cells: list[list[Any]] = [[None] for _ in node.outputs]
    given = list(map(plain, node.inputs, arguments))
    if isinstance(node.op, Elemwise):  # its perform keeps state in the node, which threads share
        found = np.vectorize(node.op.scalar_op.impl, [v.dtype for v in node.outputs])(*given)
        cells = [[x] for x in (found if cells[1:] else [found])]
    else:
        node.op.perform(node, given, cells)
    return [
        np.asarray(x)[..., None] if is_array(v) else x
        for v, (x,) in zip(node.outputs, cells, strict=True)
    ]


def masked_copy(node: Apply) -> list[Variable] | None:
    """Match ``x[mask] = y[mask]``, whose parts vary in length, and return mask, ``y`` and ``x``."""
    if type(node.op).__name__ != "AdvancedIncSubtensor" or not node.op.set_instead_of_inc:
        return None
    x, part, mask, *more = node.inputs
    if more or getattr(mask, "dtype", None) != "bool" or mask.ndim != x.ndim or not part.owner:
        return None
    if type(part.owner.op).__name__ != "AdvancedSubtensor" or [*part.owner.inputs[1:]] != [mask]:
        return None
    return [mask, part.owner.inputs[0], x] if part.owner.inputs[0].ndim == x.ndim else None


def _rule(*names: str) -> Callable[[Rule], Rule]:
    def register(function: Rule) -> Rule:
        _RULES.update(dict.fromkeys(names, function))
        return function

    return register


def _no_rule(node: Apply, *arguments: Any) -> Any:
    raise OneByOne


def _draws(arrays: Sequence[np.ndarray]) -> int:
    return max((x.shape[-1] for x in arrays), default=1)


def _spread(x: np.ndarray, draws: int) -> np.ndarray:
    return np.broadcast_to(x, (*x.shape[:-1], draws))


def _axes(axis: Any, x: np.ndarray) -> tuple[int, ...]:
    return tuple(range(x.ndim - 1) if axis is None else np.array(axis, int, ndmin=1) % (x.ndim - 1))


def _log1mexp(x: np.ndarray) -> np.ndarray:
    return np.where(x < -math.log(2), np.log1p(-np.exp(x)), np.log(-np.expm1(x)))


_SCALAR: dict[str, Callable[..., Any]] = {
    "Cast": np.asarray,
    "Identity": np.asarray,
    "Second": lambda like, x: np.broadcast_to(x, np.broadcast_shapes(like[..., :1].shape, x.shape)),
    "Clip": lambda x, low, high: np.where(x < low, low, np.where(x > high, high, x)),
    "Softplus": lambda x: np.maximum(x, 0) + np.log1p(np.exp(-np.abs(x))),
    "Log1mexp": _log1mexp,
}


@cache
def _function(scalar_op: Any) -> Any:
    if not is_native(type(scalar_op)):
        return None
    if spec := getattr(scalar_op, "nfunc_spec", None):
        return pkgutil.resolve_name(spec[0] if "." in spec[0] else f"numpy.{spec[0]}")
    return _SCALAR.get(type(scalar_op).__name__)


def _elementwise(node: Apply) -> Rule:
    """Build the rule for an ``Elemwise`` node, settling once all that depends only on its types."""
    function, dtype = _function(node.op.scalar_op), node.outputs[0].dtype
    lengths_may_differ = sum(not all(v.type.broadcastable) for v in node.inputs) > 1
    is_variadic = getattr(function, "nin", len(node.inputs)) != len(node.inputs)
    casts = dtype != "bool" and function is not np.where  # NumPy would take exp(int8) in float16
    casts &= any(np.dtype(v.dtype).kind != "f" for v in node.inputs)

    def rule(node: Apply, *x: np.ndarray) -> Any:
        if lengths_may_differ:
            check_lengths(map(lengths_of, node.inputs, x))
        if function is None:
            raise OneByOne
        if is_variadic:
            return reduce(function, sorted((a.astype(dtype, copy=False) for a in x), key=np.size))
        if casts:
            x = tuple(a if a.dtype.kind == "f" else a.astype(np.result_type(a, dtype)) for a in x)
        return function(*x)

    return rule


@_rule("CAReduce")
def _reduce(node: Apply, x: np.ndarray) -> np.ndarray:
    op, function = node.op, _function(node.op.scalar_op)
    if not isinstance(function, np.ufunc):
        raise OneByOne
    return function.reduce(
        x, _axes(op.axis, x), getattr(op, "acc_dtype", None) or node.outputs[0].dtype
    )


@_rule("DimShuffle")
def _shuffle(node: Apply, x: np.ndarray) -> np.ndarray:
    order = [*node.op.new_order, x.ndim - 1]
    shape = [1 if axis == "x" else x.shape[axis] for axis in order]
    return x.transpose([*node.op.drop, *(axis for axis in order if axis != "x")]).reshape(shape)


@_rule("Shape")
def _shape(node: Apply, x: Any) -> np.ndarray:
    return np.array(plain(node.inputs[0], x).shape, np.int64)[:, None]


@_rule("Shape_i")
def _length(node: Apply, x: Any) -> np.ndarray:
    return np.array([x.shape[node.op.i]])


@_rule("SpecifyShape")
def _specify_shape(node: Apply, x: np.ndarray, *lengths: Any) -> np.ndarray:
    perform(node, x, *lengths)
    return x


@_rule("ViewOp", "DeepCopyOp", "ScalarFromTensor", "TensorFromScalar", "SpecifyAssumptions")
def _same(node: Apply, x: Any) -> list[Any]:
    return [x]


@_rule("CheckAndRaise")
def _check(node: Apply, x: Any, *conditions: np.ndarray) -> list[Any]:
    if not all(condition.all() for condition in conditions):
        raise node.op.exc_type(node.op.msg)
    return [x]


@_rule("Alloc")
def _fill(node: Apply, x: np.ndarray, *lengths: np.ndarray) -> np.ndarray:
    shape = [int(same_for_all(n)) for n in lengths]
    check_lengths([shape, lengths_of(node.inputs[0], x)])
    return np.broadcast_to(x, (*shape, x.shape[-1]))


@_rule("Reshape")
def _reshape(node: Apply, x: np.ndarray, shape: np.ndarray) -> np.ndarray:
    return x.reshape(*shape_from(shape), x.shape[-1])


@_rule("MakeVector")
def _stack(node: Apply, *x: np.ndarray) -> np.ndarray:
    return np.stack(np.broadcast_arrays(*x)) if x else np.empty((0, 1))


@_rule("Join")
def _join(node: Apply, *x: np.ndarray) -> np.ndarray:
    axis, *parts = (node.op.axis, *x) if hasattr(node.op, "axis") else (same_for_all(x[0]), *x[1:])
    draws = _draws(parts)
    return np.concatenate(
        [_spread(part, draws) for part in parts], int(axis) % node.outputs[0].ndim
    )


@_rule("CumOp")
def _accumulate(node: Apply, x: np.ndarray) -> np.ndarray:
    axis, function = node.op.axis, np.cumsum if node.op.mode == "add" else np.cumprod
    if axis is None:
        return function(x.reshape(-1, x.shape[-1]), 0)
    return function(x, axis % (x.ndim - 1))


@_rule("Softmax", "LogSoftmax")
def _softmax(node: Apply, x: np.ndarray) -> np.ndarray:
    function = special.softmax if type(node.op).__name__ == "Softmax" else special.log_softmax
    return function(x, _axes(node.op.axis, x))


@_rule("ExtractDiag")
def _diagonal(node: Apply, x: np.ndarray) -> np.ndarray:
    op = node.op
    return x.diagonal(op.offset, op.axis1 % (x.ndim - 1), op.axis2 % (x.ndim - 1)).swapaxes(-1, -2)


def _index(node: Apply, given: Sequence[Any]) -> tuple[Any, ...]:
    variables = node.inputs[len(node.inputs) - len(given) :]
    pairs = zip(variables, given, strict=True)
    return index_of(node.op, [same_for_all(x)[()] if is_array(v) else x for v, x in pairs])


@_rule("Subtensor", "AdvancedSubtensor", "AdvancedSubtensor1")
def _take(node: Apply, x: np.ndarray, *given: Any) -> np.ndarray:
    try:
        return x[_index(node, given)]
    except OneByOne:
        index = index_of(node.op, given)
    # The indices differ from draw to draw. We serve integers on the leading axes.
    if not all(isinstance(i, np.ndarray) and i.dtype.kind in "iu" for i in index):
        raise OneByOne
    draws_next = np.moveaxis(x, -1, len(index))[(*index, np.arange(x.shape[-1]))]
    return np.moveaxis(draws_next, max(i.ndim for i in index) - 1, -1)


@_rule("IncSubtensor", "AdvancedIncSubtensor", "AdvancedIncSubtensor1")
def _put(node: Apply, x: np.ndarray, y: np.ndarray, *given: Any) -> np.ndarray:
    op, index, result = node.op, _index(node, given), _spread(x, _draws([x, y])).copy()
    if op.set_instead_of_inc:
        result[index] = y
    elif type(op).__name__ == "IncSubtensor" or getattr(op, "ignore_duplicates", False):
        result[index] += y
    else:
        np.add.at(result, index, y)
    return result
