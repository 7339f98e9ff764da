"""Sums of a function of the bin counts, kept up to date draw by draw."""

from collections.abc import Callable
from functools import cache, wraps

import numpy as np
from scipy.special import digamma, xlogy

from ..jit import brief
from .bins import Cells

OfCount = Callable[[np.ndarray], np.ndarray]
_TABLE = 1 << 15


def tabulated(function: OfCount) -> OfCount:
    """Decorate a function of counts to look small ones up in a table. A count of 0 gives 0."""
    table = cache(lambda: np.r_[0.0, function(np.arange(1.0, _TABLE))])

    @wraps(function)
    def lookup(counts: np.ndarray) -> np.ndarray:
        result = table().take(counts, mode="clip")
        if counts.max(initial=0) >= _TABLE:
            large = counts >= _TABLE
            result[large] = function(counts[large].astype(float))
        return result

    return lookup


def phi(k: np.ndarray) -> np.ndarray:
    """Grassberger's ``k (log k - digamma(k))``, by its series where the difference cancels."""
    series = 1 / 2 + 1 / (12 * k) - 1 / (120 * k**3) + 1 / (252 * k**5)
    return np.where(k < 64, k * (np.log(k) - digamma(k)), series)


phi_of_count = tabulated(phi)


@tabulated
def phi_gain(k: np.ndarray) -> np.ndarray:
    """``(k + 1) phi(k) - k phi(k + 1)``, which is ``k (k + 1) (1 / k - log(1 + 1 / k))``."""
    x = 1 / k
    series = 1 / 2 - x / 3 + x**2 / 4 - x**3 / 5 + x**4 / 6
    return (1 + x) * np.where(k < 1000, (x - np.log1p(x)) / x**2, series)


@tabulated
def k_log_k(k: np.ndarray) -> np.ndarray:
    return xlogy(k, k)


def occupied(counts: np.ndarray) -> np.ndarray:
    return (counts > 0).astype(float)


def by_element(values: np.ndarray, cells: Cells) -> np.ndarray:
    """Sum the last axis, which runs over the cells, within each element."""
    return np.add.reduceat(values, cells.offsets[:-1], axis=-1)


def running_total(cells: Cells, looks: np.ndarray, function: OfCount) -> np.ndarray:
    """Sum ``function`` over each element's bin counts at each look, as (look, element).

    ``looks`` are numbers of draws per chain. A draw changes one count from ``k - 1`` to ``k``, and
    so changes the sum by ``function(k) - function(k - 1)``.
    """
    ids = cells.ids
    counts = batch_counts(np.ascontiguousarray(ids[:, : looks[0]]), cells.offsets[-1], 1).sum(
        axis=0
    )
    arrivals = np.empty((len(ids), looks[-1] - looks[0], ids.shape[2]), np.int64)
    _arrive(ids, looks[0], counts.copy(), arrivals)
    changes = (function(arrivals) - function(arrivals - 1)).sum(axis=0)
    first = by_element(function(counts), cells)
    return np.cumsum(np.concatenate([first[None], changes]), axis=0)[looks - looks[0]]


def batch_counts(ids: np.ndarray, size: int, pieces: int) -> np.ndarray:
    """Count the draws in ``pieces`` contiguous batches of each chain, as (batch, cell)."""
    counts = np.zeros((len(ids) * pieces, size), np.int64)
    _count(ids.reshape(len(ids), ids[0].size), ids.shape[1], ids.shape[2], counts)
    return counts


@brief
def _count(ids: np.ndarray, n: int, width: int, counts: np.ndarray) -> None:
    pieces = len(counts) // len(ids)
    for chain in range(len(ids)):
        for piece in range(pieces):
            row = counts[chain * pieces + piece]
            for i in range(n * piece // pieces * width, n * (piece + 1) // pieces * width):
                row[np.uint32(ids[chain, np.uint64(i)])] += 1


@brief
def _arrive(ids: np.ndarray, first: int, counts: np.ndarray, arrivals: np.ndarray) -> None:
    """Record the count to which each draw after the ``first`` brings its cell, in ``arrivals``."""
    for draw in range(arrivals.shape[1]):
        for chain in range(ids.shape[0]):
            for e in range(ids.shape[2]):
                counts[ids[chain, first + draw, e]] += 1
                arrivals[chain, draw, e] = counts[ids[chain, first + draw, e]]
