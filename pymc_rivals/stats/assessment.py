"""The quality of some draws of one target: their errors, ESS and R-hat."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ..util.batches import in_groups
from .criteria import Rule
from .diagnostics import Diagnostics, diagnose_all
from .stall import stalled
from .tally import ScoredDraws, Tally


class Assessment(NamedTuple):
    errors: Mapping[str, np.ndarray]
    """The divergence error of each element, by variable."""
    criterion_error: float
    diagnostics: Diagnostics
    stalled: bool
    alone: float
    """The share of the draws that are alone in their joint cell."""
    pareto_k: float
    """The shape of the tail of a weighted target's weights, and otherwise NaN."""

    def worst(self) -> tuple[str, float]:
        """Return the variable whose elements have the largest mean error, and that error."""
        means = ((name, float(errors.mean())) for name, errors in self.errors.items())
        return max(means, key=lambda pair: pair[1])


class Evidence(NamedTuple):
    """The draws and settings from which one target's `Assessment` is computed."""

    scored: ScoredDraws
    """The draws that the errors are taken from."""
    stored: ScoredDraws
    """The draws that the diagnostics are taken from."""
    criterion: Rule | None
    patience: int
    """The scored draws that each chain needs before the target can be called stalled."""

    def likeness(self) -> object:
        return self.scored.likeness(), self.scored.scheme.tail, id(self.criterion)


def assess(targets: Sequence[Evidence]) -> list[Assessment]:
    return in_groups(targets, Evidence.likeness, _assess_alike)


def _assess_alike(targets: Sequence[Evidence]) -> list[Assessment]:
    scheme, criterion = targets[0].scored.scheme, targets[0].criterion
    if resamples := [target.scored.resample for target in targets if target.scored.resample]:
        sizes = (own.stored.chains * own.stored.spans[0][0] for own in targets)
        each_ess = (float(n * own.efficiency) for n, own in zip(sizes, resamples, strict=True))
        diagnostics = [Diagnostics(ess, ess, math.nan) for ess in each_ess]
    else:
        diagnostics = diagnose_all([own.stored.fixed_length() for own in targets], scheme.tail)
    tally = Tally([target.scored for target in targets])
    errors, alone = np.full(len(targets), np.nan), np.zeros(len(targets))
    if criterion is not None:
        errors = tally.unless_frozen(criterion.errors(tally))
    if scheme.joint:
        alone = (tally.total(lambda counts: (counts == 1) * 1.0) / tally.n)[:, 0]
    columns = (
        tally.divergence_errors(),
        errors.tolist(),
        diagnostics,
        stalled(tally, np.array([target.patience for target in targets])).tolist(),
        alone.tolist(),
        [own.pareto_k for own in resamples] or [math.nan] * len(targets),
    )
    return [*map(Assessment, *columns)]
