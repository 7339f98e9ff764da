"""When a target's error is looked at. This depends on its own history alone."""

import numpy as np

_GROWTH = 8
"""A stretch of work adds an eighth to a target's draws: scoring it afresh each time then costs a
fixed multiple of scoring it once."""
_SMALLEST = 50


def next_looks(
    done: int, pilot: int, thin: int, cap: int, block: int | None, fine: bool
) -> np.ndarray:
    """The transition counts at which to look, in the stretch that follows ``done`` transitions.

    ``block`` is in scored draws, and None chooses it: finer where looks are cheap and steady.
    """
    scored = done // thin
    stretch = max(scored // _GROWTH, min(_SMALLEST, pilot // thin // 5), 1)
    block = block or (max(stretch // _GROWTH, 1) if fine else stretch)
    looks = thin * (scored + block * np.arange(1, max(stretch // block, 1) + 1))
    return looks if looks[-1] < cap else np.r_[looks[looks < cap], cap]
