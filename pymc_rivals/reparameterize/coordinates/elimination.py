"""Plan the Cholesky factorisation of a sparse precision matrix, so that it has few operations."""

from __future__ import annotations

import heapq
from typing import NamedTuple

import numpy as np


class Elimination(NamedTuple):
    """The entries of the factor of ``n`` effects, by column, in the order of their elimination.

    A column begins with its diagonal, and ends with row ``n``, which holds the offsets. One more
    entry follows the last column, as the diagonal of that row.
    """

    order: np.ndarray
    """(n,): the effect of each column."""
    starts: np.ndarray
    """(n + 1,): the first entry of each column."""
    rows: np.ndarray
    """(entry,): the row of each entry."""

    def entry(self, column: np.ndarray, row: np.ndarray) -> np.ndarray:
        """Return the numbers of the entries at these places, none of them above the diagonal."""
        width = self.starts.size
        return np.searchsorted(self._columns() * width + self.rows, column * width + row)

    def updates(self) -> np.ndarray:
        """Return the entry that each pair of entries below a diagonal changes, column by column."""
        columns, entries = self._columns(), np.arange(self.rows.size)
        ends = np.append(self.starts[1:], self.rows.size)[columns]
        counts = np.where(self.rows == columns, 0, ends - entries)
        upper = np.repeat(entries, counts)
        lower = upper + np.arange(upper.size) - np.repeat(np.cumsum(counts) - counts, counts)
        return self.entry(self.rows[upper], self.rows[lower])

    def _columns(self) -> np.ndarray:
        return np.repeat(np.arange(self.starts.size), np.diff(self.starts, append=self.rows.size))


def plan(n: int, left: np.ndarray, right: np.ndarray, most: int) -> Elimination | None:
    """Choose the order in which to eliminate ``n`` effects, by minimum degree.

    The precision is not zero at each ``(left[k], right[k])``. Return None if the factorisation
    would take more than ``most`` updates.
    """
    ties: list[set[int]] = [set() for _ in range(n)]
    for a, b in zip(left.tolist(), right.tolist(), strict=True):
        ties[a].add(b)
        ties[b].add(a)
    queue = sorted((len(others), effect) for effect, others in enumerate(ties))
    columns: dict[int, int] = {}
    while queue:
        degree, effect = heapq.heappop(queue)
        if effect in columns or degree != len(ties[effect]):
            continue
        if (most := most - (degree + 1) * (degree + 2) // 2) < 0:
            return None
        columns[effect] = len(columns)
        for other in ties[effect]:
            ties[other] |= ties[effect]
            ties[other] -= {effect, other}
            heapq.heappush(queue, (len(ties[other]), other))
    starts, rows = [0], []
    for effect, column in columns.items():
        rows += [column, *sorted(columns[other] for other in ties[effect]), n]
        starts.append(len(rows))
    return Elimination(np.array(list(columns)), np.array(starts), np.array([*rows, n]))
