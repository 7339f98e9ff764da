"""Work out what budget would let the unconverged targets converge, for the closing warning."""

from __future__ import annotations

import math
from collections.abc import Hashable, Mapping

import numpy as np

from ..convergence.prefix import Prefix
from ..stats.diagnostics import ESS_PER_CHAIN
from . import minima
from .allocation import Allocation
from .forecast import sufficient_budget

_MARGIN = 2.0
"""At the least ESS that passes, R-hat still fails nearly every other time."""


def advise(
    allocation: Allocation, allocated: Mapping[int, Prefix], has_fit: bool
) -> dict[Hashable, str]:
    """Return the advice for each unconverged target that a larger budget can mend, by key."""
    ledger, rivals = allocation.ledger, allocation.rivals
    needs, ceilings, caps = np.zeros((3, len(rivals)))
    for target, prefix in allocated.items():
        caps[target] = prefix.trace.description.cap
        ceilings[target] = minima.ceiling(prefix.trace) * ledger.rising[target]
        competes = rivals["active"][target] and ledger.looks["priority"][rivals["look"][target]] > 0
        if competes and prefix.lacks_only_draws:
            need = _draws_needed(prefix)
            needs[target] = need if need <= caps[target] else 0
    if not needs.any():
        return {}
    ample = np.minimum(_MARGIN * needs, caps)
    # The margin alone must not take a need out of the minima's reach, where it costs far more.
    total = min(
        sufficient_budget(allocation, ample, ceilings, caps),
        _MARGIN * sufficient_budget(allocation, needs, ceilings, caps),
    )
    if math.isinf(total):
        return {}
    draws = _rounded_up(total / allocation.size)
    further = max(draws - allocation.spent // allocation.size, 1)
    longest = _rounded_up(ample.max())
    extend = f", so try fit.extend({further})" if has_fit else ""
    advice = (
        f"They need a budget of about draws={draws}{extend}. A new run may "
        f"get by on less if you raise their min_draws: the slowest needs about {longest}."
    )
    return {prefix.trace.description.key: advice for t, prefix in allocated.items() if needs[t]}


def _draws_needed(prefix: Prefix) -> float:
    if math.isnan(prefix.shortfall):  # too few to tell, so as many as independent ones would need
        return max(ESS_PER_CHAIN * prefix.trace.tuning.stride, prefix.length)
    return prefix.shortfall * prefix.length


def _rounded_up(draws: float) -> int:
    """Round up to two significant digits."""
    unit = 10 ** max(len(str(math.ceil(draws))) - 2, 0)
    return unit * math.ceil(draws / unit)
