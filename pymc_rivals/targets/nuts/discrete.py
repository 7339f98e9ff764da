"""Metropolis updates of a model's discrete elements, one at a time, between NUTS transitions.

Discrete elements sit in the position like any other. Their inverse metric is 0, so no trajectory
moves them.
"""

import math
from typing import NamedTuple

import numpy as np

from ...jit import kernel, subroutine
from ..random import uniform
from .integrator import System, copy_point, log_density, position, refresh_density
from .trajectory import CURRENT

_PROPOSAL = CURRENT + 1
_ACCEPT, _SHORTEST, _LONGEST = 0.4, 0.3, 1e12
_STAY = 0.2
"""The chance of proposing no move. Without it, two equally likely categories swap for ever."""


class DiscreteElements(NamedTuple):
    """The discrete elements of a position. Each array has shape (element,)."""

    at: np.ndarray
    """The element's index in the position."""
    categories: np.ndarray
    """The number of values that it can take from 0 on, or 0 if it can be any integer."""
    scale: np.ndarray
    """The scale of its jumps, if it can be any integer."""


@kernel
def _propose(rng: np.ndarray, value: float, categories: int, scale: float) -> float:
    """Propose a geometric jump, or another category. Both proposals are symmetric."""
    if not categories:
        jump = 1 + math.floor(-scale * math.log1p(-uniform(rng)))
        return value + jump if uniform(rng) < 0.5 else value - jump
    if uniform(rng) < _STAY:
        return value
    return (value + 1 + math.floor(uniform(rng) * (categories - 1))) % categories


@subroutine
def sweep(system: System, discrete: DiscreteElements, learning_rate: float) -> None:
    """Update each element in turn. A positive ``learning_rate`` tunes the scales."""
    for i in range(discrete.at.size):
        value = position(system, CURRENT)[discrete.at[i]]
        proposal = _propose(system.rng, value, discrete.categories[i], discrete.scale[i])
        if proposal == value:
            continue
        copy_point(system, CURRENT, _PROPOSAL)
        position(system, _PROPOSAL)[discrete.at[i]] = proposal
        refresh_density(system, _PROPOSAL, CURRENT)
        change = log_density(system, _PROPOSAL) - log_density(system, CURRENT)
        accepted = math.isfinite(change) and uniform(system.rng) < math.exp(change)
        if accepted:
            copy_point(system, _PROPOSAL, CURRENT)
        if learning_rate:
            scale = discrete.scale[i] * math.exp(learning_rate * (accepted - _ACCEPT))
            discrete.scale[i] = min(max(scale, _SHORTEST), _LONGEST)
