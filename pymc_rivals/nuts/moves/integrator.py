"""The leapfrog integrator.

A point of phase space is one row of the workspace: position, gradient, log density, momentum.
"""

from typing import NamedTuple

import numpy as np

from ...compiler.calling import FINITE, Density, gradient_and_logp, recover
from ...samplers.random_streams import fill_normal
from ...util.jit import kernel, subroutine, view
from ...util.views import part_of_row
from . import metric
from .metric import Metric

CURRENT, PROPOSAL, BEST, BACK, FRONT, KEPT, SPARE, WALKED, LEAVES = range(9)
"""The rows of the workspace. A trajectory's leaves take the last, and all after it."""
_NEAR = 1000.0
"""The squared distance of `is_near`: far beyond a sound step, and far short of an overflow."""


class System(NamedTuple):
    """A Hamiltonian system, and the memory in which it is integrated."""

    density: Density
    metric: Metric
    points: np.ndarray
    """(point, 3 * size + 1): the workspace."""
    rng: np.ndarray
    settled: np.ndarray
    """(1,): True once the warm-up is past its first steps, any of which may be a wild one."""
    refines: bool
    """True if a step that is too long for the place where it is taken may be divided."""


@view
def position(system: System, point: int) -> np.ndarray:
    return part_of_row(system.points, point, 0, system.metric.variance.size)


@view
def gradient(system: System, point: int) -> np.ndarray:
    size = system.metric.variance.size
    return part_of_row(system.points, point, size, size)


@kernel
def log_density(system: System, point: int) -> float:
    return system.points[point, 2 * system.metric.variance.size]


@view
def momentum(system: System, point: int) -> np.ndarray:
    size = system.metric.variance.size
    return part_of_row(system.points, point, 2 * size + 1, size)


@kernel
def copy_point(system: System, source: int, to: int) -> None:
    size = system.points.shape[1]
    old, new = part_of_row(system.points, source, 0, size), part_of_row(system.points, to, 0, size)
    for i in range(old.size):
        new[i] = old[i]


@kernel
def refresh_density(system: System, point: int, source: int) -> None:
    """Compute the gradient and the log density at ``point``, which was reached from ``source``."""
    size = system.metric.variance.size
    q, out = position(system, point), part_of_row(system.points, point, size, size + 1)
    status = gradient_and_logp(system.density, q, out)
    if status != FINITE:
        _recover_if_near(system, point, source, status)


@subroutine
def _recover_if_near(system: System, point: int, source: int, status: int) -> None:
    """Handle a density that was not finite (`recover`), unless the step diverged."""
    size = system.metric.variance.size
    q, out = position(system, point), part_of_row(system.points, point, size, size + 1)
    if system.settled[0] and is_near(system, source, point):
        recover(system.density, q, out, status)


@kernel
def is_near(system: System, source: int, point: int) -> bool:
    """Tell whether ``point`` is as near to ``source`` as a stable leapfrog step would leave it."""
    q = position(system, point)
    distance = metric.squared_distance(system.metric, position(system, source), q)
    return distance < _NEAR + 10 * q.size


@kernel
def refresh_momentum(system: System, point: int) -> float:
    """Draw a momentum, and return the energy."""
    p = momentum(system, point)
    fill_normal(system.rng, p)
    return metric.scale_momentum(system.metric, p) - log_density(system, point)


@kernel
def leapfrog(system: System, source: int, to: int, step: float) -> float:
    """Take one step from ``source`` into the row ``to``, and return the energy there."""
    q0, g0, p0 = position(system, source), gradient(system, source), momentum(system, source)
    q, g, p = position(system, to), gradient(system, to), momentum(system, to)
    for i in range(q.size):
        p[i] = p0[i] + 0.5 * step * g0[i]
    metric.drift(system.metric, q0, p, step, q)
    refresh_density(system, to, source)
    for i in range(q.size):
        p[i] += 0.5 * step * g[i]
    return metric.kinetic(system.metric, p) - log_density(system, to)
