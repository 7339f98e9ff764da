"""One NUTS transition: double a trajectory until it turns, and draw from it (Betancourt, 2017).

The tree is built leaf by leaf. An even leaf starts subtrees and an odd leaf ends them, as many as
its number has trailing zeros or ones. Giving each such count a row of the workspace keeps every
leaf for as long as a U-turn check needs it, with no copying.
"""

import math
from typing import NamedTuple

from ...jit import kernel
from ..random import uniform
from .integrator import System, copy_point, leapfrog, refresh_momentum
from .termination import halves_are_turning, is_divergent, is_turning

MAX_DEPTH = 10
CURRENT, _CANDIDATE, _BACK, _FRONT, _STARTS = range(5)
_ENDS = _STARTS + MAX_DEPTH + 1
ROWS = _ENDS + MAX_DEPTH + 1


class Subtree(NamedTuple):
    last: int
    weight: float
    energy: float
    """Of the candidate."""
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
    """Counts a gain of energy like a loss, which makes it a steadier guide to the step size."""
    moved: bool
    diverging: bool
    reached_max_depth: bool


@kernel
def _row(leaf: int) -> int:
    parity, run = leaf & 1, 0
    while run < MAX_DEPTH and (leaf >> run) & 1 == parity:
        run += 1
    return run + (_ENDS if parity else _STARTS)


@kernel
def _closes_turning_subtree(system: System, leaf: int, row: int, direction: float) -> bool:
    size = 2
    while (leaf + 1) % size == 0:
        first, after = _row(leaf + 1 - size), leaf + 1 - size // 2
        if is_turning(system, first, row, direction):
            return True
        if size > 2 and halves_are_turning(
            system, first, _row(after - 1), _row(after), row, direction
        ):
            return True
        size *= 2
    return False


@kernel
def _build_subtree(system: System, row: int, depth: int, step: float, initial: float) -> Subtree:
    total = chosen = accept = symmetric = 0.0
    steps, turning, diverging = 0, False, False
    while steps < 1 << depth and not (turning or diverging):
        previous, row = row, _row(steps)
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
            turning = _closes_turning_subtree(system, steps, row, step)
        steps += 1
    return Subtree(row, total, chosen, steps, accept, symmetric, turning, diverging)


@kernel
def transition(system: System, step_size: float) -> Transition:
    """Replace the point in the row `CURRENT` with the chain's next."""
    initial = energy = refresh_momentum(system, CURRENT)
    copy_point(system, CURRENT, _BACK)
    copy_point(system, CURRENT, _FRONT)
    weight, accept, symmetric = 1.0, 0.0, 0.0
    depth = steps = 0
    moved = done = diverging = False
    while depth < MAX_DEPTH and not done:
        forward = uniform(system.rng) < 0.5
        near, far, step = (_FRONT, _BACK, step_size) if forward else (_BACK, _FRONT, -step_size)
        tree = _build_subtree(system, near, depth, step, initial)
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
                depth > 0 and halves_are_turning(system, far, near, _row(0), tree.last, step)
            )
            copy_point(system, tree.last, near)
        depth += 1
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
