"""Maximise a log density from a starting point by BFGS, and measure the local maximum (*top*).

A climb carries *axes*: directions, as rows, each about one standard deviation long. They are a
factor of BFGS's inverse Hessian, which keeps its digits where raw covariates would ruin the matrix
itself (Brodlie, Gourlay and Greenstadt, 1973). Discrete elements are on no axis, and so stay fixed.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from ...util.jit import kernel, subroutine
from .surface import Surface, height_at

TOP, NOT_YET, HOPELESS = range(3)
_FLAT = 1e-4
"""The expected gain in log density below which a climb ends."""
_STEPS, _STEPS_PER_AXIS, _TRIES = 80, 6, 60
_FIRST_REACH = 0.5
"""The longest first step, in units of the starts' spread. A longer one could skip a mode."""
_LEAST_DROP, _MOST_DROP = 0.01, 0.2
"""The range of the fall in log density over which the curvature at a top is measured."""
_UNCORRELATED = 0.3
"""The result of `_whiten` above which the axes count as those of Laplace's approximation."""
_SMALLEST = 1e-11
"""The length of an axis, relative to the position, below which it is lost in rounding."""


class Climber(NamedTuple):
    """The current point of a BFGS optimisation, and its working memory."""

    q: np.ndarray
    here: np.ndarray
    """(size + 1,): the gradient and the log density at ``q``."""
    axes: np.ndarray
    """(axis, size), with an axis for each continuous element."""
    trial: np.ndarray
    there: np.ndarray
    """(size + 1,): the gradient and the log density at ``trial``."""
    direction: np.ndarray
    slopes: np.ndarray
    """(2, axis): the gradient along each axis, and its change over a step."""
    curvature: np.ndarray
    """(axis, axis): the curvature of the log density along each pair of axes."""


def climber_for(size: int, axes: int) -> Climber:
    shapes: tuple[Any, ...] = (
        size,
        size + 1,
        (axes, size),
        size,
        size + 1,
        size,
        (2, axes),
        (axes, axes),
    )
    return Climber(*map(np.empty, shapes))


@subroutine
def climb(surface: Surface, climber: Climber, spread: np.ndarray) -> None:
    """Go uphill from ``q``, where ``here`` has been evaluated, until the density is flat."""
    q, here, axes, direction = climber.q, climber.here, climber.axes, climber.direction
    reach = _FIRST_REACH
    for _ in range(_STEPS + _STEPS_PER_AXIS * len(axes)):
        slope = expected_gain(climber) * 2
        if not _FLAT < slope / 2 < math.inf:
            return
        longest = 0.0
        for i in range(q.size):
            direction[i] = 0.0
            for k in range(len(axes)):
                direction[i] += climber.slopes[0, k] * axes[k, i]
            longest = max(longest, abs(direction[i]) / spread[i])
        step = _line_search(surface, climber, min(1.0, reach / longest), slope)
        if not step:
            return
        reach = max(reach, step * longest)
        _update_axes(climber, step, slope)
        for i in range(q.size):
            q[i] = climber.trial[i]
        for i in range(here.size):
            here[i] = climber.there[i]


@subroutine
def expected_gain(climber: Climber) -> float:
    """Return the log density that a Newton step would gain.

    The gradient along the axes is left in ``slopes``.
    """
    total = 0.0
    for k in range(len(climber.axes)):
        climber.slopes[0, k] = _along(climber.axes, k, climber.here)
        total += climber.slopes[0, k] ** 2
    return total / 2


@kernel
def _along(axes: np.ndarray, k: int, gradient: np.ndarray) -> float:
    total = 0.0
    for i in range(axes.shape[1]):
        total += axes[k, i] * gradient[i]
    return total


@subroutine
def _try(surface: Surface, climber: Climber, direction: np.ndarray, step: float) -> float:
    """Evaluate the point a ``step`` along ``direction``, and return its gain in log density."""
    for i in range(direction.size):
        climber.trial[i] = climber.q[i] + step * direction[i]
    return height_at(surface, climber.trial, climber.there) - climber.here[direction.size]


@kernel
def _line_search(surface: Surface, climber: Climber, step: float, slope: float) -> float:
    """Return a step along ``direction`` that gains enough, or 0. Its end is left in ``trial``."""
    direction = climber.direction
    for tries in range(_TRIES):
        gain = _try(surface, climber, direction, step)
        if gain > 1e-4 * step * slope:
            break
        # Aim at the top of the parabola through what is known.
        step *= min(max(0.5 * step * slope / (step * slope - gain), 0.1), 0.5)
        if tries == _TRIES - 1 or step * slope < _FLAT / 100:
            return 0.0
    # Beside a wall such as exp(x), a Newton step takes off only one factor of e.
    while tries == 0 and gain > max(0.55 * step * slope, 1.0):
        further = _try(surface, climber, direction, 2 * step)
        if not further > gain:
            _try(surface, climber, direction, step)
            break
        step, gain, slope = 2 * step, further, slope / 2
    return step


@kernel
def _update_axes(climber: Climber, step: float, slope: float) -> None:
    """Make the BFGS update, with Powell's damping where the density is not concave."""
    axes, slopes, bend = climber.axes, climber.slopes, 0.0
    for k in range(len(axes)):
        slopes[1, k] = (slopes[0, k] - _along(axes, k, climber.there)) / step
        bend += slopes[0, k] * slopes[1, k] / slope
    trust = 1.0 if bend >= 0.2 else 0.8 / (1 - bend)
    bend = max(bend, 0.2)
    for k in range(len(axes)):
        change = trust * slopes[1, k] + (1 - trust) * slopes[0, k]
        amount = (slopes[0, k] / math.sqrt(bend) - change / bend) / slope
        for i in range(axes.shape[1]):
            axes[k, i] += amount * climber.direction[i]


@subroutine
def measure(surface: Surface, climber: Climber) -> int:
    """Bring the axes nearer to those of Laplace's approximation at ``q``, and say what is there.

    Return `TOP` if they were near already, and the density falls on all sides. Return `HOPELESS` if
    it has no curvature to measure, as at an edge or deep in a funnel's neck.
    """
    axes, curvature, falls = climber.axes, climber.curvature, True
    for k in range(len(axes)):
        step, drop, least = 0.3, 0.0, 0.0
        for _ in range(_TRIES // 3):
            ahead = -_try(surface, climber, axes[k], step)
            for j in range(len(axes)):
                curvature[k, j] = -_along(axes, j, climber.there)
            behind = -_try(surface, climber, axes[k], -step)
            drop, least = (ahead + behind) / 2, min(ahead, behind)
            if _LEAST_DROP < drop < _MOST_DROP:
                break
            step *= min(max(math.sqrt(0.05 / max(drop, 1e-9)), 0.2), 4.0)
        if not (_LEAST_DROP < drop < _MOST_DROP and _is_resolved(climber.q, axes[k], step)):
            return HOPELESS
        falls &= least > 0
        for j in range(len(axes)):
            curvature[k, j] = (curvature[k, j] + _along(axes, j, climber.there)) / (2 * step)
        curvature[k, k] = 2 * drop / step**2
    were_near = _whiten(axes, curvature) > _UNCORRELATED
    return TOP if falls and were_near and expected_gain(climber) < _LEAST_DROP else NOT_YET


@kernel
def _is_resolved(q: np.ndarray, axis: np.ndarray, step: float) -> bool:
    is_resolved = False
    for i in range(q.size):
        is_resolved |= abs(step * axis[i]) > _SMALLEST * abs(q[i])
    return is_resolved


@kernel
def _whiten(axes: np.ndarray, curvature: np.ndarray) -> float:
    """Divide the axes by the Cholesky factor of the ``curvature`` along them, made symmetric.

    Return the least share of an axis's curvature that the others did not explain. Differences can
    make that negative, and such an axis is then stretched as if it were small.
    """
    least = 1.0
    for k in range(len(axes)):
        left = curvature[k, k]
        for j in range(k):
            entry = (curvature[k, j] + curvature[j, k]) / 2
            for m in range(j):
                entry -= curvature[k, m] * curvature[j, m]
            curvature[k, j] = entry / curvature[j, j]
            left -= curvature[k, j] ** 2
        least = min(least, left / curvature[k, k])
        curvature[k, k] = math.sqrt(max(abs(left), 1e-6 * curvature[k, k]))
        for i in range(axes.shape[1]):
            for j in range(k):
                axes[k, i] -= curvature[k, j] * axes[j, i]
            axes[k, i] /= curvature[k, k]
    return least
