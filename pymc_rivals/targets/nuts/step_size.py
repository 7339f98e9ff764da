"""The step size: a first guess, then dual averaging (Hoffman and Gelman, 2014, section 3.2)."""

import math
from typing import NamedTuple

from ...jit import kernel
from .integrator import System, leapfrog, refresh_momentum
from .trajectory import CURRENT

_GAMMA, _KAPPA, _T0 = 0.05, 0.75, 10.0
_MAX_LOG_STEP = math.log(math.pi)
"""Half a period of a target whose scale the metric has right."""


class Averaging(NamedTuple):
    log_step: float
    log_mean_step: float
    centre: float
    shortfall: float
    updates: int


@kernel
def first_guess(system: System, step: float, target_accept: float) -> Averaging:
    """Double or halve ``step`` until one leapfrog crosses the target acceptance rate."""
    initial = refresh_momentum(system, CURRENT)
    grow = initial - leapfrog(system, CURRENT, CURRENT + 1, step) > math.log(target_accept)
    for _ in range(100):
        trial = step * 2 if grow else step / 2
        accepted = initial - leapfrog(system, CURRENT, CURRENT + 1, trial) > math.log(target_accept)
        if grow and (not accepted or trial > 2):
            break
        step = trial
        if accepted and not grow:
            break
    return Averaging(math.log(step), math.log(step), math.log(10 * step), 0.0, 0)


@kernel
def update(old: Averaging, shortfall: float) -> Averaging:
    """Take in by how much one transition's acceptance rate fell short of the target."""
    n = old.updates + 1
    mean = old.shortfall + (shortfall - old.shortfall) / (n + _T0)
    log_step = min(old.centre - mean * math.sqrt(n) / _GAMMA, _MAX_LOG_STEP)
    log_mean_step = old.log_mean_step + (log_step - old.log_mean_step) * n**-_KAPPA
    return Averaging(log_step, log_mean_step, old.centre, mean, n)
