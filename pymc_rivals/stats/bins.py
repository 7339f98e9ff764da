"""Define the bins of a histogram, and put draws into them."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import accumulate
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..util.jit import cached, entry_point, kernel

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
    """The bin of each draw of some targets. Each element's bins are numbered from 0."""

    ids: np.ndarray
    """The numbers, as (chain, draw, element), with one target's draws after another's."""
    starts: np.ndarray
    """The first draw of each target, followed by the count of all draws."""
    widths: np.ndarray
    """The number of bins, as (target, element)."""


def flat(values: np.ndarray) -> np.ndarray:
    """Reshape draws to (chain, draw, element)."""
    return values.reshape(*values.shape[:2], math.prod(values.shape[2:]))


def marginal_cells(draws: Sequence[Sequence[np.ndarray]], bins: Sequence[Sequence[Bins]]) -> Cells:
    """Bin each element of each variable by itself.

    Where one target has ``edges`` for a variable, all must have the same.
    """
    starts, sizes = _starts(draws[0]), [math.prod(own[0].shape[2:]) for own in draws]
    ids = np.empty((len(draws[0][0]), starts[-1], sum(sizes)), np.int32)
    widths, at = np.empty((len(starts) - 1, ids.shape[2]), np.int64), 0
    for arrays, specs, size in zip(draws, bins, sizes, strict=True):
        if (edges := specs[0].edges) is not None:
            _on_edges(_side_by_side(arrays, starts, size), edges, ids, at)
            widths[:, at : at + size] = edges.size + 2
        else:
            arrays, grids = zip(*map(_with_grid, arrays, specs), strict=True)
            grid = np.array([g if len(g) == size else g[:1].repeat(size, axis=0) for g in grids])
            _on_grids(_side_by_side(arrays, starts, size), starts, grid, ids, at)
            widths[:, at : at + size] = grid[..., COUNT] + 3
        at += size
    return Cells(ids, starts, widths)


def joint_cells(targets: Sequence[tuple[Mapping[str, np.ndarray], Mapping[str, Bins]]]) -> Cells:
    """Bin all variables of a target together, as one element with a cell for each combination.

    The cells are numbered as they first occur, so later draws do not change their order.
    """
    ids, widths = [], []
    for draws, bins in targets:
        keys = joint_keys([draws[name] for name in bins], [*bins.values()]).T
        found, distinct = pd.factorize(keys.ravel())
        ids.append(found.reshape(keys.shape).T[..., None])
        widths.append([distinct.size])
    together = np.ascontiguousarray(np.concatenate(ids, axis=1), np.int32)
    return Cells(together, _starts(ids), np.array(widths))


def _starts(arrays: Sequence[np.ndarray]) -> np.ndarray:
    return np.array([0, *accumulate(x.shape[1] for x in arrays)])


def _side_by_side(arrays: Sequence[np.ndarray], starts: np.ndarray, size: int) -> np.ndarray:
    """Return the draws of all targets in turn, as contiguous doubles (chain, draw, element)."""
    if len(arrays) == 1:
        return np.ascontiguousarray(flat(arrays[0]), float)
    out = np.empty((len(arrays[0]), starts[-1], size))
    return np.concatenate([x.reshape(*x.shape[:2], size) for x in arrays], axis=1, out=out)


def labels(values: np.ndarray, bins: Bins) -> np.ndarray:
    """Number each draw's bin in a way that is the same in every run, as (chain, draw, element).

    NaN gets the number `_MISSING`.
    """
    values = flat(values)
    if bins.grid is None and bins.edges is None:
        return values.astype(np.int64)
    ids = marginal_cells([[values]], [[bins]]).ids
    return np.where(np.isnan(values), _MISSING, ids.astype(np.int64))


_MISSING = np.iinfo(np.int64).min


def joint_keys(draws: Sequence[np.ndarray], bins: Sequence[Bins]) -> np.ndarray:
    """Hash all the bins of each draw to 64 bits, as (chain, draw). NaN padding has no effect."""
    keys = np.zeros(draws[0].shape[:2], np.uint64)
    for variable, (values, spec) in enumerate(zip(draws, bins, strict=True)):
        _mix_in(keys, labels(values, spec), variable)
    return keys


def _with_grid(values: np.ndarray, bins: Bins) -> tuple[np.ndarray, np.ndarray]:
    """Return the values and their grid. Discrete ones are recoded, in order, as small integers."""
    if bins.grid is not None:
        return values, bins.grid
    values = flat(values).astype(np.int64, copy=False)
    if not values.size:
        return values, np.array([[0.0, 1.0, 1.0]])
    codes = values - values.min(axis=(0, 1))
    counts = codes.max(axis=(0, 1)) + 1
    for element in np.flatnonzero((counts > _DENSE_VALUES) | (codes.min(axis=(0, 1)) < 0)):
        found, distinct = pd.factorize(values[..., element].ravel(), sort=True)
        codes[..., element], counts[element] = found.reshape(values.shape[:2]), distinct.size
    return codes, np.stack(np.broadcast_arrays(-0.5, 1.0, counts), axis=1)


@entry_point
def _on_grids(
    values: np.ndarray, starts: np.ndarray, grids: np.ndarray, ids: np.ndarray, at: int
) -> None:
    """Bin ``values`` on ``grids`` of (target, element, 3), into the elements from ``at`` on."""
    for target in range(len(grids)):
        for chain in range(len(values)):
            for first in range(starts[target], starts[target + 1], _TILE):
                end = min(first + _TILE, starts[target + 1])
                x, out = values[chain, first:end], ids[chain, first:end]
                for e in range(x.shape[1]):
                    row = grids[target, e]
                    low, per_width, last = row[START], 1 / row[WIDTH], row[COUNT]
                    for draw in range(len(x)):
                        z = (x[draw, e] - low) * per_width
                        cell = last + 2 if math.isnan(z) else min(max(z, -1.0), last) + 1
                        out[draw, np.uint64(at + e)] = int(cell)


@cached(error_model="numpy", nogil=True)
def _on_edges(values: np.ndarray, edges: np.ndarray, ids: np.ndarray, at: int) -> None:
    last = edges.size - 1
    scale = last / (edges[last] - edges[0])
    for e in range(values.shape[2]):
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
                ids[chain, draw, at + e] = cell


@kernel
def _scramble(x: np.uint64) -> np.uint64:
    """Mix the bits of a 64-bit integer, by the finaliser of SplitMix64."""
    x = (x ^ (x >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    x = (x ^ (x >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return x ^ (x >> np.uint64(31))


@entry_point
def _mix_in(keys: np.ndarray, bins: np.ndarray, variable: int) -> None:
    for e in range(bins.shape[2]):
        salt = _scramble(np.uint64((variable << 32) + e + 1))
        for chain in range(bins.shape[0]):
            for draw in range(bins.shape[1]):
                if bins[chain, draw, e] != _MISSING:
                    keys[chain, draw] += _scramble(salt + np.uint64(bins[chain, draw, e]))
