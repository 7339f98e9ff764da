"""Factors and solutions of stacks of matrices, whose last two axes are the rows and the columns.

A small matrix of a known size is worked out element by element, in straight-line code. All the
matrices of a stack, and all the columns of a right-hand side, then share one pass on vectors. For
other matrices, Cholesky factors and triangular solves go to `lapack`.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import cache, reduce

from . import lapack
from .arrays import Array, Index, loops_of, room, swapped
from .expressions import Expr, apply, constant, flat_index, select
from .statements import Buffer, Write

_LARGEST_PIVOTED = 4
"""The largest matrix that is pivoted in straight-line code, which grows fast with the size."""
Rows = list[list[Expr]]


def can_eliminate(a: Array) -> bool:
    """Tell whether a matrix is small enough for `solved`, `pivots` and `lu_factored`."""
    return _order(a) in range(1, _LARGEST_PIVOTED + 1)


def cholesky(a: Array) -> Array:
    """Return the lower factor, from the lower triangle. It is all NaN if there is none."""
    if not (n := _order(a)):
        return lapack.cholesky(a)

    def elements(batch: Index) -> list[Expr]:
        given, factor = _rows(a, batch, n), [[constant(0.0)] * n for _ in range(n)]
        is_positive = constant(True)
        for j in range(n):
            pivot = _less_products(given[j][j], factor[j][:j], factor[j][:j])
            is_positive, factor[j][j] = is_positive & (pivot > 0.0), apply("sqrt", pivot)
            for i in range(j + 1, n):
                rest = _less_products(given[i][j], factor[i][:j], factor[j][:j])
                factor[i][j] = rest * (1.0 / factor[j][j])
        return [select(is_positive, x, math.nan) for row in factor for x in row]

    return _by_elements(a, a.shape[:-2], (n, n), elements)


def triangular_solved(a: Array, b: Array, lower: bool, unit_diagonal: bool = False) -> Array:
    """Return the ``x`` for which ``a @ x == b``. Only one triangle of ``a`` is read."""
    a.lengths.equal(a.shape[-1], b.shape[-2])
    if not (n := _order(a)):
        return lapack.triangular_solved(a, b, lower, unit_diagonal)

    def column(batch: Index) -> list[Expr]:
        rows, right = _rows(a, batch[:-1], n), _column(b, batch, n)
        return _substituted(rows, right, lower, unit_diagonal)

    return swapped(_by_elements(b, (*b.shape[:-2], b.shape[-1]), (n,), column))


def solved(a: Array, b: Array) -> Array:
    """Return the ``x`` for which ``a @ x == b``, by Gaussian elimination."""
    a.lengths.equal(a.shape[-1], b.shape[-2])
    n = _order(a)

    def column(batch: Index) -> list[Expr]:
        pairs = zip(_rows(a, batch[:-1], n), _column(b, batch, n), strict=True)
        rows = _eliminated([[*row, x] for row, x in pairs])[0]
        return _substituted(rows, [row[n] for row in rows], False, False)

    return swapped(_by_elements(b, (*b.shape[:-2], b.shape[-1]), (n,), column))


def pivots(a: Array) -> Array:
    """Return the pivots of each matrix, as a vector whose product is the determinant."""
    n = _order(a)

    def elements(batch: Index) -> list[Expr]:
        rows, swaps = _eliminated(_rows(a, batch, n))
        return [select(apply("eq", swaps[i], i), 1.0, -1.0) * rows[i][i] for i in range(n)]

    return _by_elements(a, a.shape[:-2], (n,), elements)


def lu_factored(a: Array) -> tuple[Array, Array]:
    """Return both triangular factors in one matrix, and the swaps of rows, as SciPy does."""
    n, batch = _order(a), a.shape[:-2]
    both = cache(lambda index: _eliminated(_rows(a, index, n)))
    factors = _by_elements(a, batch, (n, n), lambda i: [x for row in both(i)[0] for x in row])
    return factors, _by_elements(a, batch, (n,), lambda i: both(i)[1], "i")


def permutation(swaps: Array, undone: bool) -> Array:
    """Return the order in which the ``swaps`` of `lu_factored` leave the rows, or its inverse."""
    n = swaps.shape[-1].value

    def elements(batch: Index) -> list[Expr]:
        order = [*map(constant, range(n))]
        for j in range(n)[:: -1 if undone else 1]:
            order = _swap(order, j, swaps.at((*batch, constant(j))))
        return order

    return _by_elements(swaps, swaps.shape[:-1], (n,), elements, "i")


def sorting_order(x: Array) -> Array:
    """Return the indices that sort a short vector of integers. Equal ones keep their order."""

    def elements(batch: Index) -> list[Expr]:
        items, zero = x.elements, constant(0)
        ranks = [
            sum((other <= own if j < i else other < own for j, other in enumerate(items)), zero)
            for i, own in enumerate(items)
        ]
        places = range(len(items))
        return [sum((apply("eq", ranks[i], k) * i for i in places), zero) for k in places]

    return _by_elements(x, (), (x.shape[0].value,), elements, "i")


def _order(a: Array) -> int:
    """Require the matrices to be square. Return their number of rows if it is small, or else 0."""
    n = a.lengths.plain(a.lengths.equal(*a.shape[-2:])).value
    return n if n is not None and n <= a.lengths.SHORT else 0


def _rows(a: Array, batch: Index, n: int) -> Rows:
    return [[a.at((*batch, constant(i), constant(j))) for j in range(n)] for i in range(n)]


def _column(b: Array, batch: Index, n: int) -> list[Expr]:
    return [b.at((*batch[:-1], constant(i), batch[-1])) for i in range(n)]


def _less_products(x: Expr, some: Sequence[Expr], others: Sequence[Expr]) -> Expr:
    pairs = zip(some, others, strict=True)
    return reduce(lambda rest, pair: apply("muladd", -pair[0], pair[1], rest), pairs, x)


def _substituted(rows: Rows, right: Sequence[Expr], lower: bool, unit: bool) -> list[Expr]:
    x: dict[int, Expr] = {}
    for i in range(len(right))[:: 1 if lower else -1]:
        rest = _less_products(right[i], [rows[i][j] for j in x], list(x.values()))
        x[i] = rest if unit else rest * (1.0 / rows[i][i])
    return [x[i] for i in sorted(x)]


def _eliminated(rows: Rows) -> tuple[Rows, list[Expr]]:
    """Eliminate with partial pivoting, as LAPACK does. Columns beyond the square come along.

    Return the upper factor with the multipliers below it, and the row that each was swapped with.
    """
    swaps = []
    for j in range(n := len(rows)):
        at, largest = constant(j), abs(rows[j][j])
        for i in range(j + 1, n):
            is_larger = abs(rows[i][j]) > largest
            at, largest = select(is_larger, i, at), select(is_larger, abs(rows[i][j]), largest)
        swaps.append(at)
        rows = [
            list(row)
            for row in zip(*(_swap(x, j, at) for x in zip(*rows, strict=True)), strict=True)
        ]
        for i in range(j + 1, n):
            share = select(apply("eq", rows[j][j], 0.0), 0.0, rows[i][j] / rows[j][j])
            pairs = zip(rows[i][j + 1 :], rows[j][j + 1 :], strict=True)
            rows[i][j:] = [share, *(x - share * above for x, above in pairs)]
    return rows, swaps


def _swap(items: Sequence[Expr], j: int, at: Expr) -> list[Expr]:
    """Swap item ``j`` with the item at the symbolic position ``at``, which is not before ``j``."""
    new = list(items)
    for i in range(j + 1, len(items)):
        is_other = apply("eq", at, i)
        new[j], new[i] = select(is_other, items[i], new[j]), select(is_other, items[j], items[i])
    return new


def _by_elements(
    like: Array,
    batch: Index,
    core: tuple[int, ...],
    elements: Callable[[Index], Sequence[Expr]],
    kind: str = "f",
) -> Array:
    """Make an array of shape (*batch, *core), from its ``elements`` at each index of the batch."""
    lengths, size, elements = like.lengths, math.prod(core), cache(elements)
    core_shape = tuple(map(constant, core))

    def place(element: Expr, index: Index) -> Expr:
        return flat_index((element, *index), (constant(size), *map(lengths.plain, batch)))

    def writes() -> list[Write]:
        return [
            Write(loops, lengths.longest(loops), place(constant(n), index), value.to(kind))
            for index in like.every_index(batch)
            for loops in [loops_of(index)]
            for n, value in enumerate(elements(index))
        ]

    def element(index: Index) -> Expr:
        return buffer(place(flat_index(index[len(batch) :], core_shape), index[: len(batch)]), kind)

    buffer = Buffer(room((*batch, *core_shape)), writes)
    return Array.view(lengths, (*batch, *core_shape), kind, element)
