"""Raise the minimum of a target that is unconverged only for want of draws.

The rule: after a look at which it is so, its next block comes before any other. That depends on its
own draws alone. But an R-hat at every look would cost more than the draws, and it changes nothing
at a look that the threshold passes anyway. So only the looks at which an allocation comes to rest
are judged, and the allocation is made again until none of those is wanting.
"""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from ..error.diagnostics import TOO_DIVERGENT
from ..schedule.allocation import Allocation
from ..schedule.ledger import CONTENT, UNJUDGED, WANTING, Ledger
from .assessment import Assessor, Place
from .options import Options, Rival
from .tape import Tape

_BOUND = 16
"""In pilots."""


def may_rise(tape: Tape, rival: Rival, options: Options) -> bool:
    """Not if the user set the minimum, or asked for equal shares or for the paper's algorithm."""
    ours = options.autocorrelation and options.block != 1 and not options.equal
    return ours and rival.min_draws is None and rival.weight > 0 and not tape.layout.independent


def unjudged(allocation: Allocation) -> dict[int, Place]:
    """The looks that decide the allocation and have yet to be judged, by their positions."""
    looks, deciding = allocation.ledger.looks, allocation.deciding_looks()
    deciding = deciding[looks["need"][deciding] == UNJUDGED]
    places = zip(looks["target"][deciding].tolist(), looks["draws"][deciding].tolist(), strict=True)
    return dict(zip(deciding.tolist(), places, strict=True))


def judge(
    looks: Mapping[int, Place], ledger: Ledger, tapes: Mapping[int, Tape], assessor: Assessor
) -> list[int]:
    """Returns the targets found wanting. None is if it would still be unconverged at the bound."""
    open_ = {at: (t, n) for at, (t, n) in looks.items() if _has_hope(tapes[t], n)}
    assessments = assessor.of([*open_.values()])  # if this raises, the looks stay unjudged
    ledger.looks["need"][np.fromiter(looks, int)] = CONTENT
    wanting = []
    for at, assessment in zip(open_, assessments, strict=True):
        target, length = open_[at]
        shortfall = assessment.diagnostics.shortfall(len(tapes[target].states))
        if 1 < shortfall <= _BOUND * tapes[target].pilot / length:
            ledger.looks["need"][at] = WANTING
            wanting.append(target)
    return wanting


def _has_hope(tape: Tape, length: int) -> bool:
    diverges = (tape.divergent < length).sum() > TOO_DIVERGENT * len(tape.states) * length
    return length < _BOUND * tape.pilot and not diverges
