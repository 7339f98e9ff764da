"""Score the draws of a predictive distribution against observations, on plain arrays."""

from __future__ import annotations

import numpy as np


def log_mean_likelihood(log_likelihood: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the log of each observation's mean likelihood, and the draws that it rests on.

    ``log_likelihood`` has the axes (observation, draw). The second result is Kish's effective
    number of draws. It is NaN if the largest log likelihood is not finite.
    """
    largest = log_likelihood.max(axis=1)
    with np.errstate(all="ignore"):
        weights = np.exp(log_likelihood - np.where(np.isfinite(largest), largest, 0)[:, None])
        total, squares = weights.sum(axis=1), np.einsum("ij,ij->i", weights, weights)
        mean = largest + np.log(total / log_likelihood.shape[1])
        return np.where(np.isfinite(largest), mean, largest), total**2 / squares


def pooled(
    means: np.ndarray, effective: np.ndarray, draws: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Combine the results of `log_mean_likelihood` on pieces that have so many ``draws`` each.

    ``means`` and ``effective`` have the axes (piece, observation).
    """
    with np.errstate(all="ignore"):
        sums = means + np.log(draws / draws.sum())[:, None]
        mean = np.logaddexp.reduce(sums)
        shares = np.exp(sums - mean)
        return mean, 1 / np.where(shares == 0, 0, shares**2 / effective).sum(axis=0)


def distances(draws: np.ndarray, observed: np.ndarray, prob: float) -> np.ndarray:
    """Return the CRPS, the absolute error of the median, and whether the interval holds the value.

    Then come the interval's lower end, the median and the upper end. ``draws`` has the axes
    (element, draw), and the result (6, element). The interval has equal tails and includes its
    ends. An element with a NaN among its draws has only NaN.

    The CRPS is that of the draws' own distribution, ``E|X - y| - E|X - X'| / 2``. It is computed as
    twice the mean quantile loss of the sorted draws, in which no term is negative.
    """
    ordered, size = np.sort(draws, axis=1), draws.shape[1]
    at = (size - 1) * np.array([(1 - prob) / 2, 0.5, (1 + prob) / 2])
    below, above = ordered[:, np.floor(at).astype(int)], ordered[:, np.ceil(at).astype(int)]
    levels = (np.arange(size) + 0.5) / size
    with np.errstate(all="ignore"):
        lower, median, upper = np.where(below == above, below, below + at % 1 * (above - below)).T
        errors = ordered - observed[:, None]
        crps = 2 * np.einsum("ij,ij->i", errors, (errors > 0) - levels) / size
        is_covered = (lower <= observed) & (observed <= upper)
        found = np.array([crps, abs(median - observed), is_covered, lower, median, upper])
    return np.where(np.isnan(ordered[:, -1]), np.nan, found)
