"""PyTensor's tensor ops as arrays. A rule gets the lowering so far, the node and its inputs."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any, Protocol

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Apply, Variable

from ...model.identity import native_names
from ...model.pymc_compat import axis_and_rest, index_of
from ..loops import arrays, indexing
from ..loops.arrays import Array
from ..loops.expressions import Expr, Unsupported, apply, constant, flat_index, product, select
from ..loops.lengths import Lengths
from .scalar_ops import ASSOCIATIVE, kind_of, name_of, scalar_rule

Rule = Callable[..., Array | Sequence[Array]]
_RULES: dict[str, Rule] = {}
_LONGEST_SHAPE = 8


class LoweringContext(Protocol):
    """The part of a `Lowering` that a rule may use."""

    lengths: Lengths
    check_bounds: bool
    setbacks: list[str]
    """A sentence for the user on each part of the graph that runs far slower than it could."""
    required: list[Array]
    """Scalar conditions that must be true, or the graph would raise."""

    def __call__(self, variable: Variable) -> Array: ...

    def is_moving(self, node: Apply) -> bool: ...

    def is_data(self, variable: Variable) -> bool: ...

    def readers(self, variable: Variable) -> list[Apply | None]: ...

    def apart(
        self, inputs: Mapping[Variable, Array], outputs: Sequence[Variable]
    ) -> tuple[list[Array], list[Array]]: ...


class NoRule(Exception):
    """The node is better left to NumPy if it depends on the data alone, or else to Numba."""


def lowered(context: LoweringContext, node: Apply) -> Sequence[Array]:
    """Apply the rule of a node's op."""
    names = native_names(node.op)
    for name in names:
        if name in _RULES:
            result = _RULES[name](context, node, *node.inputs)
            return [result] if isinstance(result, Array) else result
    raise NoRule


def rule(*names: str) -> Callable[[Rule], Rule]:
    def register(function: Rule) -> Rule:
        _RULES.update(dict.fromkeys(names, function))
        return function

    return register


def _kind(node: Apply) -> str:
    return str(kind_of(node.outputs[0].dtype))


def _scalar(c: LoweringContext, variable: Variable) -> Expr:
    return c(variable).at(())


def _of(c: LoweringContext, e: Expr) -> Array:
    return Array(c.lengths, (), e.kind, e.moving, lambda index: e)


def _spread(c: LoweringContext, v: Variable, shape: Sequence[Expr]) -> Array:
    return arrays.broadcast(c(v), shape, getattr(v.type, "broadcastable", ()))


def _vector(c: LoweringContext, elements: Sequence[Array], kind: str) -> Array:
    return arrays.joined([arrays.transposed(e, [None]) for e in elements], 0, kind)


def only_if_moving(c: LoweringContext, node: Apply) -> None:
    """Raise `NoRule` for a node that depends on data alone, so that NumPy computes it once.

    Lowered, its buffer would be filled at every call. A short vector of integers is exempt, since
    it is probably a shape, which needs no buffer.
    """
    shape = node.outputs[0].type.shape
    is_shape = _kind(node) == "i" and len(shape) == 1 and shape[0] in range(_LONGEST_SHAPE)
    if not (c.is_moving(node) or is_shape):
        raise NoRule


@rule("Elemwise", "ScalarOp")
def _elementwise(c: LoweringContext, node: Apply, *inputs: Variable) -> Array:
    function = scalar_rule(getattr(node.op, "scalar_op", node.op), node.outputs[0].dtype)
    if function is None:
        raise NoRule
    shape = []
    for axis in range(len(c(inputs[0]).shape)):
        along = [c(v).shape[axis] for v in inputs if not v.type.broadcastable[axis]]
        shape.append(along[0] if along else constant(1))
    return arrays.mapped(function, _kind(node), *(_spread(c, v, shape) for v in inputs))


@rule("DimShuffle")
def _shuffle(c: LoweringContext, node: Apply, x: Variable) -> Array:
    return arrays.transposed(c(x), [None if axis == "x" else axis for axis in node.op.new_order])


@rule("CAReduce")
def _reduce(c: LoweringContext, node: Apply, x: Variable) -> Array:
    op, array = ASSOCIATIVE.get(str(name_of(node.op.scalar_op))), c(x)
    may_be_empty = getattr(node.op, "initial", False)
    if op is None or (may_be_empty and _kind(node) != "f"):
        raise NoRule
    axes = range(x.ndim) if node.op.axis is None else node.op.axis
    if op in ("max", "min") and not may_be_empty:
        c.lengths.conditions += [array.shape[axis] > 0 for axis in axes]
    return arrays.reduced(arrays.mapped(lambda e: e, _kind(node), array), op, axes)


@rule("Softmax", "LogSoftmax")
def _softmax(c: LoweringContext, node: Apply, x: Variable) -> Array:
    shifted = x - x.max(axis=node.op.axis, keepdims=True)
    total = pt.exp(shifted).sum(axis=node.op.axis, keepdims=True)
    is_log = type(node.op).__name__ == "LogSoftmax"
    return c(shifted - pt.log(total) if is_log else pt.exp(shifted) / total)


@rule("SoftmaxGrad")
def _softmax_gradient(c: LoweringContext, node: Apply, slope: Variable, p: Variable) -> Array:
    return c(slope * p - (slope * p).sum(axis=node.op.axis, keepdims=True) * p)


@rule("CumOp")
def _accumulate(c: LoweringContext, node: Apply, x: Variable) -> Array:
    only_if_moving(c, node)
    if c(x).kind != _kind(node) or c(x).kind == "b":
        raise NoRule
    if node.op.axis is None:
        return arrays.accumulated(c(x.ravel()), node.op.mode, 0)
    return arrays.accumulated(c(x), node.op.mode, node.op.axis % x.ndim)


@rule("ScalarFromTensor", "TensorFromScalar", "ViewOp", "DeepCopyOp")
def _same(c: LoweringContext, node: Apply, x: Variable) -> Array:
    return c(x)


@rule("CheckAndRaise")
def _check(c: LoweringContext, node: Apply, x: Variable, *conditions: Variable) -> Array:
    c.required += map(c, conditions)
    return c(x)


@rule("IfElse")
def _lazy(c: LoweringContext, node: Apply, *inputs: Variable) -> Array:
    only_if_moving(c, node)
    raise Unsupported("ifelse computes only one of its branches")


@rule("SpecifyShape")
def _specify(c: LoweringContext, node: Apply, x: Variable, *shape: Variable) -> Array:
    for length, given in zip(c(x).shape, shape, strict=True):
        if hasattr(given, "dtype"):
            c.lengths.equal(length, c.lengths.computed(_scalar(c, given)))
    return c(x)


@rule("Shape_i")
def _length(c: LoweringContext, node: Apply, x: Variable) -> Array:
    return _of(c, c(x).shape[node.op.i])


@rule("Shape")
def _shape(c: LoweringContext, node: Apply, x: Variable) -> Array:
    if not x.ndim:
        return c(pt.constant(np.empty(0, np.int64)))
    return _vector(c, [_of(c, length) for length in c(x).shape], "i")


@rule("MakeVector")
def _make_vector(c: LoweringContext, node: Apply, *elements: Variable) -> Array:
    only_if_moving(c, node)
    if not elements:
        raise NoRule
    return _vector(c, [*map(c, elements)], _kind(node))


@rule("Join")
def _join(c: LoweringContext, node: Apply, *inputs: Variable) -> Array:
    only_if_moving(c, node)
    axis, parts = axis_and_rest(node, 0)
    if axis is None:
        raise NoRule
    return arrays.joined([*map(c, parts)], int(axis) % parts[0].ndim, _kind(node))


@rule("Split")
def _split(c: LoweringContext, node: Apply, *inputs: Variable) -> list[Array]:
    axis, (x, sizes) = axis_and_rest(node, 1)
    if axis is None:
        raise NoRule
    axis, array, start, parts = int(axis) % x.ndim, c(x), constant(0), []
    for n in range(len(node.outputs)):
        size = c.lengths.computed(c(sizes).at((constant(n),)))
        parts.append(arrays.part(array, axis, start, size))
        start = start + size
    c.lengths.conditions.append(apply("eq", start, array.shape[axis]))
    return parts


@rule("Alloc")
def _alloc(c: LoweringContext, node: Apply, x: Variable, *shape: Variable) -> Array:
    return _spread(c, x, [c.lengths.computed(_scalar(c, length)) for length in shape])


@rule("AllocEmpty")
def _empty(c: LoweringContext, node: Apply, *shape: Variable) -> Array | Sequence[Array]:
    return _alloc(c, node, pt.zeros((), node.outputs[0].dtype), *shape)


@rule("ARange")
def _arange(c: LoweringContext, node: Apply, *inputs: Variable) -> Array:
    start, stop, step = (_scalar(c, v) for v in inputs)
    if _kind(node) != "i" or step.value != 1 or "f" in (start.kind, stop.kind):
        raise NoRule
    length = c.lengths.computed(apply("max", stop - start, 0))
    return Array(c.lengths, [length], "i", False, lambda index: start + index[0])


@rule("Eye")
def _eye(c: LoweringContext, node: Apply, n: Variable, m: Variable, k: Variable) -> Array:
    shape, offset = [c.lengths.computed(_scalar(c, length)) for length in (n, m)], _scalar(c, k)
    return Array(
        c.lengths, shape, _kind(node), offset.moving, lambda i: apply("eq", i[0] + offset, i[1])
    )


@rule("FillDiagonal")
def _filled_diagonal(c: LoweringContext, node: Apply, x: Variable, value: Variable) -> Array:
    if x.ndim != 2:
        raise NoRule
    matrix, filling = c(x), c(value)

    def element(index: arrays.Index) -> Expr:
        return select(apply("eq", *index), filling.at(()), matrix.at(index))

    return Array(c.lengths, matrix.shape, _kind(node), matrix.moving or filling.moving, element)


@rule("ExtractDiag")
def _diagonal(c: LoweringContext, node: Apply, x: Variable) -> Array:
    op, array = node.op, c(x)
    starts = {op.axis1: max(-op.offset, 0), op.axis2: max(op.offset, 0)}
    others = [axis for axis in range(x.ndim) if axis not in starts]
    length = apply("min", *(array.shape[axis] - start for axis, start in starts.items()))

    def element(index: arrays.Index) -> Expr:
        at = dict(zip(others, index, strict=False)) | {a: index[-1] + n for a, n in starts.items()}
        return array.looked_up(tuple(at[axis] for axis in range(x.ndim)))

    return array.derived(
        [*(array.shape[axis] for axis in others), apply("max", length, 0)], element
    )


@rule("Reshape")
def _reshape(c: LoweringContext, node: Apply, x: Variable, wanted: Variable) -> Array:
    array = c(x)
    given = [c(wanted).at((constant(axis),)) for axis in range(node.outputs[0].ndim)]
    size, known = product(array.shape), product(select(n < 0, 1, n) for n in given)
    shape = [c.lengths.computed(select(n < 0, size // known, n)) for n in given]
    c.lengths.conditions.append(apply("eq", size, product(shape)))
    result = array.derived(shape, lambda index: array.flat(flat_index(index, result.shape)))
    return result


@rule("Subtensor", "AdvancedSubtensor", "AdvancedSubtensor1")
def _take(c: LoweringContext, node: Apply, x: Variable, *given: Variable) -> Array:
    return indexing.taken(c(x), _selection(c, node, x, given))


_UPDATES = ("IncSubtensor", "AdvancedIncSubtensor", "AdvancedIncSubtensor1")


@rule(*_UPDATES)
def _update(c: LoweringContext, node: Apply, x: Variable, y: Variable, *given: Variable) -> Array:
    only_if_moving(c, node)
    add, key = not node.op.set_instead_of_inc, index_of(node.op, given)
    is_mask = len(key) == 1 and getattr(key[0], "dtype", None) == "bool" and key[0].ndim == x.ndim
    if is_mask and all(y.type.broadcastable):  # one value for all, so none need be counted
        shape = c(x).shape
        return arrays.mapped(
            lambda old, is_chosen, new: select(is_chosen, old + new if add else new, old),
            _kind(node),
            c(x),
            arrays.broadcast(c(key[0]), shape, [False] * x.ndim),
            _spread(c, y, shape),
        )
    chosen = _selection(c, node, x, given)
    new = _spread(c, y, chosen.shape)
    if add and getattr(node.op, "ignore_duplicates", False):
        old = indexing.taken(c(x), chosen)
        new = arrays.mapped(lambda a, b: a + b, _kind(node), old, new)
        return indexing.updated(c(x), chosen, new, False, False)
    follows = x.owner and type(x.owner.op).__name__ in _UPDATES and c.is_moving(x.owner)
    return indexing.updated(c(x), chosen, new, add, bool(follows) and len(c.readers(x)) == 1)


def _selection(
    c: LoweringContext, node: Apply, x: Variable, given: Sequence[Any]
) -> indexing.Selection:
    key: list[Any] = []
    for entry in map(plain_index, index_of(node.op, given)):
        if isinstance(entry, slice):
            parts = (plain_index(part) for part in (entry.start, entry.stop, entry.step))
            key.append(slice(*(p if p is None else _scalar(c, pt.as_tensor(p)) for p in parts)))
        elif getattr(entry, "dtype", None) == "bool":
            first = sum(k is not None for k in key)
            for own, length in zip(c(entry).shape, c(x).shape[first:], strict=False):
                c.lengths.equal(own, length)
            key += map(c, entry.nonzero())
        else:
            key.append(entry if entry is None else c(pt.as_tensor(entry)))
    chosen = indexing.selection(c(x), key)
    c.required += chosen.in_range
    return chosen


def plain_index(entry: Any) -> Any:
    """Unwrap a slice or None, which PyTensor 2 holds as a variable."""
    if not isinstance(entry, Variable) or hasattr(entry.type, "dtype"):
        return entry
    return slice(*entry.owner.inputs) if entry.owner else entry.data
