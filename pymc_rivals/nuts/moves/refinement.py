"""A leapfrog step that is taken again in smaller parts where the posterior is too steep for it.

One step size cannot suit a posterior that is flat in the middle and has a wall at one side. So a
step that changes the energy by much is divided into 4, 16 or 64 parts, the fewest that keep the
energy level. The chain stays exact because such a step counts only if the step back would have been
divided alike (Bou-Rabee, Carpenter, Kleppe and Liu, arXiv 2506.18746).
"""

import math
from typing import NamedTuple

from numba import int64

from ...util.jit import kernel, subroutine
from .integrator import SPARE, WALKED, System, copy_point, is_near, leapfrog, log_density
from .termination import is_divergent

_WHOLE_ERROR, _DIVIDED_ERROR = 4.0, 1.0
"""The most that the energy may vary over a whole step, and over one that is divided."""
_FINER, _MOST_PARTS = 4, 64
_LEVEL, _ROUGH, _OVER_THE_EDGE = range(3)


class Step(NamedTuple):
    energy: float
    whole_energy: float
    """The energy after the step in one piece, by which the step size is judged."""
    is_rejected: bool
    """True if the step left the support or is not reversible. That only ends the trajectory."""


@kernel
def take(system: System, source: int, to: int, size: float, before: float) -> Step:
    """Make one leapfrog step from row ``source`` into row ``to``, dividing it if need be.

    ``before`` is the energy at ``source``.
    """
    energy = leapfrog(system, source, to, size)
    if abs(energy - before) <= _WHOLE_ERROR:
        return Step(energy, energy, False)
    return _refine(system, source, to, size, before, energy)


@subroutine
def _refine(system: System, source: int, to: int, size: float, before: float, whole: float) -> Step:
    """Retake in smaller parts a step that ended at the energy ``whole``, if any division helps."""
    is_outside = _is_over_the_edge(system, source, to)
    if is_outside or not (system.refines and system.settled[0]):
        return Step(whole, whole, is_outside)
    parts, energy, outcome = int64(1), whole, _ROUGH
    while outcome == _ROUGH and parts < _MOST_PARTS:
        parts *= _FINER
        outcome, energy = _walk(system, source, size, parts, before)
    if outcome == _LEVEL:
        copy_point(system, WALKED, to)
    elif outcome == _OVER_THE_EDGE or is_divergent(whole - before):
        return Step(whole, whole, outcome == _OVER_THE_EDGE)
    else:
        energy, parts = whole, parts * _FINER
    fewer, outcome = int64(1), _ROUGH
    while outcome == _ROUGH and fewer < parts:
        outcome, _ = _walk(system, to, -size, fewer, energy)
        fewer *= _FINER
    return Step(energy, whole, outcome != _ROUGH)


@subroutine
def _walk(system: System, row: int, size: float, parts: int, energy: float) -> tuple[int, float]:
    """Take a step in so many parts, into `WALKED`. Return the outcome and the last energy.

    Give up as soon as the energy is not level.
    """
    low = high = energy
    allowed = _DIVIDED_ERROR if parts > 1 else _WHOLE_ERROR
    for taken in range(1, parts + 1):
        previous, row = row, SPARE if (parts - taken) % 2 else WALKED
        energy = leapfrog(system, previous, row, size / parts)
        low, high = min(low, energy), max(high, energy)
        if not (math.isfinite(energy) and high - low <= allowed):
            return _OVER_THE_EDGE if _is_over_the_edge(system, previous, row) else _ROUGH, energy
    return _LEVEL, energy


@kernel
def _is_over_the_edge(system: System, source: int, to: int) -> bool:
    """Tell whether a step of ordinary length has ended where the model has no density.

    A step that blew up can overflow to minus infinity too, but only far away.
    """
    return log_density(system, to) == -math.inf and is_near(system, source, to)
