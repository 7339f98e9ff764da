"""Rank-normalised ESS and R-hat (Vehtari et al., 2021), as in ArviZ but many times quicker."""

import math
from collections.abc import Iterator
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import fft
from scipy.special import ndtri

from ..jit import cached
from .bins import flat

R_HAT, ESS_PER_CHAIN = 1.01, 100
TOO_DIVERGENT = 0.1
"""The share of divergent transitions beyond which draws cannot be trusted, however well mixed."""
_DIRECT_LAGS = 400
"""Geyer's sum mostly ends within a few lags. Beyond these, an FFT is quicker."""
_VALUES_AT_ONCE = 1 << 20


class Diagnostics(NamedTuple):
    """The worst over all elements. Those with a NaN are left out. Constant ones have no R-hat."""

    ess_bulk: float
    ess_tail: float
    r_hat: float

    def shortfall(self, chains: int) -> float:
        """About how many times its draws it needs. At most 1 if converged, and NaN if unknown."""
        ess = min(self.ess_bulk, self.ess_tail)
        mixing = (self.r_hat - 1) / (R_HAT - 1) if self.r_hat > R_HAT else 0.0
        return max(ESS_PER_CHAIN * chains / ess if ess else math.inf, mixing)


def diagnose(draws: list[np.ndarray], tail: float = 0.05) -> Diagnostics:
    found = [np.full((1, 3), np.nan)]
    for values in in_batches(draws):
        order = np.argsort(values.reshape(len(values), -1), axis=1)
        found.append(diagnose_each(values, order, tail))
    table = np.concatenate(found)
    bulk, tails = np.fmin.reduce(table[:, :2])
    return Diagnostics(bulk, tails, np.fmax.reduce(table[:, 2]))


def in_batches(draws: list[np.ndarray]) -> Iterator[np.ndarray]:
    """The elements of all the arrays in order, some at a time, by element, chain and draw."""
    columns = [flat(x) for x in draws if x.size]
    if columns and sum(column.size for column in columns) <= _VALUES_AT_ONCE:
        columns = [np.concatenate(columns, axis=2, dtype=float)]
    for column in columns:
        step = max(_VALUES_AT_ONCE // math.prod(column.shape[:2]), 1)
        for first in range(0, column.shape[2], step):
            yield np.ascontiguousarray(np.moveaxis(column[..., first : first + step], 2, 0), float)


def diagnose_each(values: np.ndarray, order: np.ndarray, tail: float) -> np.ndarray:
    """A row of `Diagnostics` for each element of a batch, whose pooled draws ``order`` sorts."""
    chains, n = values.shape[1:]
    if n < 4:
        return np.full((len(values), 3), np.nan)
    scores = _normal_scores(2 * chains * (n // 2))
    result = _diagnose(values, order, scores, tail)
    for e in np.flatnonzero((result[:, :2] < 0).any(axis=1)):
        series = _series(values[e], order[e], scores, tail)
        bulk, low, high = (_ess_by_fft(x) for x in series[:3])
        result[e, :2] = bulk, min(low, high)
    if chains == 1:
        result[:, 2] = math.nan
    return result


def mean_ess(values: np.ndarray) -> np.ndarray:
    """For each element, the effective sample size of its mean."""
    values = np.moveaxis(flat(values), 2, 0)
    half = values.shape[2] // 2
    if half < 2:
        return np.full(len(values), float(values.shape[1] * values.shape[2]))
    split = np.concatenate([values[..., :half], values[..., -half:]], axis=1, dtype=float)
    split = np.ascontiguousarray(split - split[:, :1, :1])  # so that a constant has no variance
    return np.array([ess if (ess := _ess(x, _NONE)) >= 0 else _ess_by_fft(x) for x in split])


_NONE = np.empty(0)


@lru_cache(maxsize=16)
def _normal_scores(size: int) -> np.ndarray:
    """Blom's score of each whole and half rank, from 1 on."""
    lower = ndtri((np.arange(2, size + 2) / 2 - 3 / 8) / (size + 1 / 4))
    return np.r_[lower, -lower[-2::-1]]


def _ess_by_fft(x: np.ndarray) -> float:
    n = x.shape[1]
    size = fft.next_fast_len(2 * n, real=True)
    power = np.abs(fft.rfft(x - x.mean(axis=1, keepdims=True), size)) ** 2
    return _ess(x, fft.irfft(power.mean(axis=0), size)[:n] / n)


@cached(nogil=True, fastmath={"reassoc"})
def _autocovariance(centred: np.ndarray, lag: int, known: np.ndarray) -> float:
    if known.size:
        return known[lag]
    total = 0.0
    for c in range(len(centred)):
        row, later = centred[c], centred[c, lag:]
        for i in range(later.size):
            total += row[i] * later[i]
    return total / centred.size


@cached(nogil=True, error_model="numpy", fastmath={"reassoc"})
def _centre(x: np.ndarray) -> tuple[np.ndarray, float]:
    """Each chain less its mean, and the variance of the means."""
    centred, means = np.empty_like(x), np.zeros(len(x))
    for c in range(len(x)):
        total = 0.0
        for i in range(x.shape[1]):
            total += x[c, i]
        means[c] = total / x.shape[1]
        for i in range(x.shape[1]):
            centred[c, i] = x[c, i] - means[c]
    return centred, means.var() * len(x) / (len(x) - 1)


@cached(nogil=True, error_model="numpy")
def _ess(x: np.ndarray, known: np.ndarray) -> float:
    """By Geyer's initial monotone sequence. Negative if it needs autocovariances to be given."""
    n = x.shape[1]
    centred, between = _centre(x)
    variance = _autocovariance(centred, 0, known)
    within, pooled = variance * n / (n - 1), variance + between
    if not pooled > 0:
        return float(x.size)
    even, odd = 1.0, 1 - (within - _autocovariance(centred, 1, known)) / pooled
    total, smallest, lag = 0.0, math.inf, 1
    while lag < n - 3 and even + odd > 0:
        if lag > _DIRECT_LAGS and not known.size:
            return -1.0
        smallest = min(smallest, even + odd)
        total += smallest
        even = 1 - (within - _autocovariance(centred, lag + 1, known)) / pooled
        odd = 1 - (within - _autocovariance(centred, lag + 2, known)) / pooled
        lag += 2
    last = even if even > 0 or even + odd >= 0 else 0.0
    return x.size / max(2 * total - 1 + last, 1 / math.log10(x.size))


@cached(nogil=True, error_model="numpy")
def _r_hat(x: np.ndarray) -> float:
    n = x.shape[1]
    centred, between = _centre(x)
    within = _autocovariance(centred, 0, np.empty(0)) * n / (n - 1)
    return math.sqrt(between / within + (n - 1) / n)


@cached(nogil=True)
def _score_ranks(
    ordered: np.ndarray, places: np.ndarray, scores: np.ndarray, out: np.ndarray
) -> None:
    first = 0
    while first < ordered.size:
        last = first
        while last + 1 < ordered.size and ordered[last + 1] == ordered[first]:
            last += 1
        for i in range(first, last + 1):
            out[places[i]] = scores[first + last]
        first = last + 1


@cached(nogil=True)
def _quantile(values: np.ndarray, order: np.ndarray, p: float) -> float:
    at = p * (order.size - 1)
    low, high = values[order[int(at)]], values[order[min(int(at) + 1, order.size - 1)]]
    return low + (at - int(at)) * (high - low) if np.isfinite(high - low) else low


@cached(nogil=True)
def _series(x: np.ndarray, order: np.ndarray, scores: np.ndarray, tail: float) -> np.ndarray:
    """On split chains: the normal scores, the two tail indicators, and the folded scores."""
    chains, n = x.shape
    values, half = x.ravel(), n // 2
    size = 2 * chains * half
    place_of = np.full(values.size, -1)  # the middle draw of an odd chain is in neither half
    for c in range(chains):
        for i in range(half):
            place_of[c * n + i] = 2 * c * half + i
            place_of[c * n + n - half + i] = (2 * c + 1) * half + i
    ordered, places, at = np.empty(size), np.empty(size, np.int64), 0
    for i in order:
        if place_of[i] >= 0:
            ordered[at], places[at] = values[i], place_of[i]
            at += 1
    series = np.empty((4, size))
    _score_ranks(ordered, places, scores, series[0])
    low, high = _quantile(values, order, tail), _quantile(values, order, 1 - tail)
    for i in range(size):
        series[1, places[i]], series[2, places[i]] = ordered[i] <= low, ordered[i] <= high
    # Distances from the median come in order by merging outwards from it.
    median = (ordered[size // 2 - 1] + ordered[size // 2]) / 2
    folded, folded_places = np.empty(size), np.empty(size, np.int64)
    left, right = size // 2 - 1, size // 2
    for i in range(size):
        leftwards = right == size or (
            left >= 0 and median - ordered[left] <= ordered[right] - median
        )
        at = left if leftwards else right
        folded[i], folded_places[i] = abs(ordered[at] - median), places[at]
        left, right = left - leftwards, right + (not leftwards)
    _score_ranks(folded, folded_places, scores, series[3])
    return series.reshape(4, 2 * chains, half)


@cached(nogil=True)
def _diagnose(values: np.ndarray, order: np.ndarray, scores: np.ndarray, tail: float) -> np.ndarray:
    result = np.full((len(values), 3), np.nan)
    none = np.empty(0)
    for e in range(len(values)):
        x = values[e].ravel()
        smallest, largest = x[order[e, 0]], x[order[e, -1]]
        if smallest == largest:
            result[e, :2] = (scores.size + 1) // 2
        elif not math.isnan(largest):
            series = _series(values[e], order[e], scores, tail)
            result[e, 0] = _ess(series[0], none)
            result[e, 1] = min(_ess(series[1], none), _ess(series[2], none))
            result[e, 2] = np.fmax(_r_hat(series[0]), _r_hat(series[3]))
    return result
