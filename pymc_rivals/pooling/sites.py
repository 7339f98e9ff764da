"""Approximate a target's likelihood by a Gaussian, in the region where the population lies.

This is a step of expectation propagation (Vehtari et al., 2020, "Expectation propagation as a way
of life"). The draws are reweighted from their own prior to a normal one, the *cavity*. A Gaussian
with their weighted moments, divided by the cavity, is the *site*.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

_LEAST_ESS, _LEAST_ESS_PER_ELEMENT = 100, 20
_POWERS = (1.0, *0.25 ** np.arange(0.5, 9), 0.0)
"""The powers to which the weights are raised in turn, until they are even enough."""
_MOST_CONVEX = 0.25
"""A site may take away at most this share of the cavity's precision, in any direction."""
_HEAVIEST_TAIL, _MOST_PULL = 0.1, 1.0
"""The limits on the weights' Pareto shape, and on how many sds a prior may pull the draws away."""


class Site(NamedTuple):
    """The log likelihood ``shift @ x - x @ precision @ x / 2``. Leading axes count targets."""

    precision: np.ndarray
    """(..., element, element). Where the data say nothing it is zero up to Monte Carlo error, and
    so may be slightly negative. Clipping that would make the population look too narrow."""
    shift: np.ndarray
    """(..., element)"""


def site_of(values: np.ndarray, log_prior: np.ndarray, sd: np.ndarray) -> tuple[Site, bool]:
    """Return the site of (element, draw) ``values``, for the cavity Normal(0, ``sd``).

    Also return whether the weights were even enough. If they were not, the site is that of a wider
    region, which is the same only if the likelihood is Gaussian.
    """
    size, count = values.shape
    z = values / sd[:, None]
    log_weights = -0.5 * (z * z).sum(axis=0) - log_prior
    log_weights -= log_weights.max()
    least_ess = min(max(_LEAST_ESS, _LEAST_ESS_PER_ELEMENT * size), count / 2)
    for power in _POWERS:
        weights = np.exp(power * log_weights)
        weights /= weights.sum()
        if weights @ weights <= 1 / least_ess:
            break
    centre = z @ weights
    z -= centre[:, None]
    # The weighted draws follow the likelihood times cavity**power * prior**(1 - power).
    curvature, slope = power * np.ones(size), -power * centre
    if power < 1:
        own_curvature, own_slope = _quadratic_fit(z, log_prior, weights)
        curvature, slope = curvature + (1 - power) * own_curvature, slope + (1 - power) * own_slope
    eigenvalues, vectors = np.linalg.eigh(np.linalg.inv((z * weights) @ z.T) - np.diag(curvature))
    precision = (vectors * np.maximum(eigenvalues, -_MOST_CONVEX)) @ vectors.T / np.outer(sd, sd)
    return Site(precision, precision @ (sd * centre) - slope / sd), power == 1


def is_held_back(values: np.ndarray, log_prior: np.ndarray, sd: np.ndarray) -> bool:
    """Return whether the draws' prior keeps them from part of the cavity Normal(0, ``sd``).

    That is so if it is narrower than the cavity or lies elsewhere, and the data do not outweigh it.
    The weights then have a heavy tail, and look more even than they are.
    """
    step = max(values.shape[1] // max(250, 20 * len(values)), 1)  # a prior's density has no noise
    values, log_prior = values[:, ::step], log_prior[::step]
    centre, variance = values.mean(axis=1), values.var(axis=1)
    weights = np.full(len(log_prior), 1 / len(log_prior))
    curvature, slope = _quadratic_fit(values - centre[:, None], log_prior, weights)
    tail, pull = (curvature - sd**-2) * variance, (slope + curvature * centre) * np.sqrt(variance)
    return bool(tail.max() > _HEAVIEST_TAIL or np.abs(pull).max() > _MOST_PULL)


def _quadratic_fit(
    z: np.ndarray, log_density: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Fit ``slope @ z - curvature @ z**2 / 2`` to a log density, by weighted least squares."""
    scale = np.sqrt(z**2 @ weights)
    unit = z / scale[:, None]
    design = np.vstack([-(unit**2) / 2, unit, np.ones(z.shape[1])])
    weighted = design * weights
    found = np.linalg.lstsq(weighted @ design.T, weighted @ log_density)[0]
    curvature, slope = found[:-1].reshape(2, -1)
    return curvature / scale**2, slope / scale
