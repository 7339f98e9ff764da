"""One transition of a chain: its discrete updates, its jumps between modes, and a trajectory."""

import math
from typing import NamedTuple

import numpy as np

from ...samplers.random_streams import uniform
from ...util.jit import kernel, subroutine, view
from . import jumps, split_hmc
from .discrete import DiscreteElements, sweep
from .integrator import (
    CURRENT,
    KEPT,
    SPARE,
    System,
    copy_point,
    gradient,
    log_density,
    momentum,
    position,
    refresh_density,
    refresh_momentum,
)
from .summed import redraw
from .trajectory import Transition, transition

_JUMPS = 3
"""The jumps that are proposed in each transition. Each costs one gradient."""
_NUTS_EVERY = 17
"""The period at which a chain on split HMC makes a NUTS transition, which can leave any tail.

It is a prime, so that no usual thinning keeps only those.
"""
_SUSPECT = 10.0
"""The energy error of a split proposal above which NUTS is asked whether it would diverge."""


class Moves(NamedTuple):
    """The settings of a chain's moves other than NUTS: discrete updates, jumps and split HMC."""

    discrete: DiscreteElements
    unsummed: np.ndarray
    """The indices of the elements that are not summed out. A jump changes all of them."""
    mixture: np.ndarray
    """The mixture that the chain jumps by (see `jumps`), with no rows if it does not jump."""
    centre: np.ndarray
    split_steps: int
    """The steps of a split HMC transition about ``centre``, or 0 if the chain makes none."""


@kernel
def split_steps_at(moves: Moves, t: int) -> int:
    """Return the steps of split HMC in a chain's transition ``t``, or 0 if that is one of NUTS."""
    return moves.split_steps if (t + 1) % _NUTS_EVERY else 0


@kernel
def advance(
    system: System,
    moves: Moves,
    split_steps: int,
    step: float,
    depth: int,
    climbing: bool,
    learning_rate: float,
) -> tuple[Transition, int, float]:
    """Make each move in turn. ``climbing`` is as in `transition`, ``learning_rate`` as in `sweep`.

    The trajectory is one of split HMC if it has ``split_steps``, and otherwise one of NUTS.
    Return how the trajectory went, the mode in which it ended, and the log probability of the
    summed elements given the rest.
    """
    if moves.discrete.at.size:
        sweep(system, moves.discrete, learning_rate)
    if len(moves.mixture):
        result, mode = _among_modes(system, moves, step, depth)
    elif split_steps:
        result, mode = _by_split_hmc(system, moves.centre, split_steps, step, depth), 0
    else:
        initial = refresh_momentum(system, CURRENT)
        result, mode = transition(system, step, depth, climbing, initial), 0
    return result, mode, redraw(system, moves.discrete) if moves.discrete.summing else 0.0


@kernel
def take_nearest_metric(system: System, moves: Moves) -> None:
    """Give a chain that jumps the metric of the component that it stands in."""
    _take_metric(system, moves, jumps.weigh(moves.mixture, _seen(system, moves), system.rng)[1])


@subroutine
def _by_split_hmc(
    system: System, centre: np.ndarray, steps: int, step: float, depth: int
) -> Transition:
    """Make a transition by split HMC, and report a divergence where NUTS would have had one.

    A proposal that runs into a funnel is simply rejected, and nobody would hear of it. So NUTS then
    sets out with the same momentum. Its draw is thrown away, as using it would bias the chain.
    """
    initial = refresh_momentum(system, CURRENT)
    own, error = split_hmc.transition(system, centre, steps, initial)
    if own.moved or error < _SUSPECT:
        return own
    copy_point(system, CURRENT, KEPT)
    probe = transition(system, step, depth, np.bool_(False), initial)
    copy_point(system, KEPT, CURRENT)
    steps = own.steps + probe.steps
    return Transition(initial, 0.0, 0, steps, 0.0, 0.0, False, probe.diverging, False)


@subroutine
def _among_modes(system: System, moves: Moves, step: float, depth: int) -> tuple[Transition, int]:
    """Propose jumps, and then follow a trajectory under the metric of a component near by.

    That component is drawn by its part in the mixture's density. NUTS is reversible, so the chain
    stays exact if the trajectory's end is accepted by the ratio of that part there and here.
    """
    mixture, at, rng = moves.mixture, moves.unsummed, system.rng
    q = _seen(system, moves)
    here, likeliest, component = jumps.weigh(mixture, q, rng)
    for _ in range(_JUMPS):
        jumps.propose(mixture, rng, q, momentum(system, SPARE)[: q.size])
        copy_point(system, CURRENT, KEPT)
        for i in range(q.size):
            position(system, KEPT)[at[i]] = q[i]
        refresh_density(system, KEPT, KEPT)
        there, new_likeliest, new_component = jumps.weigh(mixture, q, rng)
        gain = log_density(system, KEPT) - there - log_density(system, CURRENT) + here
        if uniform(rng) < math.exp(gain) and _has_gradient(system, KEPT):
            copy_point(system, KEPT, CURRENT)
            here, likeliest, component = there, new_likeliest, new_component
    copy_point(system, CURRENT, KEPT)
    part = jumps.log_part(mixture, component, _seen(system, moves)) - here
    _take_metric(system, moves, component)
    result = transition(system, step, depth, np.bool_(False), refresh_momentum(system, CURRENT))
    there, new_likeliest, _ = jumps.weigh(mixture, _seen(system, moves), rng)
    if uniform(rng) < math.exp(jumps.log_part(mixture, component, q) - there - part):
        likeliest = new_likeliest
    else:
        copy_point(system, KEPT, CURRENT)
    return result, int(jumps.number_of(mixture, likeliest, q.size, jumps.MODE))


@view
def _seen(system: System, moves: Moves) -> np.ndarray:
    """Return the current position's elements that are not summed out, in a spare row."""
    q, whole = position(system, SPARE)[: moves.unsummed.size], position(system, CURRENT)
    for i in range(q.size):
        q[i] = whole[moves.unsummed[i]]
    return q


@subroutine
def _take_metric(system: System, moves: Moves, component: int) -> None:
    at, metric = moves.unsummed, system.metric
    own = jumps.metric_of(moves.mixture, component, at.size)
    for i in range(at.size):
        metric.variance[at[i]] = own.variance[i]
    for k in range(metric.stretch.size):
        metric.stretch[k] = own.stretch[k]
        for i in range(at.size):
            metric.directions[k, at[i]] = own.directions[k, i]


@kernel
def _has_gradient(system: System, point: int) -> bool:
    total = log_density(system, point)
    for slope in gradient(system, point):
        total += slope
    return math.isfinite(total)
