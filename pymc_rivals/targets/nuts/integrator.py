"""The leapfrog integrator.

A point of phase space is one row of the workspace: position, gradient, log density, momentum.
"""

import math
from typing import NamedTuple

import numpy as np

from ...jit import kernel, reduction, subroutine, view
from ..random import fill_normal
from . import metric
from .density import NativeCall, evaluate
from .metric import Metric
from .rows import part_of_row

WATCHING, NOT_FINITE = range(2)
_NEAR = 1000.0
"""A squared distance in the metric: far more than a sound step, and far less than an overflow."""


class System(NamedTuple):
    """A Hamiltonian system, and the memory in which it is integrated."""

    density: NativeCall
    own: NativeCall
    """The same on the model's own constants, for where ``density`` is not finite. Or `NULL`."""
    metric: Metric
    points: np.ndarray
    rng: np.ndarray
    fault: np.ndarray
    """The first position at which the density raised. NaN until then."""
    flags: np.ndarray
    """Two flags: non-finite values are being watched for; a density or gradient was not finite."""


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
    """Evaluate at ``point``, which was reached from ``source``."""
    size = system.metric.variance.size
    q, out = position(system, point), part_of_row(system.points, point, size, size + 1)
    sound = evaluate(system.density, q, out)
    if not (sound and math.isfinite(_sum(out))):
        _meet_trouble(system, point, source, sound)


@subroutine
def _meet_trouble(system: System, point: int, source: int, sound: bool) -> None:
    """At the end of a step that has blown up it says nothing of the model: it is a divergence."""
    size = system.metric.variance.size
    q, out = position(system, point), part_of_row(system.points, point, size, size + 1)
    if system.flags[WATCHING] and _is_near(system, point, source):
        system.flags[NOT_FINITE] = True
        if system.own.function:
            sound = evaluate(system.own, q, out)
        if not sound and math.isnan(system.fault[0]):
            for i in range(size):
                system.fault[i] = q[i]
    if not sound:
        out[size] = -math.inf


@reduction
def _sum(x: np.ndarray) -> float:
    total = 0.0
    for i in range(x.size):
        total += x[i]
    return total


@kernel
def _is_near(system: System, point: int, source: int) -> bool:
    q, q0 = position(system, point), position(system, source)
    return metric.squared_distance(system.metric, q0, q) < _NEAR + 10 * q.size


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
