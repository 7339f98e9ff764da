"""One chain of NUTS: its warm-up, and a span of its draws."""

import math

import numpy as np

from ...jit import kernel
from ..protocol import Span
from ..random import uniform
from . import metric, step_size
from .discrete import Discrete, sweep
from .integrator import WATCHING, System, gradient, log_density, position, refresh_density
from .trajectory import CURRENT, transition

STATS = np.dtype(
    [
        ("lp", "f8"),
        ("energy", "f8"),
        ("energy_error", "f4"),
        ("acceptance_rate", "f4"),
        ("step_size", "f4"),
        ("n_steps", "i2"),
        ("tree_depth", "i1"),
        ("diverging", "?"),
        ("reached_max_treedepth", "?"),
    ]
)

_EARLY_SHARE, _EARLY_WINDOW, _WINDOW, _FINAL_SHARE = 0.3, 10, 80, 0.15
_JITTER = 0.1
"""The step size varies by this share, so that no trajectory resonates with the target's period."""


@kernel
def warm_up(
    system: System,
    discrete: Discrete,
    windows: np.ndarray,
    tune: int,
    target_accept: float,
    stop: np.ndarray,
) -> float:
    """Adapt the metric from two overlapping windows, and at the end the step size alone."""
    refresh_density(system, CURRENT, CURRENT)
    q, g = position(system, CURRENT), gradient(system, CURRENT)
    metric.guess_from_gradient(system.variance, g)
    averaging = step_size.first_guess(system, 0.1, target_accept)
    final = tune - int(_FINAL_SHARE * tune)
    older, in_older, in_newer = 0, 1, 1
    metric.observe(windows[0], q, g, in_older)
    metric.observe(windows[1], q, g, in_newer)
    adopted = False
    for t in range(tune):
        if stop[0]:
            break
        system.flags[WATCHING] = t >= _EARLY_SHARE * tune  # before, any step may be a wild one
        sweep(system, discrete, 2 / math.sqrt(t + 4))
        result = transition(system, math.exp(averaging.log_step))
        length = _EARLY_WINDOW if t < _EARLY_SHARE * tune else min(_WINDOW, tune // 5)
        late = t + length > final
        accept = result.symmetric_accept if late else result.accept
        averaging = step_size.update(averaging, target_accept - accept)
        if t >= final or not result.moved:
            continue
        in_older, in_newer = in_older + 1, in_newer + 1
        metric.observe(windows[older], q, g, in_older)
        metric.observe(windows[1 - older], q, g, in_newer)
        if in_newer >= length and not late:
            older, in_older, in_newer = 1 - older, in_newer, 0
        if in_older >= 3:
            metric.adopt(system.variance, windows[older])
            if not adopted:
                averaging = step_size.first_guess(
                    system, math.exp(averaging.log_mean_step), target_accept
                )
                adopted = True
    return math.exp(averaging.log_mean_step)


@kernel
def draw(
    system: System,
    discrete: Discrete,
    mean_step: float,
    span: Span,
    positions: np.ndarray,
    stats: np.ndarray,
    diverging: np.ndarray,
    stop: np.ndarray,
) -> None:
    system.flags[WATCHING] = True
    refresh_density(system, CURRENT, CURRENT)
    q = position(system, CURRENT)
    row = 0
    for t in range(span.start, span.stop):
        if stop[0]:
            break
        sweep(system, discrete, 0.0)
        step = mean_step * (1 + _JITTER * (2 * uniform(system.rng) - 1))
        result = transition(system, step)
        diverging[t - span.start] = result.diverging
        if (t + 1) % span.stride == 0:
            for i in range(q.size):
                positions[row, i] = q[i]
            record = stats[row]
            record.lp = log_density(system, CURRENT)
            record.energy = result.energy
            record.energy_error = result.energy_error
            record.acceptance_rate = result.accept
            record.step_size = step
            record.n_steps = result.steps
            record.tree_depth = result.depth
            record.diverging = result.diverging
            record.reached_max_treedepth = result.reached_max_depth
            row += 1
