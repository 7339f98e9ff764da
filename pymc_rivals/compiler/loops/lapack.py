"""Large matrices, by direct calls of SciPy's BLAS and LAPACK on the loops' own memory.

Fortran stores matrices by columns, so it sees the transpose of each of ours.
"""

from __future__ import annotations

import math
from typing import NamedTuple

from ...util.private_names import fortran_function
from .arrays import Array, Index, mapped, room, swapped
from .expressions import Expr, apply, constant, flat_index, product, select
from .statements import Buffer, FortranCall, Stack


class _Operand(NamedTuple):
    """A stack of matrices as Fortran sees it."""

    stack: Stack
    leading: Expr
    is_itself: bool
    """True if Fortran sees the matrix itself, and not its transpose."""


def multiplied(a: Array, b: Array) -> Array:
    """Return ``a @ b``."""
    (*batch, n, k), m = a.shape, b.shape[-1]
    if n.value == 1 and m.value != 1:
        return swapped(multiplied(swapped(b), swapped(a)))

    def call() -> list[FortranCall]:
        left, right, result = _operand(a), _operand(b), Stack(buffer, n * m)
        if m.value == 1:
            flag, shape = ("N", (n, k)) if left.is_itself else ("T", (k, n))
            arguments = [flag, *shape, 1.0, *left[:2], right.stack, _ONE, 0.0, result, _ONE]
            return [_call("dgemv", batch, 2 * n * k * _SLOW, arguments)]
        flags = ["T" if operand.is_itself else "N" for operand in (right, left)]
        arguments = [*flags, m, n, k, 1.0, *right[:2], *left[:2], 0.0, result, _at_least_one(m)]
        return [_call("dgemm", batch, 2 * n * k * m, arguments)]

    # A product of a vector over no columns is left as it was, so that starts as zeros.
    zeros = Array(a.lengths, (*batch, n, m), "f", False, lambda index: constant(0.0))
    stages = [zeros.in_c_order()] if m.value == 1 else []
    buffer = Buffer(room(zeros.shape), *stages, call)
    return Array.over(a.lengths, buffer, zeros.shape, "f")


def cholesky(a: Array) -> Array:
    """Return the lower factor, from the lower triangle. It is all NaN if there is none."""
    lengths, (*batch, n, _) = a.lengths, a.shape
    size = room(a.shape)
    no_faults = Array(lengths, batch, "i", False, lambda index: constant(0))
    copies = _floats(a).in_c_order(), no_faults.copied(lambda i: flat_index(i, batch) + size)

    def call() -> list[FortranCall]:
        arguments = ["U", n, Stack(buffer, n * n), _at_least_one(n), Stack(buffer, _ONE, size)]
        return [_call("dpotrf", batch, n * n * n * _SLOW // 3, arguments)]

    def element(index: Index) -> Expr:
        fault = buffer(flat_index(index[:-2], batch) + size, "i")
        value = select(index[-2] >= index[-1], buffer(flat_index(index, a.shape), "f"), 0.0)
        return select(apply("eq", fault, 0), value, math.nan)

    buffer = Buffer(size + room(batch), lambda: [w for stage in copies for w in stage()], call)
    return Array.over(lengths, Array(lengths, a.shape, "f", True, element).memory, a.shape, "f")


def triangular_solved(a: Array, b: Array, lower: bool, unit_diagonal: bool) -> Array:
    """Return the ``x`` for which ``a @ x == b``. It is computed in a copy of ``b``."""
    *batch, n, m = b.shape
    by_columns = m.value == 1 or (_in_memory(b) is None and _in_memory(swapped(b)) is not None)
    copy = _floats(swapped(b) if by_columns else b)

    def call() -> list[FortranCall]:
        factor, x = _operand(a), Stack(buffer, n * m)
        flags = ["L" if lower == factor.is_itself else "U"]
        flags += ["N" if by_columns == factor.is_itself else "T", "U" if unit_diagonal else "N"]
        if m.value == 1:
            return [_call("dtrsv", batch, n * n * _SLOW, [*flags, n, *factor[:2], x, _ONE])]
        side, rows, columns = ("L", n, m) if by_columns else ("R", m, n)
        arguments = [side, *flags, rows, columns, 1.0, *factor[:2], x, _at_least_one(rows)]
        return [_call("dtrsm", batch, n * n * m * _SLOW, arguments)]

    buffer = Buffer(room(copy.shape), copy.in_c_order(), call)
    result = Array.over(a.lengths, buffer, copy.shape, "f")
    return swapped(result) if by_columns else result


_ONE = constant(1)
_SLOW = 3
"""The time of one operation in the other routines, relative to one in a matrix product."""


def _call(name: str, batch: list[Expr], operations: Expr, arguments: list) -> FortranCall:
    return FortranCall(fortran_function(name), product(batch), arguments, operations)


def _at_least_one(length: Expr) -> Expr:
    return apply("max", length, 1)


def _floats(a: Array) -> Array:
    return a if a.kind == "f" else mapped(lambda e: e, "f", a)


def _operand(a: Array) -> _Operand:
    """Return the matrices as a Fortran operand, copying them only if they are not in memory."""
    a, (n, m) = _floats(a), a.shape[-2:]
    if _in_memory(a) is None and (stack := _in_memory(swapped(a))):
        return _Operand(stack, _at_least_one(n), True)
    return _Operand(_in_memory(a) or Stack(a.memory, n * m), _at_least_one(m), False)


def _in_memory(a: Array) -> Stack | None:
    """Return the array's memory, if it is known to lie there in C order."""
    element = a.at(index := a.lengths.indices(a.shape))
    if element.op in ("load", "read") and element.args[0] is flat_index(index, a.shape):
        return Stack(element.detail, product(a.shape[-2:]))
    return None
