"""The leapfrog integrator, with a diagonal metric.

A point of phase space is one row of the workspace: position, gradient, log density, momentum.
"""

import math
from typing import NamedTuple

import numpy as np

from ...jit import kernel, reduction, view
from ..random import fill_normal
from .density import Native, evaluate


class System(NamedTuple):
    """A Hamiltonian system, and the memory in which it is integrated."""

    density: Native
    variance: np.ndarray
    """The inverse metric."""
    points: np.ndarray
    rng: np.ndarray
    fault: np.ndarray
    """The first position at which the density raised. NaN until then."""


@view
def position(system: System, point: int) -> np.ndarray:
    return system.points[point, : system.variance.size]


@view
def gradient(system: System, point: int) -> np.ndarray:
    return system.points[point, system.variance.size : 2 * system.variance.size]


@kernel
def log_density(system: System, point: int) -> float:
    return system.points[point, 2 * system.variance.size]


@view
def momentum(system: System, point: int) -> np.ndarray:
    return system.points[point, 2 * system.variance.size + 1 :]


@kernel
def copy_point(system: System, source: int, to: int) -> None:
    old, new = system.points[source], system.points[to]
    for i in range(old.size):
        new[i] = old[i]


@kernel
def refresh_density(system: System, point: int) -> None:
    size = system.variance.size
    row = system.points[point]
    if not evaluate(system.density, row, row[size:]):
        row[2 * size] = -math.inf
        if math.isnan(system.fault[0]):
            for i in range(size):
                system.fault[i] = row[i]


@kernel
def refresh_momentum(system: System, point: int) -> float:
    """Draw a momentum, and return the energy."""
    p = momentum(system, point)
    fill_normal(system.rng, p)
    kinetic = 0.0
    for i in range(p.size):
        if system.variance[i] > 0:
            kinetic += p[i] * p[i]
            p[i] /= math.sqrt(system.variance[i])
    return 0.5 * kinetic - log_density(system, point)


@kernel
def leapfrog(system: System, source: int, to: int, step: float) -> float:
    """Take one step from ``source`` into the row ``to``, and return the energy there."""
    q0, g0, p0 = position(system, source), gradient(system, source), momentum(system, source)
    q, g, p = position(system, to), gradient(system, to), momentum(system, to)
    variance = system.variance
    for i in range(q.size):
        p[i] = p0[i] + 0.5 * step * g0[i]
    for i in range(q.size):
        q[i] = q0[i] + step * variance[i] * p[i]
    refresh_density(system, to)
    for i in range(q.size):
        p[i] += 0.5 * step * g[i]
    return _kinetic(p, variance) - log_density(system, to)


@reduction
def _kinetic(p: np.ndarray, variance: np.ndarray) -> float:
    total = 0.0
    for i in range(p.size):
        total += variance[i] * p[i] * p[i]
    return 0.5 * total
