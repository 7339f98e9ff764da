"""Define the bins of a histogram, and put draws into them."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..jit import brief, cached, kernel

START, WIDTH, COUNT = range(3)
_DENSE_VALUES = 4096
_TILE = 64
"""The number of draws that are binned at a time, few enough to stay in the CPU's cache."""


@dataclass(frozen=True, eq=False)
class Bins:
    """The bins of one variable, closed on the left, with one more for each tail and for NaN.

    They are a regular ``grid`` for each element, or the same ``edges`` for all. With neither, each
    distinct value has a bin.
    """

    grid: np.ndarray | None = None
    """The start, width and count of the bins, as (element, 3). One row may serve all elements."""
    edges: np.ndarray | None = None

    def edges_of(self, element: int) -> np.ndarray | None:
        if self.grid is None:
            return self.edges
        start, width, count = self.grid[element % len(self.grid)]
        return start + width * np.arange(int(count) + 1)


class Cells(NamedTuple):
    """The bin of each draw, numbered so that no two elements share a number."""

    ids: np.ndarray
    """The numbers, as (chain, draw, element)."""
    offsets: np.ndarray
    """The first number of each element, followed by the count of all numbers."""


def flat(values: np.ndarray) -> np.ndarray:
    """Reshape draws to (chain, draw, element)."""
    return values.reshape(*values.shape[:2], math.prod(values.shape[2:]))


def marginal_cells(draws: Sequence[np.ndarray], bins: Sequence[Bins]) -> Cells:
    """Bin each element of each variable by itself."""
    columns = [flat(values) for values in draws]
    ids = np.empty((*columns[0].shape[:2], sum(c.shape[2] for c in columns)), np.int32)
    offsets = np.zeros(ids.shape[2] + 1, np.int64)
    at = 0
    for values, spec in zip(columns, bins, strict=True):
        if spec.grid is None and spec.edges is None:
            values, spec = _as_grid(values)
        values = np.ascontiguousarray(values, float)
        if spec.edges is not None:
            _on_edges(values, spec.edges, ids, offsets, at)
        else:
            _on_grid(values, spec.grid, ids, offsets, at)
        at += values.shape[2]
    return Cells(ids, offsets)


def joint_cells(draws: Sequence[np.ndarray], bins: Sequence[Bins]) -> Cells:
    """Bin all variables together, as one element with a cell for each combination that occurs."""
    keys = joint_keys(draws, bins)
    ids, distinct = pd.factorize(keys.ravel())
    return Cells(ids.astype(np.int32).reshape(*keys.shape, 1), np.array([0, distinct.size]))


def labels(values: np.ndarray, bins: Bins) -> np.ndarray:
    """Number each draw's bin as any run would, as (chain, draw, element). NaN is `_MISSING`."""
    values = flat(values)
    if bins.grid is None and bins.edges is None:
        return values.astype(np.int64)
    cells = marginal_cells([values], [bins])
    return np.where(np.isnan(values), _MISSING, cells.ids - cells.offsets[:-1])


_MISSING = np.iinfo(np.int64).min


def joint_keys(draws: Sequence[np.ndarray], bins: Sequence[Bins]) -> np.ndarray:
    """Hash all the bins of each draw to 64 bits, as (chain, draw). NaN padding has no effect."""
    keys = np.zeros(draws[0].shape[:2], np.uint64)
    for variable, (values, spec) in enumerate(zip(draws, bins, strict=True)):
        _mix_in(keys, labels(values, spec), variable)
    return keys


def _as_grid(values: np.ndarray) -> tuple[np.ndarray, Bins]:
    """Recode discrete values as small integers, and return them with a grid of unit bins."""
    values = values.astype(np.int64, copy=False)
    if not values.size:
        return values, Bins(grid=np.array([[0.0, 1.0, 1.0]]))
    codes = values - values.min(axis=(0, 1))
    counts = codes.max(axis=(0, 1)) + 1
    for element in np.flatnonzero((counts > _DENSE_VALUES) | (codes.min(axis=(0, 1)) < 0)):
        found, distinct = pd.factorize(values[..., element].ravel())
        codes[..., element], counts[element] = found.reshape(values.shape[:2]), distinct.size
    return codes, Bins(grid=np.stack(np.broadcast_arrays(-0.5, 1.0, counts), axis=1))


@brief
def _on_grid(
    values: np.ndarray, grid: np.ndarray, ids: np.ndarray, offsets: np.ndarray, at: int
) -> None:
    chains, n, size = values.shape
    for e in range(size):
        offsets[at + e + 1] = offsets[at + e] + int(grid[e % len(grid), COUNT]) + 3
    for chain in range(chains):
        for first in range(0, n, _TILE):
            x, out = values[chain, first : first + _TILE], ids[chain, first : first + _TILE]
            for e in range(size):
                row, offset = grid[e if e < len(grid) else 0], offsets[at + e]
                low, per_width, last = row[START], 1 / row[WIDTH], row[COUNT]
                for draw in range(len(x)):
                    z = (x[draw, e] - low) * per_width
                    cell = last + 2 if math.isnan(z) else min(max(z, -1.0), last) + 1
                    out[draw, np.uint64(at + e)] = offset + int(cell)


@cached(error_model="numpy")
def _on_edges(
    values: np.ndarray, edges: np.ndarray, ids: np.ndarray, offsets: np.ndarray, at: int
) -> None:
    last = edges.size - 1
    scale = last / (edges[last] - edges[0])
    for e in range(values.shape[2]):
        offsets[at + e + 1] = offsets[at + e] + edges.size + 2
        for chain in range(values.shape[0]):
            for draw in range(values.shape[1]):
                x = values[chain, draw, e]
                guess = (x - edges[0]) * scale  # right at once where the edges are evenly spaced
                if math.isnan(x):
                    cell = edges.size + 1
                elif 0 <= guess < last and edges[int(guess)] <= x < edges[int(guess) + 1]:
                    cell = int(guess) + 1
                else:
                    cell = np.searchsorted(edges, x, side="right")
                ids[chain, draw, at + e] = offsets[at + e] + cell


@kernel
def _scramble(x: np.uint64) -> np.uint64:
    """The finaliser of SplitMix64."""
    x = (x ^ (x >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    x = (x ^ (x >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return x ^ (x >> np.uint64(31))


@brief
def _mix_in(keys: np.ndarray, bins: np.ndarray, variable: int) -> None:
    for e in range(bins.shape[2]):
        salt = _scramble(np.uint64((variable << 32) + e + 1))
        for chain in range(bins.shape[0]):
            for draw in range(bins.shape[1]):
                if bins[chain, draw, e] != _MISSING:
                    keys[chain, draw] += _scramble(salt + np.uint64(bins[chain, draw, e]))
