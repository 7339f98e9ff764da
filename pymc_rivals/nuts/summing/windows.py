"""Choose the values to sum over, for a variable that has too many to take them all.

Any windows give the exact posterior, since a chain can leave them. Good ones make that rare.
"""

from __future__ import annotations

import numpy as np

from .summed_density import Windows
from .summed_graph import Support

_FIRST_REACH = 24
_NEGLIGIBLE = 1e-5
_MARGIN, _LEAST_MARGIN = 0.9, 3
"""A window's margin beyond the values seen: a share of their range, and the least number."""


def between(lowest: np.ndarray, highest: np.ndarray, support: Support) -> Windows:
    """Return the ranges of values to sum over that have these ends, cut to the support."""
    lowest, highest = (np.clip(x, *support) for x in (lowest, highest))
    return Windows(np.array(lowest, np.int64), np.array(highest - lowest + 1, np.int64), support)


def around(start: np.ndarray, support: Support) -> Windows:
    """Guess the range of values to sum each element over, around its initial value."""
    lowest = np.maximum(start - _FIRST_REACH, support.lowest)
    return between(lowest, lowest + 2 * _FIRST_REACH - 1, support)


def refitted(old: Windows, weights: np.ndarray, draws: np.ndarray) -> tuple[Windows, bool]:
    """Fit windows to a short run. Return them, and whether the ``old`` ones held that run well.

    ``draws`` (draw, element) has the variable's values, and ``weights`` (element, value) the
    largest probability that each value of the old windows had at any draw.
    """
    shape, start = old.lowest.shape, old.lowest.reshape(-1, 1)
    values, is_likely = start + np.arange(weights.shape[1]), weights > _NEGLIGIBLE
    low = np.minimum(np.where(is_likely, values, np.inf).min(axis=1), draws.min(axis=0))
    high = np.maximum(np.where(is_likely, values, -np.inf).max(axis=1), draws.max(axis=0))
    low, high = low.reshape(shape), high.reshape(shape)
    end = old.lowest + old.length - 1
    is_cut_below = (low <= old.lowest) & (old.lowest > old.support.lowest)
    is_cut_above = (high >= end) & (end < old.support.highest)
    margin = np.ceil(_MARGIN * (high - low)) + _LEAST_MARGIN
    new = between(
        low - margin * (1 + is_cut_below), high + margin * (1 + is_cut_above), old.support
    )
    return new, not (is_cut_below | is_cut_above).any()
