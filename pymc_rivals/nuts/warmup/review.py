"""Estimate the correlations in the metric of each chain whose warm-up has paused for that."""

import math

import numpy as np

from ...util.jit import entry_point, kernel
from ..moves.metric import Metric
from ..state import Stacked, blank
from . import directions
from .adaptation import PROGRESS

_FEWEST = 4


@entry_point
def review(
    states: Stacked,
    progress: np.ndarray,
    history: np.ndarray,
    scratch: directions.WorkingMemory,
) -> None:
    """Give each chain that asks for it a new metric, from its latest draws and gradients.

    ``progress`` and ``history`` are the fields of `Adaptation`.
    """
    for i in range(len(progress)):
        at = progress[i]
        count = _usable(at.recorded, history.shape[2])
        if at.wants_review and count >= _FEWEST:
            room = Metric(states.variance[i], states.directions[i], states.stretch[i])
            rank = directions.estimate(
                history[i], at.recorded, count, at.kind, at.work, room, scratch
            )
            had, has = states.rank[i] > 0, rank > 0
            at.new_metric |= had != has or (has and at.t < at.tune // 2 and not at.is_practising)
            states.rank[i] = rank
        at.wants_review = False


def usable(recorded: int, ring: int) -> int:
    """Return how many of a chain's latest draws to estimate a metric from.

    The earliest of those ``recorded`` are far from the mode, and the buffer holds only ``ring``.
    """
    return min(math.ceil(0.6 * recorded), ring)


_usable = kernel(usable)


def load_kernel() -> None:
    """Compile `review`, or load it from the cache."""
    no_chains = np.zeros(0, PROGRESS), np.empty((0, 2, 0, 1))
    review(blank(0, 1, 0, 0), *no_chains, directions.scratch_for(1, 1))
