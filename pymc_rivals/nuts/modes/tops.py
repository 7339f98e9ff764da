"""Optimise a batch of densities from many starts, in one compiled call, and list their maxima.

Each optimisation is a *scout*, and each local maximum a *top*.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...compiler.calling import call_at
from ...util.jit import entry_point, subroutine
from .climbing import HOPELESS, TOP, Climber, climb, expected_gain, measure
from .surface import Surface, height_at

NO_START, NO_TOP = -1, -2
"""A scout's result if its start has no density, and if it found no top or the list was full."""
_LEVEL = 0.05
"""The tolerance in log density within which two end points, and one between, are the same top."""
_ROUNDS = 4


class Tops(NamedTuple):
    """The distinct tops of each density. All arrays have the densities on their first axis."""

    found: np.ndarray
    positions: np.ndarray
    """(density, room, size). Here and below, only the first ``found`` tops of a density are set."""
    heights: np.ndarray
    axes: np.ndarray
    """(density, room, axis, size), as in `Climber`."""
    highest_elsewhere: np.ndarray
    """The greatest height at which a scout ended without reaching a top."""


def tops_for(densities: int, room: int, size: int, axes: int) -> Tops:
    return Tops(
        np.zeros(densities, np.int64),
        np.empty((densities, room, size)),
        np.empty((densities, room)),
        np.empty((densities, room, axes, size)),
        np.full(densities, -np.inf),
    )


class Surfaces(NamedTuple):
    """The fields of a `Surface` for each density. They have ``at`` and ``out`` in common."""

    densities: np.ndarray
    at: np.ndarray
    positions: np.ndarray
    out: np.ndarray

    @classmethod
    def of(cls, each: Sequence[Surface]) -> Surfaces:
        densities, at, positions, out = zip(*each, strict=True)
        return cls(np.array(densities), at[0], np.array(positions), out[0])


class Scouts(NamedTuple):
    """The starts of a batch of optimisations, and their results."""

    starts: np.ndarray
    """(density, scout, try, size): candidate starts, of which each scout takes the highest."""
    spread: np.ndarray
    """(density, size): how far apart plausible values of each element are."""
    held: np.ndarray
    """(scout, size): True for the elements that stay fixed until the others have been optimised."""
    reached: np.ndarray
    """(density, scout): the number of each one's top, or `NO_START` or `NO_TOP`."""


@entry_point
def send(
    surfaces: Surfaces,
    continuous: np.ndarray,
    scouts: Scouts,
    tops: Tops,
    climber: Climber,
    stop: np.ndarray,
) -> None:
    """Let each scout climb. ``continuous`` has the indices of the elements that can move."""
    q, size = climber.q, climber.q.size
    for d in range(len(surfaces.densities)):
        density, spread = call_at(surfaces.densities[d], np.int64(0)), scouts.spread[d]
        surface = Surface(density, surfaces.at, surfaces.positions[d], surfaces.out)
        for s in range(scouts.starts.shape[1]):
            if stop[0]:
                return
            best, scouts.reached[d, s] = -math.inf, NO_START
            for t in range(scouts.starts.shape[2]):
                height = height_at(surface, scouts.starts[d, s, t], climber.there)
                if height > best:
                    best = height
                    for i in range(size):
                        q[i] = scouts.starts[d, s, t, i]
                    for i in range(size + 1):
                        climber.here[i] = climber.there[i]
            if best == -math.inf:
                continue
            for is_holding in (True, False):
                holds_any = False
                for k in range(continuous.size):
                    is_held = is_holding and scouts.held[s, continuous[k]]
                    holds_any |= is_held
                    for i in range(size):
                        climber.axes[k, i] = spread[i] * (i == continuous[k] and not is_held)
                if holds_any:
                    climb(surface, climber, spread)
            scouts.reached[d, s] = _summit(surface, climber, spread, tops, d)


@subroutine
def _summit(surface: Surface, climber: Climber, spread: np.ndarray, tops: Tops, d: int) -> int:
    """Climb to a top, add it to those of density ``d`` if it is new, and return its number.

    BFGS can stop short along a ridge. The true curvature shows that, and lets the climb go on.
    """
    q, size = climber.q, climber.q.size
    for _ in range(_ROUNDS):
        climb(surface, climber, spread)
        for top in range(tops.found[d]):
            if abs(tops.heights[d, top] - climber.here[size]) < _LEVEL and _is_level_between(
                surface, climber, tops.positions[d, top]
            ):
                return top
        top, place = tops.found[d], measure(surface, climber)
        if place == HOPELESS:
            break
        if place == TOP and top < tops.heights.shape[1]:
            tops.heights[d, top] = climber.here[size] + expected_gain(climber)
            for i in range(size):
                tops.positions[d, top, i] = q[i]
                for k in range(len(climber.axes)):
                    tops.axes[d, top, k, i] = climber.axes[k, i]
            tops.found[d] += 1
            return top
    tops.highest_elsewhere[d] = max(tops.highest_elsewhere[d], climber.here[size])
    return NO_TOP


@subroutine
def _is_level_between(surface: Surface, climber: Climber, other: np.ndarray) -> bool:
    """Tell whether the climber and the point ``other`` lie on one top, with no valley between.

    The probe is off the middle, where a periodic density could have a third top.
    """
    q = climber.q
    for i in range(q.size):
        is_moved = False
        for k in range(len(climber.axes)):
            is_moved |= climber.axes[k, i] != 0
        if q[i] != other[i] and not is_moved:
            return False
        climber.trial[i] = q[i] + 0.382 * (other[i] - q[i])
    return height_at(surface, climber.trial, climber.there) > climber.here[q.size] - _LEVEL
