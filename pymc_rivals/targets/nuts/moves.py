"""One transition of a chain: its discrete updates, its jumps between modes, and a trajectory."""

import math
from typing import NamedTuple

import numpy as np

from ...jit import kernel, subroutine, view
from ..random import uniform
from . import jumps
from .discrete import DiscreteElements, sweep
from .integrator import (
    CURRENT,
    KEPT,
    System,
    copy_point,
    gradient,
    log_density,
    momentum,
    position,
    refresh_density,
)
from .trajectory import Transition, transition

_JUMPS = 3
"""The jumps that are proposed in each transition. Each costs one gradient."""


class Moves(NamedTuple):
    """What a chain does besides NUTS."""

    discrete: DiscreteElements
    mixture: np.ndarray
    """The table of `jumps`. It has no rows if the chain does not jump."""


@kernel
def advance(
    system: System, moves: Moves, step: float, depth: int, climbing: bool, learning_rate: float
) -> tuple[Transition, int]:
    """Make each move in turn. Return how the trajectory went, and the mode where it ended.

    ``climbing`` is as in `transition`, and ``learning_rate`` as in `sweep`.
    """
    if moves.discrete.at.size:
        sweep(system, moves.discrete, learning_rate)
    if len(moves.mixture):
        return _among_modes(system, moves.mixture, step, depth)
    return transition(system, step, depth, climbing), 0


@view
def with_metric_of(system: System, mixture: np.ndarray, component: int) -> System:
    own = jumps.metric_of(mixture, component, system.metric.variance.size)
    return System(system.density, own, system.points, system.rng, system.settled, system.refines)


@subroutine
def _among_modes(
    system: System, mixture: np.ndarray, step: float, depth: int
) -> tuple[Transition, int]:
    """Propose jumps, and then follow a trajectory under the metric of a component near by.

    That component is drawn by its part in the mixture's density. NUTS is reversible, so the chain
    stays exact if the trajectory's end is accepted by the ratio of that part there and here.
    """
    q, rng = position(system, CURRENT), system.rng
    here, likeliest, component = jumps.weigh(mixture, q, rng)
    for _ in range(_JUMPS):
        new = position(system, KEPT)
        jumps.propose(mixture, rng, new, momentum(system, KEPT))
        refresh_density(system, KEPT, KEPT)
        there, new_likeliest, new_component = jumps.weigh(mixture, new, rng)
        gain = log_density(system, KEPT) - there - log_density(system, CURRENT) + here
        if uniform(rng) < math.exp(gain) and _has_gradient(system, KEPT):
            copy_point(system, KEPT, CURRENT)
            here, likeliest, component = there, new_likeliest, new_component
    copy_point(system, CURRENT, KEPT)
    part = jumps.log_part(mixture, component, q) - here
    result = transition(with_metric_of(system, mixture, component), step, depth, np.bool_(False))
    there, new_likeliest, _ = jumps.weigh(mixture, q, rng)
    if uniform(rng) < math.exp(jumps.log_part(mixture, component, q) - there - part):
        likeliest = new_likeliest
    else:
        copy_point(system, KEPT, CURRENT)
    return result, int(jumps.number_of(mixture, likeliest, q.size, jumps.MODE))


@kernel
def _has_gradient(system: System, point: int) -> bool:
    total = log_density(system, point)
    for slope in gradient(system, point):
        total += slope
    return math.isfinite(total)
