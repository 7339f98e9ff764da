"""The diagonal metric, from the variances of draws and of gradients, as nutpie finds it.

``sqrt(var(draws) / var(gradients))`` is exact for an independent Gaussian after two draws, so
short windows are enough. The metric is held as its inverse, in which a discrete element has 0.
A window holds Welford's means and sums of squares of both.
"""

import math

import numpy as np

from ...jit import kernel, reduction

WINDOW_ROWS = 4
_SMALLEST, _LARGEST = 1e-30, 1e30


@kernel
def scale_momentum(variance: np.ndarray, p: np.ndarray) -> float:
    """Make a momentum of standard normal draws, and return its kinetic energy."""
    total = 0.0
    for i in range(p.size):
        if variance[i] > 0:
            total += p[i] * p[i]
            p[i] /= math.sqrt(variance[i])
    return 0.5 * total


@kernel
def drift(variance: np.ndarray, q0: np.ndarray, p: np.ndarray, step: float, q: np.ndarray) -> None:
    for i in range(q.size):
        q[i] = q0[i] + step * variance[i] * p[i]


@reduction
def kinetic(variance: np.ndarray, p: np.ndarray) -> float:
    total = 0.0
    for i in range(p.size):
        total += variance[i] * p[i] * p[i]
    return 0.5 * total


@kernel
def squared_distance(variance: np.ndarray, q0: np.ndarray, q: np.ndarray) -> float:
    total = 0.0
    for i in range(q.size):
        if variance[i] > 0:
            total += (q[i] - q0[i]) ** 2 / variance[i]
    return total


@kernel
def guess_from_gradient(variance: np.ndarray, g: np.ndarray) -> None:
    for i in range(g.size):
        if g[i] != 0:
            variance[i] = 1 / min(max(abs(g[i]), _SMALLEST), _LARGEST)


@kernel
def _add(mean: np.ndarray, squares: np.ndarray, x: np.ndarray, n: int) -> None:
    if n == 1:
        for i in range(x.size):
            mean[i], squares[i] = x[i], 0.0
        return
    share = 1 / n
    for i in range(x.size):
        change = x[i] - mean[i]
        mean[i] += change * share
        squares[i] += change * (x[i] - mean[i])


@kernel
def observe(window: np.ndarray, q: np.ndarray, g: np.ndarray, n: int) -> None:
    """Add a position and its gradient as the window's ``n``-th. The first clears it."""
    _add(window[0], window[1], q, n)
    _add(window[2], window[3], g, n)


@kernel
def adopt(variance: np.ndarray, window: np.ndarray) -> None:
    for i in range(variance.size):
        found = math.sqrt(window[1, i] / window[3, i])
        if 0 < found < math.inf:
            variance[i] = min(max(found, _SMALLEST), _LARGEST)
