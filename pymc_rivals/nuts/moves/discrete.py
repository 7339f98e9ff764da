"""Metropolis updates of a model's discrete elements, one at a time, between NUTS transitions.

Discrete elements sit in the position like any other. Their inverse metric is 0, so no trajectory
moves them. Those that are summed out of the density are left to `summed.redraw`.
"""

import math
from collections.abc import Hashable
from typing import NamedTuple

import numpy as np

from ...samplers.random_streams import uniform
from ...util.jit import kernel, subroutine, view
from .integrator import (
    CURRENT,
    PROPOSAL,
    System,
    copy_point,
    log_density,
    position,
    refresh_density,
)

_ACCEPT, _SHORTEST, _LONGEST = 0.4, 0.3, 1e12
_STAY = 0.2
"""The chance of proposing no move. Without it, two equally likely categories swap for ever."""
_FAR_MOVES = 4
"""The number of further proposals in a sweep, from a whole range or for a swap."""


class DiscreteElements(NamedTuple):
    """The discrete elements of a position. Each array has shape (element,)."""

    at: np.ndarray
    """The element's index in the position."""
    is_summed: np.ndarray
    """True if the element is summed out, so that the density does not depend on it."""
    is_ordered: np.ndarray
    """False if the element's values are categories, of which none is nearer than another."""
    lowest: np.ndarray
    n_values: np.ndarray
    """The number of values that the element takes, from ``lowest`` on. Both are 0 if unbounded."""
    scale: np.ndarray
    """The scale of one chain's proposals for an ordered element."""
    summing: int = 0
    """The address of one chain's `SummedCalls`, or 0 if nothing is summed."""


_NONE = np.empty(0, np.int64)
NO_ELEMENTS = DiscreteElements(_NONE, _NONE > 0, _NONE > 0, _NONE, _NONE, np.empty(0))


def likeness(discrete: DiscreteElements) -> Hashable:
    """Return a key that is equal for models whose chains can share their `DiscreteElements`."""
    swept = ~discrete.is_summed
    ranges = discrete.is_ordered[swept], discrete.lowest[swept], discrete.n_values[swept]
    return tuple(x.tobytes() for x in (discrete.at, swept, *ranges))


def unsummed_at(discrete: DiscreteElements, size: int) -> np.ndarray:
    """Return the indices of all the elements of a position that are not summed out."""
    return np.delete(np.arange(size), discrete.at[discrete.is_summed])


@view
def of_chain(shared: DiscreteElements, scale: np.ndarray, summing: int) -> DiscreteElements:
    """Describe one chain's discrete elements: as in ``shared``, but with its own two fields."""
    return DiscreteElements(
        shared.at,
        shared.is_summed,
        shared.is_ordered,
        shared.lowest,
        shared.n_values,
        scale,
        summing,
    )


@kernel
def jump(rng: np.ndarray, scale: float) -> float:
    """Draw a geometric step up or down."""
    length = 1.0 + math.floor(-scale * math.log1p(-uniform(rng)))
    return length if uniform(rng) < 0.5 else -length


@subroutine
def sweep(system: System, discrete: DiscreteElements, learning_rate: float) -> None:
    """Update each element in turn. A positive ``learning_rate`` tunes the scales.

    All proposals are symmetric, and the chance of making one does not depend on the position.
    """
    rng, q, size = system.rng, position(system, CURRENT), discrete.at.size
    for i in range(size):
        if discrete.is_summed[i]:
            continue
        at, lowest, count = discrete.at[i], discrete.lowest[i], discrete.n_values[i]
        if discrete.is_ordered[i]:
            value = q[at] + jump(rng, discrete.scale[i])
            is_possible = count == 0 or lowest <= value < lowest + count
            accepted = is_possible and _try(system, at, value, at, value)
            if learning_rate:
                scale = discrete.scale[i] * math.exp(learning_rate * (accepted - _ACCEPT))
                discrete.scale[i] = min(max(scale, _SHORTEST), _LONGEST)
        elif uniform(rng) >= _STAY:
            value = lowest + (q[at] - lowest + 1 + math.floor(uniform(rng) * (count - 1))) % count
            _try(system, at, value, at, value)
    for _ in range(_FAR_MOVES):
        i, j = int(uniform(rng) * size), int(uniform(rng) * size)
        at, other = discrete.at[i], discrete.at[j]
        if discrete.is_summed[i]:
            continue
        if discrete.is_ordered[i] and discrete.n_values[i]:
            value = float(discrete.lowest[i] + math.floor(uniform(rng) * discrete.n_values[i]))
            _try(system, at, value, at, value)
        elif _is_binary(discrete, i) and _is_binary(discrete, j):
            _try(system, at, q[other], other, q[at])


@kernel
def _is_binary(discrete: DiscreteElements, i: int) -> bool:
    return not (discrete.is_summed[i] or discrete.is_ordered[i]) and discrete.n_values[i] == 2


@subroutine
def _try(system: System, at: int, value: float, other: int, other_value: float) -> bool:
    """Make a Metropolis step that sets two elements, which may be the same. Return if it moved."""
    if position(system, CURRENT)[at] == value:
        return False
    copy_point(system, CURRENT, PROPOSAL)
    proposal = position(system, PROPOSAL)
    proposal[at], proposal[other] = value, other_value
    refresh_density(system, PROPOSAL, CURRENT)
    change = log_density(system, PROPOSAL) - log_density(system, CURRENT)
    accepted = math.isfinite(change) and uniform(system.rng) < math.exp(change)
    if accepted:
        copy_point(system, PROPOSAL, CURRENT)
    return accepted
