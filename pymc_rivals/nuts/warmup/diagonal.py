"""Estimate the metric's diagonal from the variances of draws and of gradients, as nutpie does.

``sqrt(var(draws) / var(gradients))`` is exact for an independent Gaussian after two draws, so
short windows are enough. A window holds Welford's means and sums of squares of both, and their sum
of products.
"""

import math

import numpy as np

from ...util.jit import kernel

MEAN, SQUARES, MEAN_GRADIENT, GRADIENT_SQUARES, _PRODUCTS, WINDOW_ROWS = range(6)
_MANY = 10
_SMALLEST, _LARGEST = 1e-30, 1e30


@kernel
def guess_from_gradient(variance: np.ndarray, g: np.ndarray) -> None:
    for i in range(g.size):
        if g[i] != 0:
            variance[i] = 1 / min(max(abs(g[i]), _SMALLEST), _LARGEST)


@kernel
def observe(window: np.ndarray, q: np.ndarray, g: np.ndarray, n: int) -> None:
    """Add a position ``q`` and its gradient ``g`` to the running moments in ``window`` (5, size).

    ``n`` is the number of draws in the window, this one included. With ``n=1`` the window starts
    afresh.
    """
    share = 1 / n
    for i in range(q.size):
        if n == 1:
            window[MEAN, i], window[MEAN_GRADIENT, i] = q[i], g[i]
            window[SQUARES, i] = window[GRADIENT_SQUARES, i] = window[_PRODUCTS, i] = 0.0
        dq, dg = q[i] - window[MEAN, i], g[i] - window[MEAN_GRADIENT, i]
        window[MEAN, i] += dq * share
        window[MEAN_GRADIENT, i] += dg * share
        window[SQUARES, i] += dq * dq * (1 - share)
        window[GRADIENT_SQUARES, i] += dg * dg * (1 - share)
        window[_PRODUCTS, i] += dq * dg * (1 - share)


@kernel
def adopt(variance: np.ndarray, window: np.ndarray) -> None:
    for i in range(variance.size):
        found = math.sqrt(window[SQUARES, i] / window[GRADIENT_SQUARES, i])
        if 0 < found < math.inf:
            variance[i] = min(max(found, _SMALLEST), _LARGEST)


@kernel
def inflation(window: np.ndarray) -> float:
    """Estimate the largest ratio of an element's marginal to its conditional variance.

    That is one over the squared correlation of its draws and gradients, for a Gaussian. Skew raises
    it too, for one element alone. So this is the second largest, unless there are so many that the
    other party to a correlation could be spread over them.
    """
    first = second = 1.0
    for i in range(window.shape[1]):
        ratio = window[SQUARES, i] * window[GRADIENT_SQUARES, i] / window[_PRODUCTS, i] ** 2
        if ratio > second:
            first, second = max(first, ratio), min(first, ratio)
    return first if window.shape[1] > _MANY else second
