"""Choose the *looks*: the numbers of draws at which a target's error is computed.

They depend on that target's own history alone. The draws are scored one *span* at a time, which
ends at a look, and may hold several.
"""

import numpy as np

_GROWTH = 8
"""A span adds an eighth, so that scoring after each costs a fixed multiple of scoring once."""
_SMALLEST = 50


def next_looks(
    done: int, pilot: int, thin: int, cap: int, block: int | None, fine: bool
) -> np.ndarray:
    """Return the looks, in transitions, of the span that follows ``done`` transitions.

    ``block`` is the number of scored draws between looks. If it is None, a span has one look, or
    about eight if ``fine``.
    """
    scored = done // thin
    span = max(scored // _GROWTH, min(_SMALLEST, pilot // thin // 5), 1)
    block = block or (max(span // _GROWTH, 1) if fine else span)
    last = thin * (scored + block * max(span // block, 1))
    looks = np.arange(thin * (scored + block), last + 1, thin * block)
    return looks if last < cap else np.r_[looks[looks < cap], cap]
