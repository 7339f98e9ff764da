"""Make warm-up transitions under a fixed metric, to measure how well NUTS or split HMC does."""

import math

import numpy as np

from ...util.jit import kernel
from ..moves import metric
from ..moves.integrator import CURRENT, System, position, refresh_density
from ..moves.trajectory import deepest
from ..moves.transition import Moves, advance, split_steps_at
from . import diagonal, step_size
from .adaptation import Adaptation, record


@kernel
def go_on(system: System, moves: Moves, plan: Adaptation, chain: int, stop: np.ndarray) -> None:
    """Continue a chain's transitions under a fixed metric until its round of them ends.

    The step size of NUTS goes on adapting.
    """
    at = plan.progress[chain]
    refresh_density(system, CURRENT, CURRENT)
    system.settled[0] = True
    if at.wants_centre:
        _fit_gaussian(system, moves, plan.windows[chain, at.older])
        at.wants_centre = False
    if at.new_metric:
        step_size.restart(at, system, at.target_accept)
        at.new_metric = False
    while not (stop[0] or at.t == at.until):
        steps, step = split_steps_at(moves, at.practised), math.exp(at.log_step)
        result = advance(system, moves, steps, step, deepest(system), np.bool_(False), 0.0)[0]
        if steps:
            at.proposed += 1
            at.rejected += 1 - result.symmetric_accept
        else:
            step_size.update(at, at.target_accept - result.symmetric_accept)
        at.t += 1
        at.practised += 1
        at.steps += result.steps
        at.all_steps += result.steps
        at.has_diverged |= result.diverging
        distance = metric.squared_distance(system.metric, moves.centre, position(system, CURRENT))
        at.farthest = max(at.farthest, distance)
        record(system, plan, chain)


@kernel
def _fit_gaussian(system: System, moves: Moves, window: np.ndarray) -> None:
    """Estimate the centre from a ``window`` of moments, and also the metric if that is diagonal."""
    if not system.metric.stretch.size:
        diagonal.adopt(system.metric.variance, window)
    # The mean gradient shows by how much the mean of a few draws misses the centre.
    mean, mean_gradient = window[diagonal.MEAN], window[diagonal.MEAN_GRADIENT]
    metric.drift(system.metric, mean, mean_gradient, 1.0, moves.centre)
