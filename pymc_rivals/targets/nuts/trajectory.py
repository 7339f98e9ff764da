"""One NUTS transition: double a trajectory until it turns, and draw from it (Betancourt, 2017).

The tree is built leaf by leaf. An even leaf starts subtrees and an odd leaf ends them, as many as
its number has trailing zeros or ones. Giving each such count a row of the workspace keeps every
leaf for as long as a U-turn check needs it, with no copying.
"""

import math
from typing import NamedTuple

from ...jit import kernel, subroutine
from ..random import uniform
from .integrator import System, copy_point, leapfrog, log_density, position, refresh_momentum
from .termination import halves_are_turning, is_divergent, is_turning

CURRENT, _CANDIDATE, _BEST, _BACK, _FRONT, _LEAVES = range(6)


def rows_for(max_depth: int) -> int:
    return _LEAVES + 2 * (max_depth + 1)


@kernel
def deepest(system: System) -> int:
    """Return the greatest tree depth that the workspace has rows for."""
    return (len(system.points) - _LEAVES) // 2 - 1


class Subtree(NamedTuple):
    last: int
    """The workspace's row that holds the last leaf."""
    weight: float
    energy: float
    """The energy of the point that was drawn from the subtree."""
    steps: int
    accept: float
    symmetric_accept: float
    turning: bool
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
    return _LEAVES + 2 * run + parity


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
    system: System, row: int, depth: int, step: float, initial: float, climbing: bool
) -> Subtree:
    total = chosen = accept = symmetric = 0.0
    steps, turning, diverging = 0, False, False
    while steps < 1 << depth and not (turning or diverging):
        previous, row = row, _row(system, steps)
        energy = leapfrog(system, previous, row, step)
        diverging = is_divergent(energy - initial)
        if not diverging:
            weight = math.exp(min(initial - energy, 600.0))
            accept += min(weight, 1.0)
            symmetric += 2 * min(weight, 1.0) / (1 + weight)
            total += weight
            if uniform(system.rng) * total <= weight:
                copy_point(system, row, _CANDIDATE)
                chosen = energy
            if climbing and log_density(system, row) > log_density(system, _BEST):
                copy_point(system, row, _BEST)
            turning = _closes_turning_subtree(system, steps, row, step)
        steps += 1
    return Subtree(row, total, chosen, steps, accept, symmetric, turning, diverging)


@subroutine
def transition(system: System, step_size: float, max_depth: int, climbing: bool) -> Transition:
    """Replace the point in the row `CURRENT` with the chain's next.

    A chain that starts far out turns its height into speed, and would fly as far out on the other
    side. So while ``climbing``, which does not keep the posterior, a trajectory that has gained
    more density than chance explains ends at its best point.
    """
    far_up = log_density(system, CURRENT) + 20 + 2 * position(system, CURRENT).size
    if climbing:
        copy_point(system, CURRENT, _BEST)
    initial = energy = refresh_momentum(system, CURRENT)
    copy_point(system, CURRENT, _BACK)
    copy_point(system, CURRENT, _FRONT)
    weight, accept, symmetric = 1.0, 0.0, 0.0
    depth = steps = 0
    moved = done = diverging = False
    while depth < max_depth and not done:
        forward = uniform(system.rng) < 0.5
        near, far, step = (_FRONT, _BACK, step_size) if forward else (_BACK, _FRONT, -step_size)
        best = log_density(system, _BEST)
        tree = _build_subtree(system, near, depth, step, initial, climbing)
        steps += tree.steps
        accept += tree.accept
        symmetric += tree.symmetric_accept
        diverging = tree.diverging
        done = tree.turning or diverging
        if not done:
            # Biased progressive sampling favours the new half.
            if uniform(system.rng) * weight < tree.weight:
                copy_point(system, _CANDIDATE, CURRENT)
                energy, moved = tree.energy, True
            weight += tree.weight
            done = is_turning(system, far, tree.last, step) or (
                depth > 0
                and halves_are_turning(system, far, near, _row(system, 0), tree.last, step)
            )
            copy_point(system, tree.last, near)
        done |= climbing and log_density(system, _BEST) == best > far_up
        depth += 1
    if climbing and log_density(system, _BEST) > far_up:
        copy_point(system, _BEST, CURRENT)
        moved = True
    return Transition(
        energy,
        energy - initial,
        depth,
        steps,
        accept / steps,
        symmetric / steps,
        moved,
        diverging,
        not done,
    )
