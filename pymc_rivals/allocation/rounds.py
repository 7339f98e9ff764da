"""Guess which draws the allocation will ask for, so that many targets can draw at once.

The paper's rule is the same as lowering one threshold: a target needs its next block once the
threshold passes its lowest priority so far. So the work is planned in *rounds*. Each has a
threshold that the budget is very likely to pass, and targets draw down to it without asking again.
A wrong guess wastes work, but never changes a result.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from .allocation import UNLIMITED, Allocation
from .ledger import GOES_ON, WANTING

_SHARE = 0.75
"""A round plans this share of the budget that is left."""
_GROWTH, _CAREFUL_GROWTH = 4.0, 1.25
"""A round multiplies the draws by at most this: if the budget alone ends the run, and if not."""
_NEARLY_SPENT = 0.005
"""With less than this share of the budget left to draw, a round has only the very next looks."""
_LOWEST = 1e-300
"""The lowest priority that can be divided by."""


class RoundPlan(NamedTuple):
    """Each target draws to its next look, and then on until its priority is below a threshold."""

    lengths: dict[int, int]
    """The length at which each target should reach the threshold. It draws no further."""
    threshold: float = math.inf


def plan_round(
    allocation: Allocation, awaited: int, ahead: np.ndarray, is_fixed: bool
) -> RoundPlan:
    """Plan a round for the target that the allocation waits for, and those of the mask ``ahead``.

    ``is_fixed`` says that the budget is the only stopping rule.
    """
    ledger, rivals, active = allocation.ledger, allocation.rivals, allocation.rivals["active"]
    if is_fixed and active.sum() == 1:
        return RoundPlan({awaited: UNLIMITED}, _LOWEST)
    last = ledger.looks.take(ledger.last)
    can_draw = active & ahead & (last["fate"] == GOES_ON) & (ledger.reach < rivals["limit"])
    have = ledger.reach[active].sum()
    left = allocation.remaining + rivals["used"][active].sum() - have
    if left <= _NEARLY_SPENT * have:
        # Some of the draws made ahead will never be used, so others are needed in their place.
        return RoundPlan(dict.fromkeys([awaited, *filter(can_draw.item, allocation.awaited())], 0))
    lengths = dict.fromkeys(np.flatnonzero(can_draw & (last["need"] == WANTING)).tolist(), 0)
    growth = _GROWTH if is_fixed else _CAREFUL_GROWTH
    targets = np.flatnonzero(can_draw)
    threshold, ends = _threshold(allocation, targets, min(_SHARE * left, (growth - 1) * have))
    draws = ends > ledger.reach[targets]
    lengths.update(zip(targets[draws].tolist(), ends[draws].tolist(), strict=True))
    return RoundPlan({awaited: 0} | lengths, threshold)


def _threshold(
    allocation: Allocation, targets: np.ndarray, wanted: float
) -> tuple[float, np.ndarray]:
    """Find the threshold at which the targets should draw ``wanted`` more, and their lengths there.

    Errors fall as one over the draws, so at a threshold t a target has ``mass / t**power`` of them.
    """
    ledger, power = allocation.ledger, allocation.objective.growth
    looks, reach = ledger.looks.take(ledger.last[targets]), ledger.reach[targets]
    masses = looks["draws"] * np.minimum(looks["priority"], 1e100) ** power
    floors, due = np.minimum(ledger.floor[targets], 1e100), ledger.due[targets]
    limits = np.minimum(allocation.rivals["limit"][targets], reach + math.ceil(wanted) + due)

    def lengths(threshold: float) -> np.ndarray:
        expected = np.minimum(np.maximum(masses / threshold**power, due), limits)
        return np.where(floors > threshold, expected, reach).astype(np.int64)

    if not masses.max(initial=0) > 0:
        return math.inf, reach
    is_error = allocation.objective.is_max and not allocation.equal
    lowest = max(allocation.tolerance if is_error else 0, _LOWEST)
    low = max((masses.max() / (reach.sum() + wanted)) ** (1 / power), lowest)
    high = max(floors.max(), low)
    for _ in range(16):
        middle = math.sqrt(low) * math.sqrt(high)
        low, high = (low, middle) if (lengths(middle) - reach).sum() < wanted else (middle, high)
    return low, lengths(low)
