"""One NUTS transition: double a trajectory until it turns, and draw from it (Betancourt, 2017).

The tree is built leaf by leaf. An even leaf starts subtrees and an odd leaf ends them, as many as
its number has trailing zeros or ones. Giving each such count a row of the workspace keeps every
leaf for as long as a U-turn check needs it, with no copying.
"""

import math
from typing import NamedTuple

from ...samplers.random_streams import uniform
from ...util.jit import kernel, subroutine
from . import refinement
from .integrator import (
    BACK,
    BEST,
    CURRENT,
    FRONT,
    LEAVES,
    PROPOSAL,
    System,
    copy_point,
    log_density,
    position,
)
from .termination import halves_are_turning, is_divergent, is_turning


def rows_for(max_depth: int) -> int:
    return LEAVES + 2 * (max_depth + 1)


@kernel
def deepest(system: System) -> int:
    """Return the greatest tree depth that the workspace has rows for."""
    return (len(system.points) - LEAVES) // 2 - 1


class Subtree(NamedTuple):
    last: int
    """The workspace's row that holds the last leaf."""
    last_energy: float
    weight: float
    energy: float
    """The energy of the point that was drawn from the subtree."""
    steps: int
    judged: int
    """The number of steps whose acceptance rates are summed in the two fields for those."""
    accept: float
    symmetric_accept: float
    is_dropped: bool
    """True if the subtree made a U-turn, or one of its steps was rejected or diverged."""
    diverging: bool


class Transition(NamedTuple):
    energy: float
    energy_error: float
    depth: int
    steps: int
    accept: float
    symmetric_accept: float
    """An acceptance rate that counts a gain of energy like a loss: a steadier guide to the step."""
    moved: bool
    diverging: bool
    reached_max_depth: bool


@kernel
def _row(system: System, leaf: int) -> int:
    parity, run = leaf & 1, 0
    while run < deepest(system) and (leaf >> run) & 1 == parity:
        run += 1
    return LEAVES + 2 * run + parity


@kernel
def _closes_turning_subtree(system: System, leaf: int, row: int, direction: float) -> bool:
    size = 2
    while (leaf + 1) & (size - 1) == 0:
        first, after = _row(system, leaf + 1 - size), leaf + 1 - size // 2
        if is_turning(system, first, row, direction):
            return True
        if size > 2 and halves_are_turning(
            system, first, _row(system, after - 1), _row(system, after), row, direction
        ):
            return True
        size *= 2
    return False


@kernel
def _build_subtree(
    system: System, row: int, energy: float, depth: int, step: float, initial: float, climbing: bool
) -> Subtree:
    """Extend the trajectory by a subtree of that ``depth``, from the point in ``row``.

    ``energy`` is that point's, and ``initial`` that of the trajectory's start.
    """
    total = chosen = accept = symmetric = 0.0
    steps = judged = 0
    is_dropped = diverging = False
    while steps < 1 << depth and not is_dropped:
        previous, row = row, _row(system, steps)
        energy, whole, is_rejected = refinement.take(system, previous, row, step, energy)
        diverging = is_divergent(energy - initial) and not is_rejected
        is_dropped = is_rejected or diverging
        # An edge stops a trajectory however short its steps are, so it says nothing of their size.
        judged += not is_rejected or log_density(system, row) > -math.inf
        weight = 0.0 if is_divergent(whole - initial) else math.exp(min(initial - whole, 600.0))
        accept += min(weight, 1.0)
        symmetric += 2 * min(weight, 1.0) / (1 + weight)
        if not is_dropped:
            if energy != whole:
                weight = math.exp(min(initial - energy, 600.0))
            total += weight
            if uniform(system.rng) * total <= weight:
                copy_point(system, row, PROPOSAL)
                chosen = energy
            if climbing and log_density(system, row) > log_density(system, BEST):
                copy_point(system, row, BEST)
            is_dropped = _closes_turning_subtree(system, steps, row, step)
        steps += 1
    return Subtree(
        row, energy, total, chosen, steps, judged, accept, symmetric, is_dropped, diverging
    )


@subroutine
def transition(
    system: System, step_size: float, max_depth: int, climbing: bool, initial: float
) -> Transition:
    """Replace the point in the row `CURRENT` with the chain's next.

    Its momentum has been drawn, and gives the energy ``initial``.

    A chain that starts far out turns its height into speed, and would fly as far out on the other
    side. So while ``climbing``, which does not keep the posterior, a trajectory that has gained
    more density than chance explains ends at its best point.
    """
    far_up = log_density(system, CURRENT) + 20 + 2 * position(system, CURRENT).size
    if climbing:
        copy_point(system, CURRENT, BEST)
    energy = at_back = at_front = initial
    copy_point(system, CURRENT, BACK)
    copy_point(system, CURRENT, FRONT)
    weight, accept, symmetric = 1.0, 0.0, 0.0
    depth = steps = judged = 0
    moved = done = diverging = False
    while depth < max_depth and not done:
        forward = uniform(system.rng) < 0.5
        near, far, step = (FRONT, BACK, step_size) if forward else (BACK, FRONT, -step_size)
        best = log_density(system, BEST)
        at_near = at_front if forward else at_back
        tree = _build_subtree(system, near, at_near, depth, step, initial, climbing)
        at_back, at_front = (at_back, tree.last_energy) if forward else (tree.last_energy, at_front)
        steps += tree.steps
        judged += tree.judged
        accept += tree.accept
        symmetric += tree.symmetric_accept
        diverging = tree.diverging
        done = tree.is_dropped
        if not done:
            # Biased progressive sampling favours the new half.
            if uniform(system.rng) * weight < tree.weight:
                copy_point(system, PROPOSAL, CURRENT)
                energy, moved = tree.energy, True
            weight += tree.weight
            done = is_turning(system, far, tree.last, step) or (
                depth > 0
                and halves_are_turning(system, far, near, _row(system, 0), tree.last, step)
            )
            copy_point(system, tree.last, near)
        done |= climbing and log_density(system, BEST) == best > far_up
        depth += 1
    if climbing and log_density(system, BEST) > far_up:
        copy_point(system, BEST, CURRENT)
        moved = True
    return Transition(
        energy,
        energy - initial,
        depth,
        steps,
        accept / max(judged, 1),
        symmetric / max(judged, 1),
        moved,
        diverging,
        not done,
    )
