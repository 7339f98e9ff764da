"""Draw a span of one chain, after its warm-up."""

import numpy as np

from ..samplers.protocol import Span
from ..samplers.random_streams import uniform
from ..util.jit import kernel
from .moves.integrator import CURRENT, System, log_density, position, refresh_density
from .moves.trajectory import deepest
from .moves.transition import Moves, advance, split_steps_at

STATS = np.dtype(
    [
        ("lp", "f8"),
        ("energy", "f8"),
        ("energy_error", "f4"),
        ("acceptance_rate", "f4"),
        ("step_size", "f4"),
        ("n_steps", "i4"),
        ("mode", "i2"),
        ("tree_depth", "i1"),
        ("diverging", "?"),
        ("reached_max_treedepth", "?"),
    ]
)

_JITTER = 0.1
"""The relative jitter of the step size, which keeps trajectories from resonating."""


@kernel
def draw(
    system: System,
    moves: Moves,
    mean_step: float,
    span: Span,
    positions: np.ndarray,
    stats: np.ndarray,
    diverging: np.ndarray,
    stop: np.ndarray,
) -> int:
    """Make one chain's transitions over a ``span``, and record the draws that are kept.

    Return the number of leapfrog steps.
    """
    system.settled[0] = True
    refresh_density(system, CURRENT, CURRENT)
    q = position(system, CURRENT)
    row = steps = 0
    for t in range(span.start, span.stop):
        if stop[0]:
            break
        step = mean_step * (1 + _JITTER * (2 * uniform(system.rng) - 1))
        result, mode, given_rest = advance(
            system, moves, split_steps_at(moves, t), step, deepest(system), np.bool_(False), 0.0
        )
        diverging[t - span.start] = result.diverging
        steps += result.steps
        if span.stride == 1 or (t + 1) % span.stride == 0:
            for i in range(q.size):
                positions[row, i] = q[i]
            record = stats[row]
            record.lp = log_density(system, CURRENT) + given_rest
            record.energy = result.energy
            record.energy_error = result.energy_error
            record.acceptance_rate = result.accept
            record.step_size = step
            record.n_steps = result.steps
            record.mode = mode
            record.tree_depth = result.depth
            record.diverging = result.diverging
            record.reached_max_treedepth = result.reached_max_depth
            row += 1
    return steps
