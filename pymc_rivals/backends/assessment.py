"""The quality of some draws of one target: their errors, ESS and R-hat."""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from ..error.criteria import Rule, fixed_length
from ..error.diagnostics import Diagnostics, diagnose
from ..error.stall import is_stalled
from ..error.tally import Tally


class Assessment(NamedTuple):
    errors: Mapping[str, np.ndarray]
    """The divergence error of each element, by variable."""
    criterion_error: float
    diagnostics: Diagnostics
    stalled: bool
    alone: float
    """The share of the draws that have a joint cell to themselves."""

    def worst(self) -> tuple[str, float]:
        """Return the variable whose elements have the largest mean error, and that error."""
        means = ((name, float(errors.mean())) for name, errors in self.errors.items())
        return max(means, key=lambda pair: pair[1])


def assess(
    scored: Tally, stored: Mapping[str, np.ndarray], criterion: Rule | None, patience: int
) -> Assessment:
    """Take the errors from the ``scored`` draws, and the diagnostics from all ``stored`` ones.

    With fewer than ``patience`` scored draws in each chain, a target is not called stalled.
    """
    scheme = scored.scheme
    return Assessment(
        scored.divergence_errors(),
        np.nan if criterion is None else float(unless_frozen(criterion.errors(scored), scored)[-1]),
        diagnose(fixed_length(Tally(stored, scheme)), scheme.tail),
        is_stalled(scored, patience),
        float((scored.counts == 1).sum() / scored.n[0, 0]) if scheme.joint else 0.0,
    )


def unless_frozen(errors: np.ndarray, scored: Tally) -> np.ndarray:
    """Make the errors infinite if a chain never moved, since its histogram would look exact."""
    return np.full_like(errors, np.inf) if scored.scheme.corrected and scored.frozen else errors
