"""Sums of a function of the bin counts, kept up to date draw by draw."""

from collections.abc import Callable
from functools import cache, wraps

import numpy as np
from scipy.special import digamma, xlogy

from ..util.jit import entry_point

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


def by_element(values: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    """Sum ``values`` over the cells of each element, which begin at ``offsets``.

    They are added strictly in order, so that no empty cell changes the rounding.
    """
    totals = np.empty(len(offsets) - 1)
    _add_up(values, offsets, totals)
    return totals


def running_total(
    cells: np.ndarray, widths: np.ndarray, looks: np.ndarray, function: OfCount
) -> np.ndarray:
    """Sum ``function`` over each element's bin counts at each look, as (look, element).

    ``cells`` is (chain, draw, element), and numbers the ``widths`` cells of each element in turn.
    ``looks`` are numbers of draws per chain. A draw changes one count from ``k - 1`` to ``k``, and
    so changes the sum by ``function(k) - function(k - 1)``.
    """
    offsets = np.concatenate([[0], widths.cumsum()])
    counts = np.bincount(cells[:, : looks[0]].ravel(), minlength=offsets[-1])
    arrivals = np.empty((len(cells), looks[-1] - looks[0], cells.shape[2]), np.int64)
    _arrive(np.ascontiguousarray(cells), looks[0], counts.copy(), arrivals)
    changes = (function(arrivals) - function(arrivals - 1)).sum(axis=0)
    first = by_element(function(counts), offsets)
    return np.cumsum(np.concatenate([first[None], changes]), axis=0)[looks - looks[0]]


def batch_counts(
    ids: np.ndarray, starts: np.ndarray, lengths: np.ndarray, offsets: np.ndarray, pieces: int
) -> tuple[np.ndarray, np.ndarray]:
    """Count the draws of some spans, in ``pieces`` contiguous batches of each chain.

    Each span has ``lengths`` draws from its place in ``starts``. ``offsets`` has the first cell
    of each of its elements. Return the counts as (batch, cell), and their sum over the batches.
    """
    counts = np.zeros((len(ids) * pieces + 1, offsets[-1]), np.int64)
    _count(ids, starts, lengths, offsets, counts)
    return counts[:-1], counts[-1]


@entry_point
def _add_up(values: np.ndarray, offsets: np.ndarray, totals: np.ndarray) -> None:
    for e in range(totals.size):
        total = 0.0
        for cell in range(offsets[e], offsets[e + 1]):
            total += values[np.uint64(cell)]
        totals[e] = total


@entry_point
def _count(
    ids: np.ndarray, starts: np.ndarray, lengths: np.ndarray, offsets: np.ndarray, out: np.ndarray
) -> None:
    chains, elements, batches = len(ids), ids.shape[2], len(out) - 1
    pieces = batches // chains
    for span in range(lengths.size):
        n, own = lengths[span], offsets[span * elements :]
        for batch in range(batches):
            piece, row, x = batch % pieces, out[batch], ids[batch // pieces, starts[span] :]
            for draw in range(n * piece // pieces, n * (piece + 1) // pieces):
                for e in range(elements):
                    row[np.uint64(own[e] + x[np.uint64(draw), e])] += 1
    for batch in range(batches):
        for cell in range(out.shape[1]):
            out[batches, cell] += out[batch, cell]


@entry_point
def _arrive(ids: np.ndarray, first: int, counts: np.ndarray, arrivals: np.ndarray) -> None:
    """Count the draws from ``first`` on, and record each cell's new count in ``arrivals``."""
    for draw in range(arrivals.shape[1]):
        for chain in range(ids.shape[0]):
            for e in range(ids.shape[2]):
                counts[ids[chain, first + draw, e]] += 1
                arrivals[chain, draw, e] = counts[ids[chain, first + draw, e]]
