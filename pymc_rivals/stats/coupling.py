"""Reorder separately fitted targets' predictions to be correlated as their residuals were.

The variance of a total depends on the targets' correlations only through their weighted mean. So
that mean is all that is estimated, and one common factor reproduces it. No matrix of targets by
targets is formed. Each target's draws are only put in another order, element by element, as in
Iman and Conover (1982), "A distribution-free approach to inducing rank correlation".
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy import optimize, special

_BY_CHANCE = 2.0
"""The standard errors that a correlation must be from 0 to count."""
_MOST_PERSISTENCE = 0.95


class Shock(NamedTuple):
    """The common factor in the past residuals of some targets."""

    correlation: float
    """The mean correlation between two targets, or 0 if it is within chance."""
    persistence: float
    """The shared part's correlation from one occasion to the next."""
    history: np.ndarray
    """(occasion,): the sum of the residuals, scaled to a length of 1."""
    occasions: float
    """The effective number of occasions on which targets were observed together."""


def standardised_residuals(observed: np.ndarray, draws: np.ndarray) -> np.ndarray:
    """Return how far each observation is from its ``draws`` (draw, element). A gap stays NaN."""
    with np.errstate(all="ignore"):
        residuals = (observed - draws.mean(axis=0)) / draws.std(axis=0)
    return np.where(np.isfinite(residuals), residuals, np.nan)


class Residuals:
    """Running sums of the targets' residuals, for each of a number of past ``occasions``."""

    def __init__(self, occasions: int) -> None:
        self._sums = np.zeros((5, occasions))

    def add(self, at: np.ndarray, residuals: np.ndarray, weight: float) -> None:
        """Add a target's residuals ``at`` those occasions. Its ``weight`` is its forecast's sd."""
        if (size := math.sqrt(residuals @ residuals / max(residuals.size, 1))) > 0:
            weighted, weights = weight * residuals / size, np.full(residuals.size, weight)
            self._sums[:, at] += weighted, weighted**2, weights, weights**2, weights**4

    def shock(self) -> Shock:
        total, squares, weights, squared_weights, fourth_powers = self._sums
        pairs = weights**2 - squared_weights  # on each occasion, the weight of all pairs of targets
        history = total / max(np.linalg.norm(total), 1e-300)
        if not pairs.sum() > 1e-9 * squared_weights.sum():
            return Shock(0.0, 0.0, history, 0.0)
        occasions, shared = float(pairs.sum() ** 2 / (pairs @ pairs)), (total**2 - squares).sum()
        variance_by_chance = 2 * (squared_weights**2 - fourth_powers).sum()
        if abs(shared) < _BY_CHANCE * math.sqrt(max(variance_by_chance, 0)):
            return Shock(0.0, 0.0, history, occasions)
        persistence = np.clip(total[1:] @ total[:-1] / abs(shared), 0, _MOST_PERSISTENCE)
        return Shock(min(shared / pairs.sum(), 1.0), float(persistence), history, occasions)


def common_factor(shock: Shock, shape: tuple[int, int], is_series: bool) -> np.ndarray:
    """Draw the common factor, as standard normals of shape (draw, element).

    It is a random mixture of the shock's history, with the same numbers in every call. So two
    totals' shocks are correlated as their histories were. Along a series, the shock persists.
    """
    rng, factor = np.random.default_rng(0), np.zeros(shape)
    for value in shock.history:
        factor += value * rng.standard_normal(shape)
    if is_series:
        factor[:, 1:] *= math.sqrt(1 - shock.persistence**2)
        for step in range(1, shape[1]):
            factor[:, step] += shock.persistence * factor[:, step - 1]
    return factor


def coupled(
    draws: np.ndarray, factor: np.ndarray, correlation: float, rng: np.random.Generator
) -> np.ndarray:
    """Reorder each element's ``draws`` (draw, element), so that they follow the ``factor``.

    Any two targets then have that ``correlation``, and each keeps those between its own elements.
    """
    count, (ascending, scores) = len(draws), _ranked(draws, rng)
    quantiles = np.sort(scores[:, 0])
    # Skewed or discrete draws follow their normal scores only in part, and so need more of it.
    with np.errstate(all="ignore"):
        following = quantiles @ ascending / count / ascending.std(axis=0)
        share = np.nan_to_num(np.minimum(correlation / following**2, 1))
    _, lengths, axes = np.linalg.svd(scores / math.sqrt(count), full_matrices=False)
    shared = (factor @ axes.T * lengths) @ axes  # the root of the scores' own correlation matrix
    return _in_order_of(np.sqrt(share) * shared + np.sqrt(1 - share) * scores, ascending)


def offsets(sds: np.ndarray, correlation: float) -> np.ndarray:
    """Return each target's ``offset`` for `opposed`, to get a negative mean ``correlation``.

    ``sds`` has the targets' standard deviations. If that correlation is impossible, come as near as
    can be.
    """
    weights = sds / np.linalg.norm(sds)

    def excess(lost: float) -> float:
        own = weights**2 / np.sqrt(np.maximum(1 - lost * weights**2, 1e-12))
        pairs = weights.sum() ** 2 - 1
        return -lost * (own.sum() ** 2 - own @ own) / pairs - correlation

    lost = optimize.brentq(excess, 0, 1) if excess(1) < 0 else 1.0  # of the sum's variance
    return (1 - math.sqrt(1 - lost)) * weights


def opposed(
    draws: np.ndarray, total: np.ndarray, offset: float, rng: np.random.Generator
) -> np.ndarray:
    """Reorder each element's ``draws`` (draw, element) to correlate negatively with the ``total``.

    ``total`` is the sum of the targets' independent draws, and ``offset`` comes from `offsets`.
    """
    ascending, scores = _ranked(draws, rng)
    with np.errstate(invalid="ignore"):
        standardised = np.nan_to_num((total - total.mean(axis=0)) / total.std(axis=0))
    return _in_order_of(scores - offset * standardised, ascending)


def _ranked(draws: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Return each element's draws in ascending order, and each draw's normal score."""
    quantiles = special.ndtri((np.arange(len(draws)) + 0.5) / len(draws))
    order = np.lexsort((rng.random(draws.shape), draws), axis=0)  # ties are broken at random
    scores = np.empty(draws.shape)
    np.put_along_axis(scores, order, quantiles[:, None], 0)
    return np.take_along_axis(draws, order, 0), scores


def _in_order_of(scores: np.ndarray, ascending: np.ndarray) -> np.ndarray:
    result = np.empty_like(ascending)
    np.put_along_axis(result, scores.argsort(axis=0), ascending, 0)
    return result
