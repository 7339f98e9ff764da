"""How each kind of op takes arrays that have the draws on their last axis.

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
from pytensor.scalar import ScalarType
from pytensor.tensor.type import DenseTensorType

from ..compat import index_of
from ..read.identity import is_native

Rule = Callable[..., Any]
_RULES: dict[str, Rule] = {}


class OneByOne(Exception):
    """The rule cannot serve these arguments for all draws at once."""


def rule_for(op: Any) -> Rule:
    """A user's subclass may do anything, so it gets no rule."""
    names = [cls.__name__ for cls in type(op).__mro__] if is_native(type(op)) else []
    return next((_RULES[name] for name in names if name in _RULES), _no_rule)


def is_array(variable: Variable) -> bool:
    return isinstance(variable.type, DenseTensorType | ScalarType)


def same_for_all(x: np.ndarray) -> np.ndarray:
    if x.shape[-1] > 1 and (x != x[..., :1]).any():
        raise OneByOne
    return x[..., 0]


def shape_from(x: np.ndarray) -> tuple[int, ...]:
    return tuple(same_for_all(x).tolist())


def plain(variable: Variable, value: Any) -> Any:
    """One draw's value, as PyTensor would hold it."""
    if isinstance(variable.type, ScalarType):
        return value[0]
    return value[..., 0] if is_array(variable) else value


def perform(node: Apply, *arguments: Any) -> list[Any]:
    """The op's own Python code, on one draw."""
    cells: list[list[Any]] = [[None] for _ in node.outputs]
    given = list(map(plain, node.inputs, arguments))
    if hasattr(node.op, "core_op") or hasattr(node.op, "scalar_op"):
        cells = [[x] for x in _in_python(node, given)]
    else:
        node.op.perform(node, given, cells)
    return [
        np.asarray(x)[..., None] if is_array(v) else x
        for v, (x,) in zip(node.outputs, cells, strict=True)
    ]


def masked_copy(node: Apply) -> list[Variable] | None:
    """The mask, ``y`` and ``x`` of ``x[mask] = y[mask]``, whose parts vary in length."""
    if type(node.op).__name__ != "AdvancedIncSubtensor" or not node.op.set_instead_of_inc:
        return None
    x, part, mask, *more = node.inputs
    if more or getattr(mask, "dtype", None) != "bool" or mask.ndim != x.ndim or not part.owner:
        return None
    if type(part.owner.op).__name__ != "AdvancedSubtensor" or part.owner.inputs[1:] != [mask]:
        return None
    return [mask, part.owner.inputs[0], x] if part.owner.inputs[0].ndim == x.ndim else None


def _in_python(node: Apply, given: Sequence[np.ndarray]) -> Sequence[np.ndarray]:
    """PyTensor's own loops over elements keep their state in the node, where threads would meet."""
    dtypes = [v.dtype for v in node.outputs]
    if hasattr(node.op, "scalar_op"):
        results = np.vectorize(node.op.scalar_op.impl, dtypes)(*given)
    else:
        ranks = [len(own) for own in node.op.inputs_sig]
        types = [v.type for v in node.inputs]
        core = node.op.core_op.make_node(
            *(t.clone(shape=t.shape[t.ndim - r :])() for t, r in zip(types, ranks, strict=True))
        )

        def once(*x: np.ndarray) -> Any:
            found = [r[..., 0] for r in perform(core, *(np.asarray(a)[..., None] for a in x))]
            return tuple(found) if found[1:] else found[0]

        results = np.vectorize(once, dtypes, signature=node.op.signature)(*given)
    return results if dtypes[1:] else [results]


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


def _log1mexp(x: np.ndarray) -> np.ndarray:
    return np.where(x < -math.log(2), np.log1p(-np.exp(x)), np.log(-np.expm1(x)))


_SCALAR: dict[str, Callable[..., Any]] = {
    "Cast": np.asarray,
    "Identity": np.asarray,
    "Second": lambda like, x: np.broadcast_arrays(like[..., :1], x)[1],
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


@_rule("Elemwise")
def _elementwise(node: Apply, *x: np.ndarray) -> Any:
    function, dtype = _function(node.op.scalar_op), node.outputs[0].dtype
    if function is None:
        raise OneByOne
    if dtype != "bool" and function is not np.where:  # NumPy would take exp(int8) in float16
        x = tuple(a if a.dtype.kind == "f" else a.astype(np.result_type(a, dtype)) for a in x)
    if getattr(function, "nin", len(x)) != len(x):
        return reduce(function, sorted(x, key=np.size))
    return function(*x)


@_rule("CAReduce")
def _reduce(node: Apply, x: np.ndarray) -> np.ndarray:
    op, function = node.op, _function(node.op.scalar_op)
    if not isinstance(function, np.ufunc):
        raise OneByOne
    axes = tuple(range(x.ndim - 1) if op.axis is None else (a % (x.ndim - 1) for a in op.axis))
    return function.reduce(x, axes, getattr(op, "acc_dtype", None) or node.outputs[0].dtype)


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


@_rule("IfElse")
def _choose(node: Apply, condition: np.ndarray, *branches: np.ndarray) -> list[np.ndarray]:
    half = len(branches) // 2
    if condition.all() or not condition.any():
        return list(branches[:half] if condition.all() else branches[half:])
    return [np.where(condition, a, b) for a, b in zip(branches, branches[half:], strict=False)]


@_rule("Alloc")
def _fill(node: Apply, x: np.ndarray, *lengths: np.ndarray) -> np.ndarray:
    return np.broadcast_to(x, (*(int(same_for_all(n)) for n in lengths), x.shape[-1]))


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


def _cholesky(op: Any, a: np.ndarray) -> np.ndarray:
    return np.linalg.cholesky(a) if op.lower else np.linalg.cholesky(a.mT).mT


def _solve_triangular(op: Any, a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """By substitution, a row at a time."""
    columns, size = b[..., None] if op.b_ndim == 1 else b, a.shape[-1]
    x = np.empty((*np.broadcast_shapes(a.shape[:-2], columns.shape[:-2]), *columns.shape[-2:]))
    for i in range(size) if op.lower else reversed(range(size)):
        known = slice(i) if op.lower else slice(i + 1, size)
        rest = columns[..., i, :] - (a[..., i, None, known] @ x[..., known, :])[..., 0, :]
        x[..., i, :] = rest if op.unit_diagonal else rest / a[..., i, i, None]
    return x[..., 0] if op.b_ndim == 1 else x


_MATRIX: dict[str, Callable[..., Any]] = {
    "Dot": lambda op, a, b: a @ b,
    "Cholesky": _cholesky,
    "SolveTriangular": _solve_triangular,
    "MatrixInverse": lambda op, a: np.linalg.inv(a),
    "Det": lambda op, a: np.linalg.det(a),
    "SLogDet": lambda op, a: np.linalg.slogdet(a),
}


@_rule("Blockwise", *_MATRIX)
def _on_matrices(node: Apply, *x: np.ndarray) -> list[np.ndarray]:
    """NumPy takes stacks of matrices. What it refuses, the op itself may answer with NaN."""
    op = getattr(node.op, "core_op", node.op)
    if not (is_native(type(op)) and type(op).__name__ in _MATRIX):
        raise OneByOne
    try:
        results = _MATRIX[type(op).__name__](op, *(np.moveaxis(a, -1, 0) for a in x))
    except np.linalg.LinAlgError:
        raise OneByOne from None
    return [np.moveaxis(r, 0, -1) for r in (results if node.outputs[1:] else [results])]
