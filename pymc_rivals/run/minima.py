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
from ..schedule.ledger import CONTENT, UNJUDGED, WANTING
from .options import Options
from .report import diagnostics_of, for_each
from .tape import Tape

_BOUND = 16
"""In pilots."""


def may_rise(tape: Tape, options: Options) -> bool:
    """Not if the user set the minimum, or asked for equal shares or for the paper's algorithm."""
    ours = options.autocorrelation and options.block != 1 and not options.equal
    rival = tape.rival
    return ours and rival.min_draws is None and rival.weight > 0 and not tape.layout.independent


def judge(allocation: Allocation, tapes: Mapping[int, Tape], cores: int) -> list[int]:
    """Judge the looks that decide the allocation. Returns the targets found wanting."""
    looks, deciding = allocation.ledger.looks, allocation.deciding_looks()
    deciding = deciding[looks["need"][deciding] == UNJUDGED]
    targets, lengths = looks["target"][deciding].tolist(), looks["draws"][deciding].tolist()
    work = [(tapes[target], length) for target, length in zip(targets, lengths, strict=True)]
    wanting = for_each(_is_wanting, work, cores)
    looks["need"][deciding] = np.where(wanting, WANTING, CONTENT)
    return [target for target, wants in zip(targets, wanting, strict=True) if wants]


def _is_wanting(tape: Tape, length: int) -> bool:
    """Not if, at the rate so far, it would still be unconverged at the bound."""
    chains, bound = len(tape.states), _BOUND * tape.pilot
    if length >= bound or (tape.divergent < length).sum() > TOO_DIVERGENT * chains * length:
        return False
    return 1 < diagnostics_of(tape, length).shortfall(chains) <= bound / length
