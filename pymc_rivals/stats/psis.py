"""Leave-one-out densities by Pareto smoothed importance sampling, for many observations at once.

The method is that of Vehtari et al. (2024), "Pareto smoothed importance sampling", with the fit of
Zhang and Stephens (2009). arviz-stats gives the same numbers, but takes one observation at a time
in Python. With it, `Fit.loo` takes eight times as long on small regressions, which is longer than
sampling them.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

_FEWEST, _PRIOR_WEIGHT, _PRIOR_SHAPE = 5, 10, 0.5
_VALUES_AT_ONCE = 1 << 17
_ROUNDING = 1e-8
"""Log weights that differ by less than this count as equal."""


class Pointwise(NamedTuple):
    elpd: np.ndarray
    fitted: np.ndarray
    """The log density of each observation under the posterior that has seen it."""
    pareto_k: np.ndarray


def leave_one_out(log_likelihood: np.ndarray, efficiency: float, arviz_0: bool) -> Pointwise:
    """Compute PSIS-LOO from a (draw, observation) array. ``efficiency`` is the ESS per draw.

    ArviZ 0.x rounds the length of the tail up, and leaves values that tie with the cut-off out of
    the tail. ``arviz_0`` does the same.
    """
    draws, size = log_likelihood.shape
    length = 3 * math.sqrt(draws / efficiency)
    if arviz_0:
        length = math.ceil(min(draws / 5, length))
    else:
        length = int(length if draws * efficiency > 225 else draws / 5)
    found, step = np.empty((3, size)), max(_VALUES_AT_ONCE // draws, 1)
    with np.errstate(all="ignore"):
        for first in range(0, size, step):
            part = np.array(log_likelihood[:, first : first + step].T, float, order="C")
            found[:, first : first + step] = _batch(part, min(length, draws - 1), arviz_0)
    return Pointwise(*found)


def _batch(values: np.ndarray, length: int, arviz_0: bool) -> list[np.ndarray]:
    """Return the fields of `Pointwise` for (observation, draw) values and a tail's ``length``."""
    draws = values.shape[1]
    values.partition(length, axis=1)
    lowest = np.sort(values[:, : length + 1], axis=1)
    least, most = lowest[:, 0], values.max(axis=1)
    log_tail = least[:, None] - lowest[:, ::-1]
    fitted = most + np.log(np.exp(values - most[:, None]).mean(axis=1))
    body = np.exp(least[:, None] - values[:, length + 1 :]).sum(axis=1)
    log_cut, lengths = log_tail[:, 0], np.full(len(values), length)
    if arviz_0:
        log_cut = np.maximum(log_cut, math.log(np.finfo(float).tiny))
        lengths = (log_tail > log_cut[:, None]).sum(axis=1)
    smoothed, shape = log_tail.copy(), np.full(len(values), np.inf)
    for n in np.unique(lengths[lengths >= _FEWEST]):
        rows = np.flatnonzero(lengths == n)
        cut = np.exp(log_cut[rows, None])
        excess = np.exp(log_tail[rows, -n:]) - cut
        k, sigma = _fit(excess)
        if not arviz_0:
            k[np.isnan(k)] = np.inf
            k[excess[:, _quartile(n)] <= excess[:, 0]] = np.nan
        shape[rows] = k
        survival = np.log1p(-np.arange(0.5, n) / n)
        quantiles = np.log(cut + (sigma / k)[:, None] * np.expm1(-k[:, None] * survival))
        smoothed[rows[np.isfinite(k)], -n:] = np.minimum(quantiles, 0)[np.isfinite(k)]
    # Outside the tail, each weight times its density is the same, and need not be summed.
    weighted = np.logaddexp(
        np.log(draws - length - 1), np.logaddexp.reduce(smoothed - log_tail, axis=1)
    )
    return [least + weighted - np.log(body + np.exp(smoothed).sum(axis=1)), fitted, shape]


def pareto_k(log_weights: np.ndarray) -> float:
    """Return the shape of the tail of some importance weights, or NaN if they have no tail."""
    n = log_weights.size
    length = min(math.ceil(min(n / 5, 3 * math.sqrt(n))), n - 1)
    log_cut = np.partition(log_weights, -length - 1)[-length - 1]
    tail = np.sort(log_weights[log_weights > log_cut + _ROUNDING])
    if tail.size < _FEWEST:
        return math.nan
    with np.errstate(all="ignore"):
        (k,), _ = _fit((np.exp(tail - tail[-1]) - np.exp(log_cut - tail[-1]))[None])
    return math.inf if math.isnan(k) else float(k)  # NaN if most of the tail underflowed


def _quartile(n: int) -> int:
    return int(n / 4 + 0.5) - 1


def _fit(excess: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Fit a generalised Pareto distribution to each sorted row, and return shapes and scales."""
    n = excess.shape[1]
    points = 30 + math.isqrt(n)
    grid = 1 - np.sqrt(points / (np.arange(points) + 0.5))
    theta = 1 / excess[:, -1:] + grid / (3 * excess[:, _quartile(n), None])
    theta = np.where(theta == 0, 1e-12 / excess[:, -1:], theta)  # as with ties, and gives 0 / 0
    shapes = np.log1p(-theta[:, :, None] * excess[:, None, :]).mean(axis=2)
    weights = softmax(n * (np.log(-theta / shapes) - shapes - 1), axis=1)
    best = (weights * theta).sum(axis=1)
    shape = np.log1p(-best[:, None] * excess).mean(axis=1)
    return (n * shape + _PRIOR_WEIGHT * _PRIOR_SHAPE) / (n + _PRIOR_WEIGHT), -shape / best
