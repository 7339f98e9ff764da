"""Split HMC: a transition that follows the Gaussian part of a posterior exactly.

The metric and a centre make a Gaussian. Under that alone, position and momentum rotate, and a
quarter turn gives an independent draw. So only the remainder of the log density needs steps, and a
nearly Gaussian posterior needs one or two (Casas, Sanz-Serna and Shaw, arXiv 2207.07516).
"""

import math

import numpy as np

from ...samplers.random_streams import uniform
from ...util.jit import subroutine
from . import metric
from .integrator import (
    BACK,
    CURRENT,
    FRONT,
    SPARE,
    System,
    copy_point,
    gradient,
    log_density,
    momentum,
    position,
    refresh_density,
)
from .trajectory import Transition

_SHORTEST, _LONGEST = 1.0 * math.pi / 2, 1.3 * math.pi / 2
"""The range of the angle. A turn that is a little too long costs nothing, and one that is too short
leaves draws correlated."""


@subroutine
def transition(
    system: System, centre: np.ndarray, steps: int, initial: float
) -> tuple[Transition, float]:
    """Propose a quarter turn about ``centre`` in so many ``steps``, and accept or reject its end.

    The row `CURRENT` has the start, whose momentum has been drawn and gives the energy ``initial``.
    Return how it went, and the proposal's energy error, which is infinite if it has no density.
    """
    angle = (_SHORTEST + (_LONGEST - _SHORTEST) * uniform(system.rng)) / steps
    cos, sin = math.cos(angle), math.sin(angle)
    # The pull is minus the Gaussian's gradient. It rotates into the momentum.
    pull, change = position(system, SPARE), momentum(system, SPARE)
    metric.pull(system.metric, centre, position(system, CURRENT), pull)
    row, taken = CURRENT, 0
    while taken < steps and math.isfinite(log_density(system, row)):
        source, row = row, FRONT if taken % 2 else BACK
        g0, p0 = gradient(system, source), momentum(system, source)
        g, p = gradient(system, row), momentum(system, row)
        for i in range(p.size):
            kicked = p0[i] + 0.5 * angle * (g0[i] + pull[i])
            change[i] = (cos - 1) * pull[i] + sin * kicked
            p[i] = cos * kicked - sin * pull[i]
            pull[i] += change[i]
        metric.drift(system.metric, position(system, source), change, 1.0, position(system, row))
        refresh_density(system, row, source)
        for i in range(p.size):
            p[i] += 0.5 * angle * (g[i] + pull[i])
        taken += 1
    error = (
        metric.kinetic(system.metric, momentum(system, row)) - log_density(system, row) - initial
    )
    if not math.isfinite(error):
        error = math.inf
    accept, agreement = math.exp(min(-error, 0.0)), math.exp(-abs(error))
    moved = uniform(system.rng) < accept
    if moved:
        copy_point(system, row, CURRENT)
    kept, symmetric = error if moved else 0.0, 2 * agreement / (1 + agreement)
    return Transition(initial + kept, kept, 0, taken, accept, symmetric, moved, False, False), error
