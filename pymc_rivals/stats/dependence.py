"""Correct the divergence error for the autocorrelation of Markov chains.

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

from ..util.jit import entry_point, kernel
from .counts import phi

_BATCHES = 8
_EXACT = 256


def pieces_per_chain(chains: int) -> int:
    return max(2, math.ceil(_BATCHES / chains))


def batch_divergence(counts: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    """Return each element's Jensen-Shannon divergence among ``counts`` of (batch, cell).

    Its cells begin at its place in ``offsets``.
    """
    result = np.empty(len(offsets) - 1)
    _diverge(counts, offsets, _table_of_k_log_k(), result)
    return result


@cache
def _table_of_k_log_k() -> np.ndarray:
    k = np.arange(4096.0)
    return xlogy(k, k)


@kernel
def _k_log_k(table: np.ndarray, k: int) -> float:
    return table[np.uint64(k)] if k < table.size else k * math.log(k)


@entry_point
def _diverge(
    counts: np.ndarray, offsets: np.ndarray, table: np.ndarray, result: np.ndarray
) -> None:
    for e in range(result.size):
        total, n = 0.0, 0
        for cell in range(offsets[e], offsets[e + 1]):
            pooled, own = 0, 0.0
            for batch in range(len(counts)):
                pooled += counts[batch, cell]
                own += _k_log_k(table, counts[batch, cell])
            total += own - _k_log_k(table, pooled)
        for batch in range(len(counts)):
            size = 0
            for cell in range(offsets[e], offsets[e + 1]):
                size += counts[batch, cell]
            total, n = total - _k_log_k(table, size), n + size
        result[e] = max(total + _k_log_k(table, n), 0.0) / max(n, 1)


def inflation(counts: np.ndarray, pooled: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    """Return each element's corrected error over the paper's, from ``counts`` of (batch, cell).

    ``pooled`` is their sum over the batches.
    """
    result = batch_divergence(counts, offsets)
    _inflate(pooled, offsets, result, _null(len(counts)), _phi())
    return result


@cache
def _null(batches: int) -> np.ndarray:
    """Tabulate ``g(k)``, what a bin of k independent draws adds on average to n * divergence."""
    k, x = np.ogrid[:_EXACT, :_EXACT]
    rest = np.maximum(k - x, 0)
    log_pmf = gammaln(k + 1) - gammaln(x + 1) - gammaln(rest + 1) - k * math.log(batches)
    pmf = np.where(x <= k, np.exp(log_pmf + rest * math.log(batches - 1)), 0)
    return batches * (pmf * xlogy(x, x * batches / np.maximum(k, 1))).sum(axis=1)


@cache
def _phi() -> np.ndarray:
    """Tabulate ``phi(max(k, 1))``: a bin with less than one independent draw counts as one."""
    return phi(np.maximum(np.arange(float(_EXACT)), 1))


@kernel
def _total(table: np.ndarray, counts: np.ndarray, left_out: int, tau: float) -> float:
    """``tau * sum(f(counts / tau))``, for an f that is flat beyond the end of its table."""
    total, scale = 0.0, 1 / tau
    for i in range(counts.size):
        if counts[i] and i != left_out:
            k = min(counts[i] * scale, _EXACT - 1.001)
            whole = int(k)
            total += table[whole] + (k - whole) * (table[whole + 1] - table[whole])
    return tau * total


@entry_point
def _inflate(
    counts: np.ndarray, offsets: np.ndarray, result: np.ndarray, null: np.ndarray, phi: np.ndarray
) -> None:
    """Replace each element's divergence in ``result`` by its inflation, bisecting for ``tau``."""
    for e in range(result.size):
        own = counts[offsets[e] : offsets[e + 1]]
        # The batches' sizes are fixed, so the fullest bin's counts follow from the others'.
        n, fullest, second = own[0], 0, 0
        for i in range(1, own.size):
            n, second = n + own[i], max(second, min(own[i], own[fullest]))
            fullest = i if own[i] > own[fullest] else fullest
        observed, expected = result[e] * n * (1 - 1e-9), _total(null, own, fullest, 1.0)
        result[e] = 1
        if not observed > expected > 0:
            continue
        low, high = observed / expected, float(second)
        while high > low * 1.001:
            tau = math.sqrt(low * high)
            low, high = (tau, high) if _total(null, own, fullest, tau) < observed else (low, tau)
        result[e] = _total(phi, own, own.size, high) / _total(phi, own, own.size, 1.0)
