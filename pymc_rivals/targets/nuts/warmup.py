"""One chain's warm-up. It pauses whenever the metric's directions are worth estimating."""

import math
from typing import NamedTuple

import numpy as np

from ...jit import kernel
from . import diagonal, step_size
from .discrete import DiscreteElements, sweep
from .integrator import System, gradient, position, refresh_density
from .trajectory import CURRENT, deepest, transition

NEVER, IF_IT_MAY_PAY, ALSO_LATE, ALWAYS = range(4)
PROGRESS = np.dtype(
    [
        *((name, "i8") for name in ("t", "older", "in_older", "in_newer", "recorded")),
        *((name, "i8") for name in ("reviewed", "estimated", "steps", "updates")),
        *((name, "f8") for name in ("log_step", "log_mean_step", "centre", "shortfall")),
        *((name, "?") for name in ("adopted", "new_metric")),
    ],
    align=True,
)
_EARLY_SHARE, _EARLY_WINDOW, _WINDOW, _FINAL_SHARE = 0.3, 10, 80, 0.15
_MIDDLE_SHARE, _FIRST_REVIEW, _FIRST_DEPTH, _PER_DEPTH = 0.55, 8, 4, 25
_AMPLE = 50
"""The transitions for each element after which an estimate of the directions is not renewed."""
_MILD = 1.25
"""The inflation from a correlation of 0.45, which can already cost half of the effective draws."""


class Adaptation(NamedTuple):
    tune: int
    target_accept: float
    reviews: int
    """The rule for pausing: `NEVER`, `IF_IT_MAY_PAY`, that and `ALSO_LATE`, or `ALWAYS`."""
    scouted_at: int
    """The transition after which it pauses in any case, or 0."""
    progress: np.ndarray
    """One record of dtype `PROGRESS`, which is zero at the start."""
    windows: np.ndarray
    """(2, 5, size): two overlapping windows of moments, to estimate the diagonal from."""
    history: np.ndarray
    """(2, draw, size): ring buffers of the latest positions and of their gradients."""


@kernel
def is_early(t: int, tune: int) -> bool:
    return t < _EARLY_SHARE * tune


@kernel
def _final(tune: int) -> int:
    """Return the transition from which on only the step size is adapted."""
    return tune - int(_FINAL_SHARE * tune)


@kernel
def go_on(system: System, discrete: DiscreteElements, plan: Adaptation, stop: np.ndarray) -> bool:
    """Continue the warm-up. Return True if it has paused, to be scouted or for a review."""
    at, tune = plan.progress[0], plan.tune
    refresh_density(system, CURRENT, CURRENT)
    if at.t == 0:
        diagonal.guess_from_gradient(system.metric.variance, gradient(system, CURRENT))
        at.log_mean_step, at.new_metric = math.log(0.1), True
    while not stop[0]:
        if at.new_metric:
            step_size.restart(at, system, plan.target_accept)
            at.new_metric = False
        t = at.t
        if t >= tune:
            break
        early, depth = is_early(t, tune), deepest(system)
        if early and plan.reviews:  # a better metric is cheaper than a long trajectory
            depth = min(depth, _FIRST_DEPTH + t // _PER_DEPTH)
        system.settled[0] = not early
        if discrete.at.size:
            sweep(system, discrete, 2 / math.sqrt(t + 4))
        result = transition(system, math.exp(at.log_step), depth, early)
        length = _EARLY_WINDOW if early else min(_WINDOW, tune // 5)
        late = t + length > _final(tune)
        accept = result.symmetric_accept if late else result.accept
        step_size.update(at, plan.target_accept - accept)
        at.t += 1
        at.steps += result.steps
        if t < _final(tune) and result.moved:
            _learn(system, plan, 0 if late else length)
        if plan.reviews and _review_is_due(at.t, at.reviewed, tune):
            steps = at.steps / (at.t - at.reviewed)
            at.reviewed, at.steps = at.t, 0
            if plan.reviews == ALWAYS or _may_pay(system, plan, steps):
                at.estimated = at.t
                return True
        if at.t == plan.scouted_at:
            return True
    return False


@kernel
def _learn(system: System, plan: Adaptation, length: int) -> None:
    """Add the current point to the windows. They swap when the newer has ``length``, unless 0."""
    at, q, g = plan.progress[0], position(system, CURRENT), gradient(system, CURRENT)
    at.in_older += 1
    at.in_newer += 1
    diagonal.observe(plan.windows[at.older], q, g, at.in_older)
    diagonal.observe(plan.windows[1 - at.older], q, g, at.in_newer)
    if at.in_newer >= length > 0:
        at.older, at.in_older, at.in_newer = 1 - at.older, at.in_newer, 0
    if at.in_older >= 3 and not system.metric.stretch.size:
        diagonal.adopt(system.metric.variance, plan.windows[at.older])
        at.new_metric, at.adopted = not at.adopted, True
    if plan.history.size:
        row = at.recorded % plan.history.shape[1]
        for i in range(q.size):
            plan.history[0, row, i], plan.history[1, row, i] = q[i], g[i]
        at.recorded += 1


@kernel
def _review_is_due(t: int, reviewed: int, tune: int) -> bool:
    if is_early(t, tune):
        return t >= reviewed + max(_FIRST_REVIEW, reviewed // 4)
    return is_early(t - 1, tune) or t == int(_MIDDLE_SHARE * tune) or t == _final(tune)


@kernel
def _may_pay(system: System, plan: Adaptation, steps: float) -> bool:
    """Tell if a review may pay: trajectories are long, or gradients do not track the draws."""
    at, size = plan.progress[0], system.metric.variance.size
    long = steps / (2.7 * size**0.25)  # relative to the steps of an isotropic Gaussian
    stretched = system.metric.stretch.size > 0
    if plan.reviews == ALSO_LATE and not is_early(at.t - 1, plan.tune):
        return True
    if at.t == _final(plan.tune) and stretched:
        return at.estimated < _AMPLE * size
    if at.t < 2 * at.estimated and at.estimated > 2 * size:  # too little is new
        return False
    if stretched:
        return long > 1.5
    inflation = diagonal.inflation(plan.windows[at.older])
    if is_early(at.t - 1, plan.tune):  # the windows are short, and the signs noisy
        return long > 3 and inflation > 10
    least = _MILD if at.t == int(_MIDDLE_SHARE * plan.tune) else 3
    return long > 3 or (inflation > least and at.t < _final(plan.tune))
