"""The metric (mass matrix) of NUTS, and the operations that a trajectory needs of it.

It is held as its inverse, the guess at the posterior's covariance: a diagonal, stretched along some
directions that are orthonormal once the diagonal is divided out. With no direction it is diagonal,
with a few of low rank, and with all of them dense. Each costs time and memory linear in the size.
"""

import math
from typing import NamedTuple

import numpy as np

from ...util.jit import kernel, reduction


class Metric(NamedTuple):
    """The inverse metric, ``diag(variance) + directions.T @ diag(stretch - 1) @ directions``."""

    variance: np.ndarray
    """(size,): 0 for a discrete element, which no trajectory moves."""
    directions: np.ndarray
    """(rank, size)."""
    stretch: np.ndarray
    """(rank,): the factor by which the variance grows along each direction."""


@reduction
def _dot(x: np.ndarray, y: np.ndarray) -> float:
    total = 0.0
    for i in range(x.size):
        total += x[i] * y[i]
    return total


@kernel
def scale_momentum(metric: Metric, p: np.ndarray) -> float:
    """Turn standard normal draws ``p`` into a momentum, and return its kinetic energy."""
    variance, total = metric.variance, 0.0
    for i in range(p.size):
        if variance[i] > 0:
            total += p[i] * p[i]
            p[i] /= math.sqrt(variance[i])
    for k in range(metric.stretch.size):
        direction = metric.directions[k]
        change = (1 / math.sqrt(metric.stretch[k]) - 1) * _dot(direction, p)
        for i in range(p.size):
            if variance[i] > 0:
                p[i] += change * direction[i] / variance[i]
    return 0.5 * total


@kernel
def drift(metric: Metric, q0: np.ndarray, p: np.ndarray, step: float, q: np.ndarray) -> None:
    for i in range(q.size):
        q[i] = q0[i] + step * metric.variance[i] * p[i]
    for k in range(metric.stretch.size):
        direction = metric.directions[k]
        along = step * (metric.stretch[k] - 1) * _dot(direction, p)
        for i in range(q.size):
            q[i] += along * direction[i]


@kernel
def pull(metric: Metric, centre: np.ndarray, q: np.ndarray, out: np.ndarray) -> None:
    """Write the momentum that `drift` takes from ``centre`` to ``q`` in a step of one."""
    variance = metric.variance
    for i in range(q.size):
        out[i] = (q[i] - centre[i]) / variance[i] if variance[i] > 0 else 0.0
    for k in range(metric.stretch.size):
        direction = metric.directions[k]
        change = (1 / metric.stretch[k] - 1) * _dot(direction, out)
        for i in range(q.size):
            if variance[i] > 0:
                out[i] += change * direction[i] / variance[i]


@reduction
def kinetic(metric: Metric, p: np.ndarray) -> float:
    total = 0.0
    for i in range(p.size):
        total += metric.variance[i] * p[i] * p[i]
    for k in range(metric.stretch.size):
        total += (metric.stretch[k] - 1) * _dot(metric.directions[k], p) ** 2
    return 0.5 * total


@kernel
def squared_distance(metric: Metric, q0: np.ndarray, q: np.ndarray) -> float:
    variance, total = metric.variance, 0.0
    for i in range(q.size):
        if variance[i] > 0:
            total += (q[i] - q0[i]) ** 2 / variance[i]
    for k in range(metric.stretch.size):
        along = 0.0
        for i in range(q.size):
            if variance[i] > 0:
                along += (q[i] - q0[i]) * metric.directions[k, i] / variance[i]
        total += (1 / metric.stretch[k] - 1) * along**2
    return total


def log_volume(metric: Metric) -> float:
    """Return half the log determinant of the inverse metric."""
    return 0.5 * float(np.log(np.r_[metric.variance[metric.variance > 0], metric.stretch]).sum())
