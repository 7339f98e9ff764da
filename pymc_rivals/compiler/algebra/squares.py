"""A sum of squares of linear residuals, from a triangular factor of the data.

Rows that pick the same parameters make a cell. A cell is replaced by its mean row, and the QR
factor of its rows about that mean. Sums of products would do too, but cancel far from zero.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.op import Op

from .equal_rows import classes, count_rows, with_any_rows
from .linear import Expansion, NotLinear
from .rows import Rows, squared


def fewer_squares(square: Variable, rows: Rows) -> Variable | None:
    """Return a shorter vector that has the same sum as ``square``, if its residual is linear."""
    if (root := squared(square)) is None:
        return None
    try:
        expansion = Expansion(rows, square)
        weight, scale, residual = expansion.factors(root)
        terms = expansion.terms(residual)
    except NotLinear:
        return None
    linear = [t for t in terms if t.data is not None and t.factor is not None]
    offsets = [t.data for t in terms if t.factor is None]
    indices = rows.reach(square).indices
    like = rows.reach(square).columns[0]
    zeros = pt.zeros(like.shape[:1], "float64")
    weights, ones, offset, rounding, *rest = FactorRows(len(indices))(
        zeros + (1 if weight is None else weight.astype("float64") ** 2),
        pt.add(zeros, *offsets),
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
    parts += [ones * factor for factor in factors[len(linear) :]]
    residual = pt.add(offset, *parts)
    return weights * scale**2 * (residual**2 + 2 * rounding * residual)


class FactorRows(Op):
    """An op that replaces the rows of each cell by their mean and a triangular factor.

    Its inputs are the rows' weights, offsets, indices and covariates. Its outputs are the new rows'
    weights, a column that is 0 for the rows of a factor and 1 for others, their offsets, the
    rounding error of each mean offset, and their indices and covariates.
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
    """Shorten ``x`` (row, column), and return an old row of each new row's cell, and a table.

    The table has shape (new row, 3 + column): the weight, 0 or 1, the rounding error, and ``x``.
    """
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
