"""Work out what budget would let the unconverged targets converge, for the closing warning."""

from __future__ import annotations

import math
from collections.abc import Mapping

import numpy as np

from ..error.diagnostics import ESS_PER_CHAIN
from ..schedule.allocation import Allocation
from ..schedule.forecast import sufficient_budget
from . import minima
from .report import Advice, Result

_MARGIN = 2.0
"""At the least ESS that passes, R-hat still fails nearly every other time."""


def advise(allocation: Allocation, results: Mapping[int, Result]) -> Advice | None:
    """Return None if no target is unconverged in a way that a larger budget can mend."""
    ledger, rivals = allocation.ledger, allocation.rivals
    needs, ceilings, caps = np.zeros((3, len(rivals)))
    for target, result in results.items():
        caps[target] = result.tape.about.cap
        ceilings[target] = minima.ceiling(result.tape) * ledger.rising[target]
        competes = rivals["active"][target] and ledger.looks["priority"][rivals["look"][target]] > 0
        if competes and result.status == "unconverged" and not result.diverged:
            need = _draws_needed(result)
            needs[target] = need if need <= caps[target] else 0
    if not needs.any():
        return None
    ample = np.minimum(_MARGIN * needs, caps)
    # The margin alone must not take a need out of the minima's reach, where it costs far more.
    total = min(
        sufficient_budget(allocation, ample, ceilings, caps),
        _MARGIN * sufficient_budget(allocation, needs, ceilings, caps),
    )
    if math.isinf(total):
        return None
    draws = _rounded_up(total / len(rivals))
    further = max(draws - allocation.spent // len(rivals), 1)
    targets = frozenset(np.flatnonzero(needs).tolist())
    return Advice(targets, draws, further, _rounded_up(ample.max()))


def _draws_needed(result: Result) -> float:
    shortfall = result.quality.diagnostics.shortfall(result.chains)
    if math.isnan(shortfall):  # too few draws to tell, so as many as independent ones would need
        return max(ESS_PER_CHAIN * result.tape.stride, result.length)
    return shortfall * result.length


def _rounded_up(draws: float) -> int:
    """To two significant digits."""
    unit = 10 ** max(len(str(math.ceil(draws))) - 2, 0)
    return unit * math.ceil(draws / unit)
