"""Probe a posterior far out along each element, where a short warm-up has not been.

A quarter turn has a fixed length, so split HMC only wanders in a tail that hardly falls, where NUTS
would make a long trajectory. And the further a tail is above the Gaussian's, the more steps it
takes to get out of it.
"""

import math

import numpy as np

from .density import NativeCall, evaluate
from .metric import Metric

_FAR = 8.0
"""The standard deviations from the centre. A Gaussian's log density has fallen by 32 there."""
_NO_MASS, _MUCH_MASS = 18.0, 10.0
"""A tail that has fallen by less than these needs two steps, and three."""
_FLAT = 0.75
"""The fall for each standard deviation below which a tail is heavy. That of an exponential
distribution's log is 1.1, and that of Student's t with 5 degrees of freedom 0.7."""
_MOST_PROBED = 100


def fewest_steps(
    density: NativeCall, centre: np.ndarray, metric: Metric, inflation: np.ndarray
) -> float:
    """Return the fewest steps of split HMC that the tails allow, or infinity if one is heavy.

    Of very many elements, only those with the greatest ``inflation`` are probed. That grows with
    the variances of an element's draws and gradients, and is least for an independent Gaussian.
    """
    at = np.argsort(-inflation, kind="stable")[:_MOST_PROBED]
    at = at[metric.variance[at] > 0]
    own = np.arange(at.size), at
    stretched = (metric.stretch[:, None] - 1) * metric.directions[:, at]
    covariances = np.einsum("ka,ki->ai", stretched, metric.directions)
    covariances[own] += metric.variance[at]
    # Each moves one element by a standard deviation, and the others by their regression on it.
    lines = covariances / np.sqrt(covariances[own])[:, None]
    lines = np.concatenate([np.zeros((1, centre.size)), lines, -lines])
    found = np.empty((len(lines), centre.size + 1))
    for point, out in zip(centre + _FAR * lines, found, strict=True):
        if not evaluate(density, point, out):
            out[:] = np.nan
    with np.errstate(all="ignore"):
        falls, slopes = found[0, -1] - found[1:, -1], -(found[:, :-1] * lines).sum(axis=1)[1:]
    if (slopes[falls < _NO_MASS] < _FLAT).any():
        return math.inf
    return 1 + (falls < _NO_MASS).any() + (falls < _MUCH_MASS).any()
