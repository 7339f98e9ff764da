"""Correct the divergence error for the dependence within Markov chains.

The Jensen-Shannon divergence among contiguous batches of a run is the paper's replicate identity
applied within it. We find the number of times, ``tau >= 1``, that independent draws would each have
to be repeated to give that divergence. The error is then Grassberger's for the counts over ``tau``.
Unlike a plain ratio to the divergence of shuffled draws, this allows for the batches of a sticky
chain being too short to fill their bins, and it needs no random numbers.
"""

import math
from functools import cache

import numpy as np
from scipy.special import gammaln, xlogy

from ..jit import cached
from .bins import Cells
from .counts import by_element, phi

_BATCHES = 8
_EXACT = 256


def pieces_per_chain(chains: int) -> int:
    return max(2, math.ceil(_BATCHES / chains))


def batch_divergence(counts: np.ndarray, cells: Cells) -> np.ndarray:
    """For each element, the Jensen-Shannon divergence among the rows of ``counts``."""
    by_cell, sizes = _by_cell(counts, cells.offsets[1], _k_log_k())
    n = max(sum(sizes.tolist()), 1)
    return (
        np.maximum(by_element(by_cell, cells) - xlogy(sizes, sizes).sum() + n * math.log(n), 0) / n
    )


@cache
def _k_log_k() -> np.ndarray:
    k = np.arange(4096.0)
    return xlogy(k, k)


@cached()
def _by_cell(counts: np.ndarray, width: int, table: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each cell's sum of ``k log k`` less that of its total, and each row's number of draws."""
    by_cell, sizes = np.empty(counts.shape[1]), np.zeros(len(counts), np.int64)
    for cell in range(by_cell.size):
        pooled, total = 0, 0.0
        for row in range(len(counts)):
            k = counts[row, cell]
            pooled += k
            sizes[row] += k * (cell < width)
            total += table[k] if k < table.size else k * math.log(k)
        by_cell[cell] = total - (
            table[pooled] if pooled < table.size else pooled * math.log(pooled)
        )
    return by_cell, sizes


def inflation(counts: np.ndarray, cells: Cells) -> np.ndarray:
    """For each element, its corrected error over the paper's."""
    divergence = batch_divergence(counts, cells)
    return _inflation(counts.sum(axis=0), cells.offsets, divergence, _null(len(counts)), _phi())


@cache
def _null(batches: int) -> np.ndarray:
    """What a bin of k independent draws adds on average to n times the batches' divergence."""
    k, x = np.ogrid[:_EXACT, :_EXACT]
    rest = np.maximum(k - x, 0)
    log_pmf = gammaln(k + 1) - gammaln(x + 1) - gammaln(rest + 1) - k * math.log(batches)
    pmf = np.where(x <= k, np.exp(log_pmf + rest * math.log(batches - 1)), 0)
    return batches * (pmf * xlogy(x, x * batches / np.maximum(k, 1))).sum(axis=1)


@cache
def _phi() -> np.ndarray:
    """A bin that holds less than one independent draw counts as holding one."""
    return phi(np.maximum(np.arange(float(_EXACT)), 1))


@cached()
def _total(table: np.ndarray, counts: np.ndarray, tau: float) -> float:
    """``tau * sum(f(counts / tau))``, for an f that is flat beyond the end of its table."""
    total, scale = 0.0, 1 / tau
    for count in counts:
        if count:
            k = min(count * scale, _EXACT - 1.001)
            whole = int(k)
            total += table[whole] + (k - whole) * (table[whole + 1] - table[whole])
    return tau * total


@cached()
def _inflation(
    counts: np.ndarray,
    offsets: np.ndarray,
    divergence: np.ndarray,
    null: np.ndarray,
    phi: np.ndarray,
) -> np.ndarray:
    result = np.ones(divergence.size)
    for e in range(divergence.size):
        own = counts[offsets[e] : offsets[e + 1]]
        observed = divergence[e] * own.sum() * (1 - 1e-9)
        # The batches' sizes are fixed, so the fullest bin's counts follow from the others'.
        free = own.copy()
        free[np.argmax(own)] = 0
        expected = _total(null, free, 1.0)
        if not observed > expected > 0:
            continue
        low, high = observed / expected, float(free.max())
        while high > low * 1.001:
            tau = math.sqrt(low * high)
            low, high = (tau, high) if _total(null, free, tau) < observed else (low, tau)
        result[e] = _total(phi, own, high) / _total(phi, own, 1.0)
    return result
