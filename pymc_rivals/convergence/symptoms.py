"""Tests that tell why chains have not converged. Draws have the axes (chain, draw, ...)."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy.special import ndtri

from ..stats.bins import flat

REAL_SHARE = 0.02
"""The share of the mass from which a mode has to be visited in proportion."""
_ODDS, _BY_CHANCE = 2.0, 0.0125
_VARIANCE = 1.7
_BATCHES = 8
_LEAST_LABELLED, _LEAST_LABELLED_SHARE = 100, 0.1


def are_apart(draws: np.ndarray) -> bool:
    """Tell whether in some element each chain has settled, but not where the others have.

    Slow chains are far apart too, but then so are the batches within each chain.
    """
    chains, size = draws.shape[0], draws.shape[1] // _BATCHES
    if chains < 2 or size < 4:
        return False
    x = flat(draws)[:, -size * _BATCHES :].astype(float)
    batches = x.reshape(chains, _BATCHES, size, x.shape[2]).mean(axis=2)
    with np.errstate(invalid="ignore", over="ignore"):
        within, wander = (own.var(axis=1, ddof=1).mean(axis=0) for own in (x, batches))
        between = batches.mean(axis=1).var(axis=0, ddof=1)
        return bool(((between > within) & (wander <= 0.25 * within)).any())


def is_climbing(lp: np.ndarray) -> bool:
    """Tell whether some chain's log density began far below the level of its later half."""
    length = lp.shape[1]
    if length < 40:
        return False
    early, late = lp[:, : length // 10], lp[:, length // 2 :]
    spread = late.std(axis=1)
    rise = late.mean(axis=1) - early.mean(axis=1)
    return bool((rise > 3 * np.maximum(spread, np.median(spread))).any())


def is_on_a_slope(lp: np.ndarray) -> bool:
    """Tell whether some chain is far below the best one, and yet in no mode of its own.

    In any mode of one posterior the log density varies about equally, and on a slope far more.
    """
    level, spread = lp.mean(axis=1), lp.std(axis=1)
    best = level.argmax()
    is_low = level < level[best] - 10 * spread[best]
    return bool(spread[best] and (is_low & (spread > 10 * spread[best])).any())


def are_out_of_proportion(modes: np.ndarray, shares: Sequence[float], ess: float) -> bool:
    """Tell whether the draws visit a mode of real mass far more or less than its share says.

    ``modes`` has each draw's index into ``shares``. The odds must be off by a factor of 2, and by
    more than ``ess`` independent draws would be by chance.
    """
    expected = np.asarray(shares)
    seen = np.bincount(modes.ravel(), minlength=len(expected)) / modes.size
    # A mode with nearly all the mass, and nearly all the draws, may be off in its odds.
    is_real = (expected >= REAL_SHARE) & (np.minimum(seen, expected) <= 1 - REAL_SHARE)
    expected, seen = expected[is_real], seen[is_real]
    more, fewer = seen * (1 - expected), expected * (1 - seen)
    is_far = (more > _ODDS * fewer) | (fewer > _ODDS * more)
    chance = -ndtri(_BY_CHANCE / max(len(expected), 1)) * np.sqrt(expected * (1 - expected) / ess)
    return bool((is_far & (np.abs(seen - expected) > chance)).any())


def distort_a_variance(modes: np.ndarray, leverages: Sequence[float]) -> bool:
    """Tell whether too many or too few visits to rare, far modes put some variance far off.

    ``leverages`` has the mean squared z-score of a draw in each mode, which should average 1.
    """
    return not 1 / _VARIANCE < np.take(leverages, modes).mean() < _VARIANCE


def with_nearest_modes(modes: np.ndarray, draws: Sequence[np.ndarray]) -> np.ndarray | None:
    """Give each draw whose mode is negative, for unknown, the mode whose known draws are nearest.

    Return None if too few are known. With a tenth of them known, unknown draws in a mode that the
    known ones never visit fail the ESS and R-hat.
    """
    is_known = modes >= 0
    if is_known.sum() < max(_LEAST_LABELLED, _LEAST_LABELLED_SHARE * modes.size):
        return None
    visited, labels = np.unique(modes[is_known], return_inverse=True)
    distances = np.zeros((len(visited), (~is_known).sum()))
    for x in map(flat, draws):
        known, unknown = x[is_known].astype(float), x[~is_known]
        centres = np.array([known[labels == i].mean(axis=0) for i in range(len(visited))])
        spread = (known - centres[labels]).std(axis=0) + 1e-3 * known.std(axis=0)
        usable = spread > 0
        for distance, centre in zip(distances, centres, strict=True):
            distance += (((unknown - centre)[:, usable] / spread[usable]) ** 2).sum(axis=1)
    filled = modes.copy()
    filled[~is_known] = visited[distances.argmin(axis=0)]
    return filled
