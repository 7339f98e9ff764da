"""PyTensor's ops on matrices, each by itself or as the core of a ``Blockwise`` over a stack."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import pytensor.tensor as pt
from pytensor.graph.basic import Apply, Variable

from ...model.identity import is_native
from ..loops import arrays, lapack, matrices
from ..loops.arrays import Array, swapped
from ..loops.expressions import Expr, apply, constant, select
from ..loops.lengths import COLUMNS, PARAMETERS
from .tensor_ops import LoweringContext, NoRule, only_if_moving, rule

CoreRule = Callable[..., Array | Sequence[Array]]
"""A rule that gets the core op, and then its inputs as arrays whose stacks have one shape."""
_CORE_RULES: dict[str, CoreRule] = {}
_MOST_UNROLLED = 256
"""The most multiplications of a product of matrices that are written out in the step of a scan."""


def _core_rule(name: str) -> Callable[[CoreRule], CoreRule]:
    def register(function: CoreRule) -> CoreRule:
        _CORE_RULES[name] = function
        rule(name)(_on_stacks)
        return function

    return register


@rule("Dot", "Blockwise")
def _on_stacks(c: LoweringContext, node: Apply, *inputs: Variable) -> Array | Sequence[Array]:
    core = getattr(node.op, "core_op", node.op)
    name = type(core).__name__ if is_native(type(core)) else None
    if name == "Dot" and (_is_thin(c, *inputs) or not node.outputs[0].dtype.startswith("float")):
        a, b = inputs
        c.lengths.equal(c(a).shape[-1], c(b).shape[-2])
        return arrays.reduced(c(pt.expand_dims(a, -1) * pt.expand_dims(b, -3)), "add", [a.ndim - 1])
    if name not in _CORE_RULES:
        raise NoRule
    only_if_moving(c, node)
    batch = []
    for axis in range(node.op.batch_ndim(node) if core is not node.op else 0):
        along = [c(v).shape[axis] for v in inputs if not v.type.broadcastable[axis]]
        batch.append(along[0] if along else constant(1))
    stacks = [
        arrays.broadcast(
            c(v),
            [*batch, *c(v).shape[len(batch) :]],
            [*v.type.broadcastable[: len(batch)], *[False] * (v.ndim - len(batch))],
        )
        for v in inputs
    ]
    return _CORE_RULES[name](core, *stacks)


def _is_thin(c: LoweringContext, a: Variable, b: Variable) -> bool:
    """Tell whether a matrix product is thin enough to fuse. BLAS is quicker for a wide one."""
    n, k, m = map(c.lengths.guess, (*c(a).shape[-2:], c(b).shape[-1]))
    is_known = a.ndim == b.ndim == 2 and all(x.value for x in (*c(a).shape, *c(b).shape))
    if c.lengths.is_unrolling and is_known and min(n, m, k) > 1 and n * k * m > _MOST_UNROLLED:
        return False
    stored = [min(k, length) for v, length in ((a, n), (b, m)) if c(v).moving]
    return min(n, k, m) <= COLUMNS and max(stored, default=0) <= PARAMETERS


@_core_rule("Dot")
def _product(op: Any, a: Array, b: Array) -> Array:
    a.lengths.equal(a.shape[-1], b.shape[-2])
    return lapack.multiplied(a, b)


@_core_rule("Cholesky")
def _cholesky(op: Any, a: Array) -> Array:
    return matrices.cholesky(a) if op.lower else swapped(matrices.cholesky(swapped(a)))


def _on_columns(op: Any, b: Array, solve: Callable[[Array], Array]) -> Array:
    """Apply a solver of matrices to a right-hand side that may be a vector."""
    if op.b_ndim == 2:
        return solve(b)
    axes = range(len(b.shape))
    return arrays.transposed(solve(arrays.transposed(b, [*axes, None])), axes)


@_core_rule("SolveTriangular")
def _triangular(op: Any, a: Array, b: Array) -> Array:
    return _on_columns(
        op, b, lambda b: matrices.triangular_solved(a, b, op.lower, op.unit_diagonal)
    )


def _by_factor(factor: Array, b: Array) -> Array:
    half = matrices.triangular_solved(factor, b, lower=True)
    return matrices.triangular_solved(swapped(factor), half, lower=False)


@_core_rule("CholeskySolve")
def _from_factor(op: Any, factor: Array, b: Array) -> Array:
    return _on_columns(op, b, lambda b: _by_factor(factor if op.lower else swapped(factor), b))


@_core_rule("Solve")
def _solve(op: Any, a: Array, b: Array) -> Array:
    if op.assume_a == "pos":
        factor = matrices.cholesky(a if op.lower else swapped(a))
        return _on_columns(op, b, lambda b: _by_factor(factor, b))
    if op.assume_a != "gen" or not matrices.can_eliminate(a):
        raise NoRule
    return _on_columns(op, b, lambda b: matrices.solved(a, b))


@_core_rule("LUFactor")
def _lu(op: Any, a: Array) -> tuple[Array, Array]:
    if not matrices.can_eliminate(a):
        raise NoRule
    return matrices.lu_factored(a)


@_core_rule("PivotToPermutations")
def _permutation(op: Any, swaps: Array) -> Array:
    if swaps.shape[-1].value not in range(1, swaps.lengths.SHORT):
        raise NoRule
    return matrices.permutation(swaps, undone=not op.inverse)


@_core_rule("ArgSortOp")
def _order(op: Any, x: Array, *axis: Array) -> Array:
    """Lower the sort of a few integers, by which PyTensor inverts a permutation of rows."""
    is_short = len(x.shape) == 1 and x.shape[0].value in range(1, x.lengths.SHORT)
    if x.kind != "i" or not is_short:
        raise NoRule
    return matrices.sorting_order(x)


@_core_rule("MatrixInverse")
def _inverse(op: Any, a: Array) -> Array:
    if not matrices.can_eliminate(a):
        raise NoRule
    return matrices.solved(a, Array(a.lengths, a.shape, "f", False, lambda i: apply("eq", *i[-2:])))


def _over_pivots(a: Array, op: str, function: Callable[[Expr], Expr]) -> Array:
    if not matrices.can_eliminate(a):
        raise NoRule
    return arrays.reduced(arrays.mapped(function, "f", matrices.pivots(a)), op, [len(a.shape) - 2])


@_core_rule("Det")
def _determinant(op: Any, a: Array) -> Array:
    return _over_pivots(a, "mul", lambda x: x)


@_core_rule("SLogDet")
def _sign_and_logarithm(op: Any, a: Array) -> list[Array]:
    sign = _over_pivots(a, "mul", lambda x: select(x > 0.0, 1.0, select(x < 0.0, -1.0, x)))
    return [sign, _over_pivots(a, "add", lambda x: apply("log", abs(x)))]


@_core_rule("AllocDiag")
def _diagonal_matrix(op: Any, x: Array) -> Array:
    if (op.axis1, op.axis2, op.offset) != (0, 1, 0) or len(op.fgraph.inputs[0].type.shape) != 1:
        raise NoRule
    return x.derived(
        [*x.shape, x.shape[-1]], lambda i: select(apply("eq", *i[-2:]), x.looked_up(i[:-1]), 0)
    )
