"""Adapt one chain's step size and diagonal metric, in compiled code.

The chain pauses whenever it is worth estimating the metric's correlations, which `review` does.
"""

import math
from typing import NamedTuple

import numpy as np

from ...util.jit import kernel, subroutine
from ..moves import metric
from ..moves.integrator import CURRENT, System, gradient, position, refresh_density
from ..moves.trajectory import deepest
from ..moves.transition import Moves, advance, take_nearest_metric
from ..state import Stacked, blank, metric_of
from . import diagonal, step_size

NEVER, IF_IT_MAY_PAY, ALSO_LATE, ALWAYS = range(4)
PROGRESS = np.dtype(
    [
        ("tune", "i8"),
        ("target_accept", "f8"),
        ("work", "f8"),  # a guess at the nanoseconds of a gradient
        ("reviews", "i8"),  # when the metric is reviewed: one of the four rules above
        ("kind", "i8"),  # of the metric that a review looks for
        ("until", "i8"),  # the transition at which the chain waits, or NO_PAUSE
        ("guide", "i8"),  # its row of `Adaptation.guides`
        ("reach", "f8"),  # the squared distance from its guide within which it waits, or 0
        *((name, "i8") for name in ("t", "older", "in_older", "in_newer", "recorded")),
        *((name, "i8") for name in ("reviewed", "estimated", "steps", "all_steps", "updates")),
        *((name, "f8") for name in ("log_step", "log_mean_step", "centre", "shortfall")),
        *((name, "?") for name in ("adopted", "new_metric", "wants_review", "is_over")),
        *((name, "i8") for name in ("practised", "proposed")),
        *((name, "f8") for name in ("rejected", "farthest")),
        *((name, "?") for name in ("is_practising", "has_diverged", "wants_centre")),
    ],
    align=True,
)
"""The dtype of one chain's warm-up: its settings, and then counters that start at zero."""
NO_PAUSE = -1
_EARLY_SHARE, _EARLY_WINDOW, _WINDOW, _FINAL_SHARE = 0.3, 10, 80, 0.15
_MIDDLE_SHARE, _FIRST_REVIEW, _FIRST_DEPTH, _PER_DEPTH = 0.55, 8, 4, 25
_AMPLE = 50
"""The transitions for each element after which an estimate of the directions is not renewed."""
_MILD = 1.25
"""The `diagonal.inflation` of a correlation of 0.45, which can already halve the ESS."""


class Adaptation(NamedTuple):
    """The warm-up of many chains. Each array has the chains on its first axis."""

    progress: np.ndarray
    """Records of dtype `PROGRESS`."""
    windows: np.ndarray
    """(chain, 2, 5, size): two overlapping windows of moments, to estimate the diagonal from."""
    history: np.ndarray
    """(chain, 2, draw, size): ring buffers of the latest positions and of their gradients."""
    guides: Stacked
    """The mean (as a position) and the metric of each `Lesson` that chains are heading for."""


_NO_ROOM = np.empty((0, 0, 0, 0))
NO_PLAN = Adaptation(np.zeros(0, PROGRESS), _NO_ROOM, _NO_ROOM, blank(0, 0, 0, 0))


@kernel
def is_early(t: int, tune: int) -> bool:
    return t < _EARLY_SHARE * tune


@kernel
def _final(tune: int) -> int:
    """Return the transition from which on only the step size is adapted."""
    return tune - int(_FINAL_SHARE * tune)


@kernel
def go_on(system: System, moves: Moves, plan: Adaptation, chain: int, stop: np.ndarray) -> None:
    """Continue a chain's warm-up until it ends, needs a `review` of its metric, or must pause.

    A chain that jumps takes its metrics from its mixture, so it adapts only its step size.
    """
    at, has_modes = plan.progress[chain], len(moves.mixture) > 0
    tune = at.tune
    refresh_density(system, CURRENT, CURRENT)
    if at.t == 0:
        diagonal.guess_from_gradient(system.metric.variance, gradient(system, CURRENT))
        at.log_mean_step, at.new_metric = math.log(0.1), True
        if has_modes:
            at.reviews = NEVER
            take_nearest_metric(system, moves)
    while not (stop[0] or at.wants_review or at.t == at.until):
        if at.reach and _distance_from_guide(system, plan.guides, at.guide) <= at.reach:
            at.until = at.t
            break
        if at.new_metric:
            step_size.restart(at, system, at.target_accept)
            at.new_metric = False
        t = at.t
        if t >= tune:
            at.is_over = True
            break
        early, depth = is_early(t, tune) and not has_modes, deepest(system)
        if early and at.reviews:  # a better metric is cheaper than a long trajectory
            depth = min(depth, _FIRST_DEPTH + t // _PER_DEPTH)
        system.settled[0] = not early
        step, learning_rate = math.exp(at.log_step), 2 / math.sqrt(t + 4)
        result = advance(system, moves, np.int64(0), step, depth, early, learning_rate)[0]
        length = _EARLY_WINDOW if early else min(_WINDOW, tune // 5)
        late = t + length > _final(tune)
        accept = result.symmetric_accept if late else result.accept
        step_size.update(at, at.target_accept - accept)
        at.t += 1
        at.steps += result.steps
        at.all_steps += result.steps
        if t < _final(tune) and result.moved and not has_modes:
            _learn(system, plan, chain, 0 if late else length)
        if at.reviews and _review_is_due(at.t, at.reviewed, tune):
            steps = at.steps / (at.t - at.reviewed)
            at.reviewed, at.steps = at.t, 0
            if at.reviews == ALWAYS or _may_pay(system, plan, chain, steps):
                at.estimated, at.wants_review = at.t, True


@kernel
def _distance_from_guide(system: System, guides: Stacked, guide: int) -> float:
    centre, q = guides.position[guide], position(system, CURRENT)
    return metric.squared_distance(metric_of(guides, guide), centre, q)


@kernel
def _learn(system: System, plan: Adaptation, chain: int, length: int) -> None:
    """Record the current draw, and update the diagonal metric from the older window.

    Once the newer window has ``length`` draws it becomes the older. With a ``length`` of 0 it never
    does.
    """
    at = plan.progress[chain]
    record(system, plan, chain)
    if at.in_newer >= length > 0:
        at.older, at.in_older, at.in_newer = 1 - at.older, at.in_newer, 0
    if at.in_older >= 3 and not system.metric.stretch.size:
        diagonal.adopt(system.metric.variance, plan.windows[chain, at.older])
        at.new_metric, at.adopted = not at.adopted, True


@subroutine
def record(system: System, plan: Adaptation, chain: int) -> None:
    """Add the position and its gradient to the metric's running moments and recent draws."""
    at, q, g = plan.progress[chain], position(system, CURRENT), gradient(system, CURRENT)
    at.in_older += 1
    at.in_newer += 1
    diagonal.observe(plan.windows[chain, at.older], q, g, at.in_older)
    diagonal.observe(plan.windows[chain, 1 - at.older], q, g, at.in_newer)
    row = at.recorded % plan.history.shape[2]
    for i in range(q.size):
        plan.history[chain, 0, row, i], plan.history[chain, 1, row, i] = q[i], g[i]
    at.recorded += 1


@kernel
def _review_is_due(t: int, reviewed: int, tune: int) -> bool:
    if is_early(t, tune):
        return t >= reviewed + max(_FIRST_REVIEW, reviewed // 4)
    return is_early(t - 1, tune) or t == int(_MIDDLE_SHARE * tune) or t == _final(tune)


@kernel
def _may_pay(system: System, plan: Adaptation, chain: int, steps: float) -> bool:
    """Tell whether a `review` may pay: trajectories are long, or elements seem correlated."""
    at, size = plan.progress[chain], system.metric.variance.size
    long = steps / (2.7 * size**0.25)  # relative to the steps of an isotropic Gaussian
    stretched = system.metric.stretch.size > 0
    if at.reviews == ALSO_LATE and not is_early(at.t - 1, at.tune):
        return True
    if at.t == _final(at.tune) and stretched:
        return at.estimated < _AMPLE * size
    if at.t < 2 * at.estimated and at.estimated > 2 * size:  # too little is new
        return False
    if stretched:
        return long > 1.5
    inflation = diagonal.inflation(plan.windows[chain, at.older])
    if is_early(at.t - 1, at.tune):  # the windows are short, and the signs noisy
        return long > 3 and inflation > 10
    least = _MILD if at.t == int(_MIDDLE_SHARE * at.tune) else 3
    return long > 3 or (inflation > least and at.t < _final(at.tune))
