"""Raise the minimum of a target that is unconverged only for want of draws.

A target is *wanting* at a look if it is unconverged, and more draws would mend that. Its next block
then comes before any other, within the share of the draws that the minima may have. To *judge* a
look is to find that out, which depends on the target's own draws alone. But an R-hat at every look
would cost much time, and changes nothing at most of them. So only the looks that decide an
allocation are judged, and the allocation is made again until none of those is unjudged.
To judge each look only until one passes would be simpler, but a short run of a slow chain often
passes by chance, and would be flagged in the end.
"""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Mapping

import numpy as np

from ..convergence.prefix import Prefix
from ..storage.trace import Trace
from .ledger import SATISFIED, UNJUDGED, WANTING, Ledger

SHARE = 0.2
"""The most that rising minima may take from the paper's rule, of the draws after the pilots.
Errors fall as one over the draws, so they end up at most about a quarter larger for it."""
_BOUND = 16
"""No minimum rises beyond this many pilots."""


def ceiling(trace: Trace) -> int:
    """Return the length beyond which a target's minimum does not rise."""
    return _BOUND * trace.tuning.pilot


def unjudged(
    looks: np.ndarray, ledger: Ledger, traces: Mapping[int, Trace]
) -> list[dict[int, Prefix]]:
    """Return the draws at each unjudged look, in batches with at most one look of each target."""
    looks = looks[ledger.looks["need"][looks] == UNJUDGED]
    targets, lengths = (ledger.looks[name][looks].tolist() for name in ("target", "draws"))
    batches, seen = defaultdict[int, dict[int, Prefix]](dict), Counter[int]()
    for at, target, length in zip(looks.tolist(), targets, lengths, strict=True):
        batches[seen[target]][at] = Prefix(traces[target], length)
        seen[target] += 1
    return list(batches.values())


def has_hope(prefix: Prefix) -> bool:
    """Test, with no assessment, that the target is below its ceiling and has not diverged."""
    return prefix.length < ceiling(prefix.trace) and not prefix.diverged


def judge(looks: Mapping[int, Prefix], ledger: Ledger) -> list[int]:
    """Mark the looks in the ledger, and return the targets that are wanting."""
    wanting = [at for at, prefix in looks.items() if _is_wanting(prefix)]
    ledger.looks["need"][list(looks)] = SATISFIED
    ledger.looks["need"][wanting] = WANTING
    return ledger.looks["target"][wanting].tolist()


def _is_wanting(prefix: Prefix) -> bool:
    """Whether a target needs more draws to converge, and its ESS would do by its ceiling."""
    if not has_hope(prefix) or prefix.has_heavy_weights:
        return False
    if not (prefix.shortfall > 1 or prefix.has_uneven_visits):
        return False
    growth = prefix.assessment.diagnostics.ess_shortfall(len(prefix.trace.states))
    return growth <= ceiling(prefix.trace) / prefix.length
