"""Rank-normalised ESS and R-hat (Vehtari et al., 2021), as in ArviZ but many times quicker."""

import math
from collections.abc import Iterator, Sequence
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np
from scipy import fft
from scipy.special import ndtri

from ..util.batches import in_groups, portions
from ..util.jit import entry_point, kernel, reduction, subroutine
from .bins import flat

R_HAT, ESS_PER_CHAIN = 1.01, 100
TOO_DIVERGENT = 0.1
"""The share of divergent transitions beyond which draws cannot be trusted, however well mixed."""
_DIRECT_LAGS = 400
"""The lags whose autocovariances are computed directly. Beyond these, an FFT is quicker."""
_VALUES_AT_ONCE, _MOST_CACHED = 1 << 18, 1 << 15


class Diagnostics(NamedTuple):
    """The worst ESS and R-hat over all elements without a NaN. Constant ones have no R-hat."""

    ess_bulk: float
    ess_tail: float
    r_hat: float

    def shortfall(self, chains: int) -> float:
        """Estimate draws needed / draws made: at most 1 if converged, and NaN if unknown."""
        mixing = (self.r_hat - 1) / (R_HAT - 1) if self.r_hat > R_HAT else 0.0
        return max(self.ess_shortfall(chains), mixing)

    def ess_shortfall(self, chains: int) -> float:
        """Estimate draws needed / draws made from the ESS alone, which is steadier than R-hat."""
        ess = min(self.ess_bulk, self.ess_tail)
        return ESS_PER_CHAIN * chains / ess if ess else math.inf


def diagnose(draws: list[np.ndarray], tail: float = 0.05) -> Diagnostics:
    """Return the worst ESS and R-hat of some (chain, draw, ...) arrays.

    ``tail`` is the probability in each tail, for the tail ESS.
    """
    return diagnose_all([draws], tail)[0]


def diagnose_all(targets: Sequence[list[np.ndarray]], tail: float) -> list[Diagnostics]:
    """Diagnose the arrays of many targets. Those of equal lengths are taken together."""
    return in_groups(
        targets, lambda draws: draws[0].shape[:2] if draws else (), partial(_diagnose_alike, tail)
    )


def _diagnose_alike(tail: float, targets: Sequence[list[np.ndarray]]) -> list[Diagnostics]:
    found = [np.empty((0, 3))]
    for values in in_batches([x for draws in targets for x in draws]):
        order = np.argsort(values.reshape(len(values), -1), axis=1)
        found.append(diagnose_each(values, order, tail))
    counts = [sum(math.prod(x.shape[2:]) for x in draws if x.size) for draws in targets]
    owners, table = np.repeat(np.arange(len(targets)), counts), np.concatenate(found)
    worst = np.full((3, len(targets)), np.nan)
    for row, function, column in zip(worst, (np.fmin, np.fmin, np.fmax), table.T, strict=True):
        function.at(row, owners, column)
    return [*map(Diagnostics, *worst)]


def in_batches(draws: list[np.ndarray]) -> Iterator[np.ndarray]:
    """Yield the elements of all the arrays in order, in batches of (element, chain, draw)."""
    columns = [flat(x).transpose(2, 0, 1) for x in draws if x.size]
    step = max(_VALUES_AT_ONCE // columns[0][0].size, 1) if columns else 1
    parts = (x[first : first + step] for x in columns for first in range(0, len(x), step))
    for some in portions(parts, len, step):
        yield np.concatenate(some, out=np.empty((sum(map(len, some)), *some[0].shape[1:])))


def diagnose_each(values: np.ndarray, order: np.ndarray, tail: float) -> np.ndarray:
    """Return the bulk ESS, tail ESS and R-hat of (element, chain, draw) values, as (element, 3).

    ``order`` is the argsort of each element's pooled draws.
    """
    (chains, n), result = values.shape[1:], np.full((len(values), 3), np.nan)
    if n < 4:
        return result
    pooled, size = values.reshape(len(values), chains * n), 2 * chains * (n // 2)
    scores = (_few_normal_scores if size <= _MOST_CACHED else _normal_scores)(size)
    series = np.empty((4, 2 * chains, n // 2))
    work = _Buffers(
        series, series.reshape(4, size), np.empty((2, size)), np.empty((3, chains * n), np.int32)
    )
    _diagnose(pooled, order, scores, tail, work, result)
    for e in np.flatnonzero((result[:, :2] < 0).any(axis=1)):
        _series_of(pooled[e], order[e], scores, tail, work)
        bulk, low, high = (_ess_by_fft(x) for x in series[:3])
        result[e, :2] = bulk, min(low, high)
    if chains == 1:
        result[:, 2] = math.nan
    return result


def mean_ess(values: np.ndarray) -> np.ndarray:
    """Return the ESS of each element's mean, from (chain, draw, ...) values."""
    values = np.moveaxis(flat(values), 2, 0)
    half = values.shape[2] // 2
    if half < 2:
        return np.full(len(values), float(values.shape[1] * values.shape[2]))
    split = np.concatenate([values[..., :half], values[..., -half:]], axis=1, dtype=float)
    split = np.ascontiguousarray(split - split[:, :1, :1])  # so that a constant has no variance
    return np.array([e if (e := _ess_of(x.copy(), _NONE)) >= 0 else _ess_by_fft(x) for x in split])


_NONE = np.empty(0)


class _Buffers(NamedTuple):
    """Work arrays for the kernels, which would take far longer to compile if they allocated."""

    series: np.ndarray
    """The normal scores, two tail indicators and folded scores, as (4, split chain, draw)."""
    pooled: np.ndarray
    """A view of ``series`` with the chains pooled."""
    values: np.ndarray
    places: np.ndarray


def _normal_scores(size: int) -> np.ndarray:
    """Return Blom's normal score of the ranks 1, 1.5, 2, ..., ``size``."""
    lower = ndtri((np.arange(2, size + 2) / 2 - 3 / 8) / (size + 1 / 4))
    return np.r_[lower, -lower[-2::-1]]


_few_normal_scores = lru_cache(maxsize=16)(_normal_scores)


def _ess_by_fft(x: np.ndarray) -> float:
    n = x.shape[1]
    size = fft.next_fast_len(2 * n, real=True)
    power = np.abs(fft.rfft(x - x.mean(axis=1, keepdims=True), size)) ** 2
    return _ess_of(x.copy(), fft.irfft(power.mean(axis=0), size)[:n] / n)


@reduction
def _autocovariance(centred: np.ndarray, lag: int, known: np.ndarray) -> float:
    if known.size:
        return known[lag]
    total = 0.0
    for c in range(len(centred)):
        row, later = centred[c], centred[c, lag:]
        for i in range(later.size):
            total += row[i] * later[i]
    return total / centred.size


@reduction
def _centre(x: np.ndarray) -> float:
    """Subtract each chain's mean in place, and return the variance of the means."""
    grand = squares = 0.0
    for c in range(len(x)):
        mean = 0.0
        for i in range(x.shape[1]):
            mean += x[c, i]
        mean /= x.shape[1]
        for i in range(x.shape[1]):
            x[c, i] -= mean
        squares += (mean - grand) ** 2 * c / (c + 1)
        grand += (mean - grand) / (c + 1)
    return squares / (len(x) - 1)


@entry_point
def _ess_of(x: np.ndarray, known: np.ndarray) -> float:
    """Return the ESS of (chain, draw) values, which are overwritten."""
    return _ess(x, _centre(x), known)


@subroutine
def _ess(centred: np.ndarray, between: float, known: np.ndarray) -> float:
    """Return the ESS by Geyer's initial monotone sequence, or -1 if it needs an FFT.

    ``known`` holds the autocovariances from that FFT, or is empty.
    """
    n, size = centred.shape[1], centred.size
    variance = _autocovariance(centred, 0, known)
    within, pooled = variance * n / (n - 1), variance + between
    if not pooled > 0:
        return float(size)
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
    return size / max(2 * total - 1 + last, 1 / math.log10(size))


@kernel
def _r_hat(centred: np.ndarray, between: float, none: np.ndarray) -> float:
    n = centred.shape[1]
    within = _autocovariance(centred, 0, none) * n / (n - 1)
    return math.sqrt(between / within + (n - 1) / n)


@kernel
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


@kernel
def _quantile(values: np.ndarray, order: np.ndarray, p: float) -> float:
    at = p * (order.size - 1)
    low, high = values[order[int(at)]], values[order[min(int(at) + 1, order.size - 1)]]
    return low + (at - int(at)) * (high - low) if math.isfinite(high - low) else low


@kernel
def _fill_series(
    values: np.ndarray, order: np.ndarray, scores: np.ndarray, tail: float, work: _Buffers
) -> None:
    chains, half = work.series.shape[1] // 2, work.series.shape[2]
    n, series, size = values.size // chains, work.pooled, work.pooled.shape[1]
    place_of, places, folded_places = work.places[0], work.places[1], work.places[2]
    ordered, folded, at = work.values[0], work.values[1], 0
    for c in range(chains):
        place_of[c * n + half] = -1  # the middle draw of an odd chain is in neither half
        for i in range(half):
            place_of[c * n + i] = 2 * c * half + i
            place_of[c * n + n - half + i] = (2 * c + 1) * half + i
    for i in order:
        if place_of[i] >= 0:
            ordered[at], places[at] = values[i], place_of[i]
            at += 1
    _score_ranks(ordered, places, scores, series[0])
    low, high = _quantile(values, order, tail), _quantile(values, order, 1 - tail)
    for i in range(size):
        series[1, places[i]], series[2, places[i]] = ordered[i] <= low, ordered[i] <= high
    # Distances from the median come in order by merging outwards from it.
    median = (ordered[size // 2 - 1] + ordered[size // 2]) / 2
    left, right = size // 2 - 1, size // 2
    for i in range(size):
        leftwards = right == size or (
            left >= 0 and median - ordered[left] <= ordered[right] - median
        )
        at = left if leftwards else right
        folded[i], folded_places[i] = abs(ordered[at] - median), places[at]
        left, right = left - leftwards, right + (not leftwards)
    _score_ranks(folded, folded_places, scores, series[3])


@entry_point
def _series_of(
    values: np.ndarray, order: np.ndarray, scores: np.ndarray, tail: float, work: _Buffers
) -> None:
    _fill_series(values, order, scores, tail, work)


@entry_point
def _diagnose(
    values: np.ndarray,
    order: np.ndarray,
    scores: np.ndarray,
    tail: float,
    work: _Buffers,
    result: np.ndarray,
) -> None:
    """Fill in ``result`` as `diagnose_each` returns it. The caller sets it to NaN first."""
    none = scores[:0]
    for e in range(len(values)):
        smallest, largest = values[e, order[e, 0]], values[e, order[e, -1]]
        if smallest == largest:
            result[e, 0] = result[e, 1] = work.pooled.shape[1]
        elif not math.isnan(largest):
            _fill_series(values[e], order[e], scores, tail, work)
            for k in range(4):
                x = work.series[k]
                between = _centre(x)
                if k < 3:
                    ess = _ess(x, between, none)
                    result[e, min(k, 1)] = ess if k < 2 else min(ess, result[e, 1])
                if k == 0 or k == 3:
                    r_hat = _r_hat(x, between, none)
                    if r_hat > result[e, 2] or math.isnan(result[e, 2]):
                        result[e, 2] = r_hat
