"""A sum of squares of linear residuals, from a triangular factor of the data.

Rows that pick the same parameters make a cell. A cell is replaced by its mean row, and the QR
factor of its rows about that mean. Sums of products would do too, but cancel far from zero.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.op import Op
from pytensor.tensor.elemwise import DimShuffle
from pytensor.tensor.math import Dot, Sum

from .equal_rows import classes, count_rows, with_any_rows
from .rows import Rows, has_rows


class Term(NamedTuple):
    """``data * factor``, summed over the second axis if there is one. None stands for 1."""

    data: Variable | None
    factor: Variable | None
    """The same for all rows of a cell."""


class NotLinear(Exception):
    pass


def scalar_op(v: Variable) -> Any:
    """The class of an elementwise op."""
    op = v.owner and v.owner.op
    return type(op.scalar_op) if isinstance(op, pt.elemwise.Elemwise) else None


def fewer_squares(square: Variable, rows: Rows) -> Variable | None:
    """A short vector with the same sum as ``square``, if that is of a linear residual."""
    exponent = getattr(square.owner.inputs[-1], "data", None) if square.owner else None
    if scalar_op(square) is not ps.Sqr and not (
        scalar_op(square) is ps.Pow and np.all(exponent == 2)
    ):
        return None
    try:
        weight, scale, residual = _factors(square.owner.inputs[0], rows)
        terms = _terms(residual, rows)
    except NotLinear:
        return None
    linear = [t for t in terms if t.data is not None and t.factor is not None]
    offsets = [t.data for t in terms if t.factor is None]
    indices = rows.reach(square).indices
    like = rows.reach(square).columns[0]
    zeros = pt.zeros(like.shape[:1])
    weights, ones, offset, rounding, *rest = Factor(len(indices))(
        zeros + (1 if weight is None else weight.astype("float64") ** 2),
        reduce(pt.add, offsets, zeros),
        *indices,
        *(t.data for t in linear),
    )
    alike = [t.factor for t in terms if t.data is None]
    scale, *factors = rows.replaced(
        [pt.ones(1) if scale is None else scale, *(t.factor for t in linear), *alike],
        dict(zip(indices, rest, strict=False)),
    )
    parts = [data * factor for data, factor in zip(rest[len(indices) :], factors, strict=False)]
    parts = [part.sum(axis=1) if part.ndim == 2 else part for part in parts]
    parts += [ones * reduce(pt.add, factors[len(linear) :])] if alike else []
    residual = reduce(pt.add, parts, offset)
    return weights * scale**2 * (residual**2 + 2 * rounding * residual)


def _is_per_cell(v: Variable, rows: Rows) -> bool:
    return rows.reach(v).whole and not rows.reach(v).numbers


def _times(a: Variable | None, b: Variable | None) -> Variable | None:
    if a is None or b is None:
        return b if a is None else a
    return (
        a * b
        if a.ndim == b.ndim
        else pt.shape_padright(a, 2 - a.ndim) * pt.shape_padright(b, 2 - b.ndim)
    )


def _factors(v: Variable, rows: Rows) -> tuple[Variable | None, Variable | None, Any]:
    """Of a product: its data, what is the same within a cell, and the factor that is neither."""
    if _is_per_cell(v, rows):
        return None, v, None
    if v not in rows.moving:
        return v, None, None
    if scalar_op(v) not in (ps.Mul, ps.TrueDiv):
        return None, None, v
    parts = [_factors(x, rows) for x in v.owner.inputs]
    mixed = [part[2] for part in parts if part[2] is not None]
    if scalar_op(v) is ps.TrueDiv:
        if parts[1][2] is not None:
            raise NotLinear
        one, other = (x if x is None else 1 / x.astype("float64") for x in parts[1][:2])
        parts[1] = one, other, None
    if len(mixed) > 1:
        raise NotLinear
    data, shared = (reduce(_times, (part[n] for part in parts)) for n in (0, 1))
    return data, shared, mixed[0] if mixed else None


def _terms(v: Variable | None, rows: Rows) -> list[Term]:
    if v is None:
        return [Term(None, pt.ones(1))]
    data, shared, mixed = _factors(v, rows)
    if mixed is None:
        return [Term(data, shared)]
    if mixed is not v:
        return [Term(_times(t.data, data), _times(t.factor, shared)) for t in _terms(mixed, rows)]
    op, inputs = v.owner and v.owner.op, v.owner.inputs if v.owner else []
    if scalar_op(v) in (ps.Add, ps.Sub, ps.Neg):
        subtracts = scalar_op(v) is not ps.Add
        terms = [_terms(x, rows) for x in inputs]
        last = [_negative(t) if subtracts else t for t in terms.pop()]
        return [t for some in (*terms, last) for t in some]
    matrix = inputs[0] if inputs and inputs[0].type.ndim == 2 and has_rows(inputs[0]) else None
    if matrix is not None and isinstance(op, Sum) and op.axis == (1,):
        data, shared, mixed = _factors(matrix, rows)
        if mixed is None and data is not None and shared is not None and not data.broadcastable[1]:
            return [Term(data, shared)]
    if matrix is not None and isinstance(op, DimShuffle) and op.new_order == (0,):
        x, b = matrix.owner.inputs if matrix.owner and type(matrix.owner.op) is Dot else (v, v)
        if x not in rows.moving:
            return [Term(x, b.T[:1])]
    raise NotLinear


def _negative(term: Term) -> Term:
    if term.factor is None:
        return Term(-pt.cast(term.data, "float64"), None)
    return Term(term.data, -term.factor.astype("float64"))


class Factor(Op):
    """Takes the rows' weights, offsets, indices and covariates, and gives fewer rows.

    After their weights come a column that is 0 for the rows of a factor, the offsets, and what
    rounding took from each cell's mean offset.
    """

    __props__ = ("n_indices",)

    def __init__(self, n_indices: int) -> None:
        self.n_indices = n_indices

    def make_node(self, *columns: Variable) -> Apply:
        indices, covariates = columns[2 : 2 + self.n_indices], columns[2 + self.n_indices :]
        outputs = [*map(with_any_rows, indices), *(with_any_rows(x, "float64") for x in covariates)]
        return Apply(self, columns, [pt.dvector() for _ in range(4)] + outputs)

    def perform(self, node: Apply, inputs: Sequence[np.ndarray], outputs: list[list[Any]]) -> None:
        n, (weights, offsets, *rest) = count_rows(inputs), inputs
        indices, covariates = rest[: self.n_indices], rest[self.n_indices :]
        cells = classes(indices) if indices else np.zeros(n, np.int64)
        origins, table = _factored(cells, weights, np.column_stack([offsets, *covariates]))
        results, at = [table[:, 0], table[:, 1], table[:, 3], table[:, 2]], 4
        results += [index[origins] for index in indices]
        for x in covariates:
            results.append(table[:, at] if x.ndim == 1 else table[:, at : at + x.shape[1]])
            at += 1 if x.ndim == 1 else x.shape[1]
        for cell, result in zip(outputs, results, strict=True):
            cell[0] = result


def _factored(
    cells: np.ndarray, weights: np.ndarray, x: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """For each new row, an old one of its cell; and its weight, 1 or 0, rounding and columns."""
    n, m = x.shape
    origins, table = [], []
    sizes = np.bincount(cells)[cells]
    sound = np.abs(x).max(initial=0) < 1e100 and ((weights > 1e-100) & (weights < 1e100)).all()
    large = (sizes > m + 1) & sound
    for size in np.unique(sizes[large]).tolist():
        found = np.flatnonzero(sizes == size)
        members = found[np.argsort(cells[found], kind="stable")].reshape(-1, size)
        w, own = weights[members][..., None], x[members]
        total = w.sum(axis=1, keepdims=True)
        mean = (w * own).sum(axis=1, keepdims=True) / total
        mean += (w * (own - mean)).sum(axis=1, keepdims=True) / total
        rounding = (w * (own - mean)).sum(axis=1, keepdims=True) / total
        new = np.zeros((len(members), m + 1, m + 3))
        new[:, :1, :1], new[:, 0, 1], new[:, 0, 2], new[:, :1, 3:] = (
            total,
            1,
            rounding[:, 0, 0],
            mean,
        )
        new[:, 1:, 0] = 1
        new[:, 1:, 3:] = np.linalg.qr(np.sqrt(w) * (own - mean - rounding), mode="r")
        origins.append(members[:, 0].repeat(m + 1))
        table.append(new.reshape(-1, m + 3))
    small = np.flatnonzero(~large)
    kept = np.column_stack([weights, np.ones(n), np.zeros(n), x])[small]
    return np.concatenate([*origins, small]), np.concatenate([*table, kept])
