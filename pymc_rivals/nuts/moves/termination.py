"""The two ends of a trajectory: a U-turn, and a divergence."""

import math

from ...util.jit import kernel, reduction
from .integrator import System, momentum, position

MAX_ENERGY_ERROR = 1000.0


@reduction
def is_turning(system: System, first: int, last: int, direction: float) -> bool:
    """Tell whether going on at either end would bring the ends closer (Hoffman and Gelman, 2014).

    With momenta in place of velocities, the distance is that of the metric. A trajectory that
    cannot move, as when all elements are discrete, counts as turning.
    """
    q0, p0 = position(system, first), momentum(system, first)
    q1, p1 = position(system, last), momentum(system, last)
    at_first = at_last = 0.0
    for i in range(q0.size):
        at_first += (q1[i] - q0[i]) * p0[i]
        at_last += (q1[i] - q0[i]) * p1[i]
    return direction * at_first <= 0 or direction * at_last <= 0


@kernel
def halves_are_turning(
    system: System, first: int, before: int, after: int, last: int, direction: float
) -> bool:
    """Make Stan's checks across the seam between two subtrees, for U-turns that the ends miss."""
    return is_turning(system, first, after, direction) or is_turning(
        system, before, last, direction
    )


@kernel
def is_divergent(energy_error: float) -> bool:
    return not -math.inf < energy_error < MAX_ENERGY_ERROR
