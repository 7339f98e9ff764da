"""The diagonal metric, from the variances of draws and of gradients, as nutpie finds it.

``sqrt(var(draws) / var(gradients))`` is exact for an independent Gaussian after two draws, so
short windows are enough. A window holds Welford's means and sums of squares of both.
"""

import math

import numpy as np

from ...jit import kernel
from .integrator import System, gradient, position
from .trajectory import CURRENT

WINDOW_ROWS = 4
_SMALLEST, _LARGEST = 1e-30, 1e30


@kernel
def guess_from_gradient(system: System) -> None:
    g = gradient(system, CURRENT)
    for i in range(g.size):
        if g[i] != 0:
            system.variance[i] = 1 / min(max(abs(g[i]), _SMALLEST), _LARGEST)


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
def observe(system: System, window: np.ndarray, n: int) -> None:
    """Add the current point as the window's ``n``-th. The first clears it."""
    _add(window[0], window[1], position(system, CURRENT), n)
    _add(window[2], window[3], gradient(system, CURRENT), n)


@kernel
def adopt(system: System, window: np.ndarray) -> None:
    for i in range(system.variance.size):
        variance = math.sqrt(window[1, i] / window[3, i])
        if 0 < variance < math.inf:
            system.variance[i] = min(max(variance, _SMALLEST), _LARGEST)
