"""A sum of squared lengths of vector residuals, as a multivariate normal has, from a few rows.

If each residual is affine in its row of the data, the sum depends only on the rows' mean and their
scatter about it. So any rows with the same two moments will do, such as the mean plus and minus
each row of a triangular factor. Rows that pick the same parameters make a cell, as in `squares`.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.op import Op
from pytensor.tensor.elemwise import CAReduce
from pytensor.tensor.math import Sum

from .equal_rows import classes, count_rows, with_any_rows
from .rows import Rows, scalar_op, squared

_FARTHEST = 1e4
"""The most standard deviations that a column's mean may be from zero for rows to be replaced.

The new rows are rounded, and with so few of them the errors would not average out.
"""


def fewer_vector_squares(total: Variable, rows: Rows) -> Variable | None:
    """Return a shorter vector with the sum of ``total``, if that adds squares of affine terms."""
    is_sum = total.owner and isinstance(total.owner.op, Sum)
    if not is_sum or (residual := squared(total.owner.inputs[0])) is None:
        return None
    reach = rows.reach(total)
    if not reach.numbers or not _is_affine(residual, rows):
        return None
    columns = [*reach.indices, *reach.numbers]
    if len(set(columns)) < len(columns):
        return None
    weights, *new = MatchMoments(len(reach.indices))(*columns)
    return weights * rows.replaced([total], dict(zip(columns, new, strict=True)))[0]


def _is_affine(root: Variable, rows: Rows) -> bool:
    """Tell whether a row of ``root`` is affine in the numbers of the same row of the data."""

    @cache
    def degree(v: Variable) -> float:
        if not rows.reach(v).numbers:
            return 0
        if v not in rows.moving:
            return 1
        op, each = scalar_op(v), [degree(v.owner.inputs[n]) for n in rows.along(v.owner)]
        if op is ps.Mul:
            return sum(each)
        if op is ps.TrueDiv:
            return np.inf if degree(v.owner.inputs[1]) else max(each)
        if op is not None:
            return max(each) if op in (ps.Add, ps.Sub, ps.Neg) else np.inf
        # The other ops that keep rows are linear in them, unless they reduce in another way.
        is_linear = isinstance(v.owner.op, Sum) or not isinstance(v.owner.op, CAReduce)
        return max(each) if is_linear else np.inf

    return degree(root) == 1


class MatchMoments(Op):
    """An op that replaces the rows of each cell by a few that have the same mean and scatter.

    Its inputs are the rows' indices and then their numbers. Its outputs are the new rows' weights,
    indices and numbers.
    """

    __props__ = ("n_indices",)

    def __init__(self, n_indices: int) -> None:
        self.n_indices = n_indices

    def make_node(self, *columns: Variable) -> Apply:
        indices, numbers = columns[: self.n_indices], columns[self.n_indices :]
        outputs = [*map(with_any_rows, indices), *(with_any_rows(x, "float64") for x in numbers)]
        return Apply(self, columns, [pt.dvector(), *outputs])

    def perform(self, node: Apply, inputs: Sequence[np.ndarray], outputs: list[list[Any]]) -> None:
        n, indices, numbers = count_rows(inputs), inputs[: self.n_indices], inputs[self.n_indices :]
        widths = [int(np.prod(x.shape[1:])) for x in numbers]
        table = np.hstack(
            [x.reshape(n, m) for x, m in zip(numbers, widths, strict=True)], dtype=float
        )
        cells = classes(indices) if indices else np.zeros(n, np.int64)
        members = np.split(np.argsort(cells, kind="stable"), np.cumsum(np.bincount(cells))[:-1])
        weights, origins, new = (
            np.concatenate(parts)
            for parts in zip(*(_matched(table, own) for own in members), strict=True)
        )
        parts = np.split(new, np.cumsum(widths)[:-1], axis=1)
        shaped = [x.reshape(len(x), *old.shape[1:]) for x, old in zip(parts, numbers, strict=True)]
        results = [weights, *(index[origins] for index in indices), *shaped]
        for cell, result in zip(outputs, results, strict=True):
            cell[0] = result


def _matched(table: np.ndarray, members: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the weights of a cell's new rows, an old row for each, and their numbers."""
    x = table[members]
    n, m = x.shape
    if n > 2 * m > 0 and np.abs(x).max() < 1e100:
        mean = x[0] + (x - x[0]).mean(axis=0)
        spread = (x - mean).std(axis=0)
        if ((np.abs(mean) <= _FARTHEST * spread) | (spread == 0)).all():
            steps = np.sqrt(m / n) * np.linalg.qr(x - mean, mode="r")
            return np.full(2 * m, n / (2 * m)), members[: 2 * m], mean + np.vstack([steps, -steps])
    return np.ones(n), members, x
