"""The step size: a first guess, then dual averaging (Hoffman and Gelman, 2014, section 3.2)."""

import math
from typing import Any

from ...util.jit import kernel
from ..moves.integrator import CURRENT, PROPOSAL, System, leapfrog, refresh_momentum

_GAMMA, _KAPPA, _T0 = 0.05, 0.75, 10.0
_MAX_LOG_STEP = math.log(math.pi)
"""The log of the longest step: half a period of a Gaussian that the metric fits."""


@kernel
def restart(averaging: Any, system: System, target_accept: float) -> None:
    """Double or halve the step until one leapfrog crosses the target acceptance rate.

    ``averaging`` is a record with the fields that are set here.
    """
    step, level = math.exp(averaging.log_mean_step), math.log(target_accept)
    initial = refresh_momentum(system, CURRENT)
    grow = True
    for attempt in range(101):
        trial = step * (1.0 if attempt == 0 else 2.0 if grow else 0.5)
        accepted = initial - leapfrog(system, CURRENT, PROPOSAL, trial) > level
        if attempt == 0:
            grow = accepted
        elif grow and (not accepted or trial > 2):
            break
        step = trial
        if accepted and not grow:
            break
    averaging.log_step = averaging.log_mean_step = math.log(step)
    averaging.centre, averaging.shortfall, averaging.updates = math.log(10 * step), 0.0, 0


@kernel
def update(averaging: Any, shortfall: float) -> None:
    """Update the averages, given by how much one acceptance rate fell short of the target."""
    averaging.updates += 1
    n = averaging.updates
    averaging.shortfall += (shortfall - averaging.shortfall) / (n + _T0)
    log_step = averaging.centre - averaging.shortfall * math.sqrt(n) / _GAMMA
    averaging.log_step = min(log_step, _MAX_LOG_STEP)
    averaging.log_mean_step += (averaging.log_step - averaging.log_mean_step) * n**-_KAPPA
