"""A chain of NUTS: warm it up, then draw from it a span at a time."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from ..jit import kernel
from ..protocol import Cancelled, Span
from ..random import uniform
from . import metric, step_size
from .density import Native
from .discrete import Discrete, sweep
from .integrator import System, log_density, position, refresh_density
from .trajectory import CURRENT, ROWS, transition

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
def _warm_up(
    system: System,
    discrete: Discrete,
    windows: np.ndarray,
    tune: int,
    target_accept: float,
    stop: np.ndarray,
) -> float:
    """Adapt the metric from two overlapping windows, and at the end the step size alone."""
    refresh_density(system, CURRENT)
    metric.guess_from_gradient(system)
    averaging = step_size.first_guess(system, 0.1, target_accept)
    final = tune - int(_FINAL_SHARE * tune)
    older, in_older, in_newer = 0, 1, 1
    metric.observe(system, windows[0], in_older)
    metric.observe(system, windows[1], in_newer)
    adopted = False
    for t in range(tune):
        if stop[0]:
            break
        sweep(system, discrete, 2 / math.sqrt(t + 4))
        result = transition(system, math.exp(averaging.log_step))
        length = _EARLY_WINDOW if t < _EARLY_SHARE * tune else min(_WINDOW, tune // 5)
        late = t + length > final
        accept = result.symmetric_accept if late else result.accept
        averaging = step_size.update(averaging, target_accept - accept)
        if t >= final or not result.moved:
            continue
        in_older, in_newer = in_older + 1, in_newer + 1
        metric.observe(system, windows[older], in_older)
        metric.observe(system, windows[1 - older], in_newer)
        if in_newer >= length and not late:
            older, in_older, in_newer = 1 - older, in_newer, 0
        if in_older >= 3:
            metric.adopt(system, windows[older])
            if not adopted:
                averaging = step_size.first_guess(
                    system, math.exp(averaging.log_mean_step), target_accept
                )
                adopted = True
    return math.exp(averaging.log_mean_step)


@kernel
def _draw(
    system: System,
    discrete: Discrete,
    mean_step: float,
    span: Span,
    positions: np.ndarray,
    stats: np.ndarray,
    diverging: np.ndarray,
    stop: np.ndarray,
) -> None:
    refresh_density(system, CURRENT)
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


class Chain:
    """Working memory for a chain, filled from a state of plain arrays that it leaves unchanged.

    ``explain`` is called with a position at which the density raised. If it returns, such
    positions count as having no density.
    """

    def __init__(
        self,
        density: Native,
        discrete: Discrete,
        state: dict[str, Any],
        explain: Callable[[np.ndarray], None],
    ) -> None:
        size = state["position"].size
        points = np.zeros((ROWS, 3 * size + 1))
        points[CURRENT, :size] = state["position"]
        self.system = System(
            density, state["variance"].copy(), points, state["rng"].copy(), np.full(size, np.nan)
        )
        self.discrete = Discrete(discrete.at, discrete.categories, state["jump_scale"])
        self.step_size = state["step_size"]
        self.explain = explain

    @staticmethod
    def cold(position: np.ndarray, rng: np.ndarray, discrete: Discrete) -> dict[str, Any]:
        """The state of a chain that has yet to be warmed up."""
        variance = np.ones(position.size)
        variance[discrete.at] = 0
        return {
            "position": position,
            "variance": variance,
            "step_size": 1.0,
            "jump_scale": discrete.scale.copy(),
            "rng": rng,
        }

    @property
    def state(self) -> dict[str, Any]:
        system = self.system
        return {
            "position": system.points[CURRENT, : system.variance.size].copy(),
            "variance": system.variance,
            "step_size": self.step_size,
            "jump_scale": self.discrete.scale,
            "rng": system.rng,
        }

    def warm_up(self, tune: int, target_accept: float, stop: np.ndarray) -> None:
        windows = np.zeros((2, metric.WINDOW_ROWS, self.system.variance.size))
        self.step_size = _warm_up(self.system, self.discrete, windows, tune, target_accept, stop)
        self._check(stop)

    def draw(self, span: Span, stop: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The kept positions, their statistics, and the numbers of the divergent transitions."""
        positions = np.empty((span.rows, self.system.variance.size))
        stats = np.empty(span.rows, STATS)
        diverging = np.empty(span.length, bool)
        _draw(self.system, self.discrete, self.step_size, span, positions, stats, diverging, stop)
        self._check(stop)
        return positions, stats, diverging.nonzero()[0] + span.start

    def _check(self, stop: np.ndarray) -> None:
        if stop[0]:
            raise Cancelled
        if not math.isnan(self.system.fault[0]):
            self.explain(self.system.fault)
