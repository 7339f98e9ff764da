"""Find the distinct rows of the data, so that a density computes equal rows once."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.op import Op


def with_any_rows(column: Variable, dtype: str | None = None) -> Variable:
    return pt.tensor(dtype=dtype or column.dtype, shape=(None, *column.type.shape[1:]))


def count_rows(columns: Sequence[np.ndarray]) -> int:
    if len(lengths := sorted({len(column) for column in columns})) > 1:
        raise ValueError(f"Input dimension mismatch: arrays of {lengths} rows meet in a density.")
    return lengths[0]


def classes(columns: Sequence[np.ndarray]) -> np.ndarray:
    """Number the rows from 0, giving two rows one number only if they are equal to the bit."""
    n = count_rows(columns)
    labels = np.zeros(n, np.int64)
    for column in columns:
        for values in column.reshape(n, math.prod(column.shape[1:])).T:
            if labels.max(initial=-1) == n - 1:
                return labels
            own = np.unique(values.view(f"u{values.itemsize}"), return_inverse=True)[1]
            labels = np.unique(labels * n + own, return_inverse=True)[1] if labels.any() else own
    return labels


class DistinctRows(Op):
    """An op that gives the count of each distinct row, and the columns cut down to those rows."""

    __props__ = ()

    def make_node(self, *columns: Variable) -> Apply:
        return Apply(self, columns, [pt.dvector(), *map(with_any_rows, columns)])

    def perform(self, node: Apply, inputs: Sequence[np.ndarray], outputs: list[list[Any]]) -> None:
        _, first, counts = np.unique(classes(inputs), return_index=True, return_counts=True)
        order = np.argsort(first)
        results = [counts[order].astype(float), *(column[first[order]] for column in inputs)]
        for cell, result in zip(outputs, results, strict=True):
            cell[0] = result
