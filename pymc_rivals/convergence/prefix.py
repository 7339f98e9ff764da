"""Judge the first draws of a trace, such as those that the budget has paid for: its *prefix*."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np

from ..samplers.protocol import (
    FAILED_CHECK,
    MODE,
    MODE_LEVERAGES,
    MODE_SHARES,
    POSTERIOR,
    SEARCH_UNFINISHED,
    STATS,
    UNKNOWN_MODE,
    Draws,
)
from ..stats import assessment
from ..stats.assessment import Assessment
from ..stats.diagnostics import ESS_PER_CHAIN, TOO_DIVERGENT
from ..stats.importance import TOO_HEAVY
from ..storage.trace import Trace
from ..util.batches import portions
from ..util.threads import thread_map
from . import symptoms
from .causes import Cause

_BYTES_AT_ONCE = 1 << 22
"""The size of the traces that one thread assesses as a batch."""
_R_HAT_APART = 1.05
"""The R-hat below which chains cannot be in separate modes, so that the test for it is skipped."""
_OFTEN_CUT_SHORT = 0.1
"""The share of trajectories at ``max_treedepth`` from which that limit is blamed."""


class Prefix(NamedTuple):
    trace: Trace
    length: int

    @property
    def assessment(self) -> Assessment:
        return self.trace.assess(self.length)

    @property
    def divergences(self) -> int:
        return self.trace.divergences(self.length)

    @property
    def diverged(self) -> bool:
        """Whether so many transitions diverged that the draws cannot be trusted."""
        return self.divergences > TOO_DIVERGENT * len(self.trace.states) * self.length

    @property
    def has_heavy_weights(self) -> bool:
        """Whether the importance weights have so heavy a tail that the draws cannot be trusted."""
        return self.assessment.pareto_k > TOO_HEAVY

    @property
    def has_failed_check(self) -> bool:
        """Whether the draws may be of another density than the model's, however well they mix."""
        return FAILED_CHECK in self.trace.tuning.attrs

    @property
    def lacks_only_draws(self) -> bool:
        """Whether the target is unconverged, and more draws are likely to mend that."""
        return self.cause in (Cause.FEW_DRAWS, Cause.TREE_DEPTH)

    @property
    def shortfall(self) -> float:
        """The rough factor by which the draws must grow to converge: at most 1 if they have."""
        return self.assessment.diagnostics.shortfall(len(self.trace.states))

    @property
    def status(self) -> str:
        if self.assessment.stalled:
            return "stalled"
        is_sound = not (
            self.has_failed_check
            or self.diverged
            or self.has_heavy_weights
            or self._fault_in_visits
        )
        return "ok" if self.shortfall <= 1 and is_sound else "unconverged"

    @property
    def cause(self) -> Cause:
        """The likeliest reason why the target needs attention, if it does."""
        if self.status == "ok":
            return Cause.DIVERGENCES if self.divergences else Cause.NONE
        return self._found(_cause_of)

    @property
    def has_uneven_visits(self) -> bool:
        """Whether the draws fail to visit the modes in proportion to their mass."""
        return self._fault_in_visits is Cause.MODE_VISITS

    @property
    def _fault_in_visits(self) -> Cause:
        if SEARCH_UNFINISHED in self.trace.tuning.attrs:
            return Cause.MANY_MODES
        has_modes = MODE_SHARES in self.trace.tuning.attrs
        return self._found(_judge_visits) if has_modes else Cause.NONE

    def _found(self, find: Callable[[Prefix], Cause]) -> Cause:
        """Return ``find(self)``, which reads the draws and so is cached in the trace."""
        findings, key = self.trace.findings, (find.__name__, self.length)
        if key not in findings:
            findings[key] = find(self)
        return findings[key]


def _cause_of(prefix: Prefix) -> Cause:
    """Find why a prefix is not ok. A cause that can bring on the others' symptoms comes first."""
    if prefix.has_failed_check:
        return Cause.FAILED_CHECK
    if prefix.has_heavy_weights:
        return Cause.HEAVY_WEIGHTS
    is_stalled, trace = prefix.assessment.stalled, prefix.trace
    if trace.layout.independent:
        return Cause.STUCK if is_stalled else Cause.FEW_DRAWS
    draws = trace.stored(prefix.length)
    lp, cut_short = _statistic(draws, "lp"), _statistic(draws, "reached_max_treedepth")
    if lp is not None and symptoms.is_on_a_slope(lp):
        return Cause.UNSETTLED
    may_be_apart = prefix.assessment.diagnostics.r_hat > _R_HAT_APART
    if may_be_apart and any(map(symptoms.are_apart, _monitored(trace, draws))):
        is_frozen = all((x == x[:, :1]).all() for x in _monitored(trace, draws))
        return Cause.STUCK if is_frozen else Cause.SEPARATE_MODES
    if prefix._fault_in_visits:
        return prefix._fault_in_visits
    if prefix.divergences and not is_stalled:
        return Cause.DIVERGENCES
    if lp is not None and symptoms.is_climbing(lp):
        return Cause.UNSETTLED
    if is_stalled:
        return Cause.STUCK
    is_often = cut_short is not None and cut_short.mean() > _OFTEN_CUT_SHORT
    return Cause.TREE_DEPTH if is_often else Cause.FEW_DRAWS


def _judge_visits(prefix: Prefix) -> Cause:
    """Compare the draws' visits to the modes with the shares that the warm-up estimated."""
    trace = prefix.trace
    draws = trace.stored(prefix.length)
    modes: np.ndarray | None = draws[STATS][MODE]
    if (draws[STATS][MODE] == UNKNOWN_MODE).any():
        modes = symptoms.with_nearest_modes(draws[STATS][MODE], _monitored(trace, draws))
    if modes is None:
        return Cause.UNKNOWN_VISITS
    # A lower ESS than a converged target's must not excuse it.
    ess = np.fmax(prefix.assessment.diagnostics.ess_bulk, ESS_PER_CHAIN * len(modes))
    shares, leverages = (trace.tuning.attrs[name] for name in (MODE_SHARES, MODE_LEVERAGES))
    is_off = modes.size and (
        symptoms.are_out_of_proportion(modes, shares, min(ess, modes.size))
        or symptoms.distort_a_variance(modes, leverages)
    )
    return Cause.MODE_VISITS if is_off else Cause.NONE


def _statistic(draws: Draws, name: str) -> np.ndarray | None:
    stats = draws.get(STATS)
    if stats is None or not stats.size or name not in (stats.dtype.names or ()):
        return None
    return stats[name]


def _monitored(trace: Trace, draws: Draws) -> list[np.ndarray]:
    names = [name for name in trace.description.monitored if name not in trace.layout.varying]
    return [draws[POSTERIOR, name] for name in names]


def assess_all(prefixes: Iterable[Prefix], cores: int) -> None:
    """Compute the ``assessment`` of many prefixes in batches. Each must be of a different trace."""
    new = [prefix for prefix in prefixes if not prefix.trace.is_assessed(prefix.length)]
    batches = [*portions(new, lambda prefix: prefix.trace.nbytes, _BYTES_AT_ONCE)]
    thread_map(_assess_together, batches, cores if len(batches) > 1 else 1)


def _assess_together(prefixes: Sequence[Prefix]) -> None:
    found = assessment.assess([trace.evidence(length) for trace, length in prefixes])
    for (trace, length), own in zip(prefixes, found, strict=True):
        trace.remember(length, own)
