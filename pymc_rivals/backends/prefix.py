"""The first so many draws of a trace, such as those that the budget has paid for."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import NamedTuple

from ..batches import portions
from ..error.diagnostics import TOO_DIVERGENT
from ..error.importance import TOO_HEAVY
from ..threads import thread_map
from . import assessment
from .assessment import Assessment
from .trace import Trace

_BYTES_AT_ONCE = 1 << 22
"""The size of the traces that one thread assesses as a batch."""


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
        """Whether its importance weights have so heavy a tail that it cannot be trusted."""
        return self.assessment.pareto_k > TOO_HEAVY

    @property
    def lacks_only_draws(self) -> bool:
        """Whether it is unconverged, and nothing says that more draws would not mend that."""
        return self.status == "unconverged" and not (self.divergences or self.has_heavy_weights)

    @property
    def shortfall(self) -> float:
        """About how many times as many draws it needs to converge. At most 1 if it has."""
        return self.assessment.diagnostics.shortfall(len(self.trace.states))

    @property
    def status(self) -> str:
        if self.assessment.stalled:
            return "stalled"
        is_sound = not (self.diverged or self.has_heavy_weights)
        return "ok" if self.shortfall <= 1 and is_sound else "unconverged"


def assess_all(prefixes: Iterable[Prefix], cores: int) -> None:
    """Assess one prefix each of many traces, so that their ``assessment`` is ready."""
    new = [prefix for prefix in prefixes if not prefix.trace.is_assessed(prefix.length)]
    batches = [*portions(new, lambda prefix: prefix.trace.nbytes, _BYTES_AT_ONCE)]
    thread_map(_assess_together, batches, cores if len(batches) > 1 else 1)


def _assess_together(prefixes: Sequence[Prefix]) -> None:
    found = assessment.assess([trace.evidence(length) for trace, length in prefixes])
    for (trace, length), own in zip(prefixes, found, strict=True):
        trace.remember(length, own)
