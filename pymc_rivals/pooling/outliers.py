"""Find the targets that lie further out than a normal population allows."""

from __future__ import annotations

import numpy as np
from scipy import stats

from ..results.population import ElementPopulation
from .normal_model import NormalModel
from .sites import Site

_FALSE_ALARMS = 0.005
"""The chance of naming any target if the population is normal, by Bonferroni's bound."""
_SUSPECT = 2.0
_LARGEST_SHARE = 0.25
_LEAST_LEARNT = 0.25
"""A smaller fall from the prior's variance to the posterior's may be due to skewness or noise."""


def far_out(precision: np.ndarray, shift: np.ndarray, cavity_sd: float, tests: int) -> np.ndarray:
    """Return a mask of the outliers, given each target's Gaussian likelihood of one element.

    Outliers widen the population and so hide one another. Hence it is first estimated without all
    suspects, and then again with those that turned out to fit. ``tests`` counts the elements of
    all targets that are being checked.
    """
    size = len(precision)
    distance = _distances(precision, shift, np.ones(size, bool), cavity_sd)
    is_out = distance > max(_SUSPECT, np.quantile(distance, 1 - _LARGEST_SHARE))
    for _ in range(2):
        if not is_out.any():
            break
        limit = _limit(tests, size - int(is_out.sum()))
        is_out &= _distances(precision, shift, ~is_out, cavity_sd) > limit
    return is_out


def is_far_from(element: ElementPopulation, draws: np.ndarray, tests: int) -> bool:
    """Return whether a target is an outlier, given its draws under a population that lacks it.

    Over such targets, the variance of the posterior's mean is the prior's less the posterior's.
    """
    prior = element.predictive_sd**2
    variance = max(prior - draws.var(), _LEAST_LEARNT * prior)
    return abs(draws.mean() - element.mean) > _limit(tests, element.targets) * np.sqrt(variance)


def _limit(tests: int, targets: int) -> float:
    return stats.t.isf(_FALSE_ALARMS / (2 * tests), targets - 1)


def _distances(
    precision: np.ndarray, shift: np.ndarray, is_used: np.ndarray, cavity_sd: float
) -> np.ndarray:
    """Return each target's distance from the population of the used ones, in standard errors."""
    sites = Site(precision[is_used, None, None], shift[is_used, None])
    model = NormalModel(sites, np.array([cavity_sd]))
    growth = 1 + precision * (model.sd**2 + model.mean_se**2)
    slope, information = (shift - precision * model.mean) / growth, precision / growth
    # A skewed likelihood can be steep and yet hardly curved, which is no sign of an outlier.
    return np.abs(slope) / np.sqrt(np.maximum(information, information.mean() + 1e-12))
