"""Raise the minimum of a target that is unconverged only for want of draws.

After a look at which a target is so, it is *wanting*: its next block comes before any other, within
the share of the draws that the minima may have. That depends on its own draws alone. But an R-hat
at every look would cost much time, and changes nothing at most of them. So only the looks that
decide an allocation are judged, and the allocation is made again until none of those is unjudged.
"""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from ..error.diagnostics import TOO_DIVERGENT
from ..schedule.ledger import CONTENT, UNJUDGED, WANTING, Ledger
from .assessment import Assessor, Place
from .options import Options, Rival
from .tape import Tape

_BOUND = 16
"""No minimum rises beyond this many pilots."""


class Policy(NamedTuple):
    """How minima rise. A checkpoint stores this, since under another its draws would differ."""

    share: float = 0.2
    """The most that they may take from the paper's rule, of the draws after the pilots. Errors
    fall as one over the draws, so they end up at most about a quarter larger for it."""
    gives_up_on_r_hat: bool = False
    """Whether a high R-hat, like a low ESS, is taken to show that the ceiling would not do."""


VERSION_0_2 = Policy(share=1.0, gives_up_on_r_hat=True)
"""The policy of a checkpoint that stores none."""


def may_rise(tape: Tape, rival: Rival, options: Options) -> bool:
    """Not if the user set the minimum, or asked for equal shares or for the paper's algorithm."""
    ours = options.autocorrelation and options.block != 1 and not options.equal
    return ours and rival.min_draws is None and rival.weight > 0 and not tape.layout.independent


def ceiling(tape: Tape) -> int:
    """The length beyond which a target's minimum does not rise."""
    return _BOUND * tape.pilot


def unjudged(looks: np.ndarray, ledger: Ledger) -> list[dict[int, Place]]:
    """Pick out the looks that have yet to be judged, in batches with at most one of each target."""
    looks = looks[ledger.looks["need"][looks] == UNJUDGED]
    targets, lengths = (ledger.looks[name][looks].tolist() for name in ("target", "draws"))
    batches, seen = defaultdict[int, dict[int, Place]](dict), Counter[int]()
    for at, target, length in zip(looks.tolist(), targets, lengths, strict=True):
        batches[seen[target]][at] = target, length
        seen[target] += 1
    return list(batches.values())


def judge(
    looks: Mapping[int, Place],
    ledger: Ledger,
    tapes: Mapping[int, Tape],
    assessor: Assessor,
    policy: Policy,
) -> list[int]:
    """Return the targets that need more draws to converge, and would do so by their ceiling."""
    open_ = {at: (t, n) for at, (t, n) in looks.items() if _has_hope(tapes[t], n)}
    assessments = assessor.of([*open_.values()])  # if this raises, the looks stay unjudged
    ledger.looks["need"][np.fromiter(looks, int)] = CONTENT
    wanting = []
    for at, assessment in zip(open_, assessments, strict=True):
        target, length = open_[at]
        diagnostics, chains = assessment.diagnostics, len(tapes[target].states)
        shortfall = diagnostics.shortfall(chains)
        growth = shortfall if policy.gives_up_on_r_hat else diagnostics.ess_shortfall(chains)
        if shortfall > 1 and growth <= ceiling(tapes[target]) / length:
            ledger.looks["need"][at] = WANTING
            wanting.append(target)
    return wanting


def _has_hope(tape: Tape, length: int) -> bool:
    diverges = (tape.divergent < length).sum() > TOO_DIVERGENT * len(tape.states) * length
    return length < ceiling(tape) and not diverges
