"""The first so many draws of a trace, such as those that the budget has paid for."""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple

from ..error.diagnostics import TOO_DIVERGENT
from ..threads import thread_map
from .assessment import Assessment
from .trace import Trace

_WORTH_THREADS = 1 << 22
"""The bytes of draws below which assessing them is quicker on one thread."""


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
    def shortfall(self) -> float:
        """About how many times as many draws it needs to converge. At most 1 if it has."""
        return self.assessment.diagnostics.shortfall(len(self.trace.states))

    @property
    def status(self) -> str:
        if self.assessment.stalled:
            return "stalled"
        return "ok" if self.shortfall <= 1 and not self.diverged else "unconverged"


def assess_all(prefixes: Iterable[Prefix], cores: int) -> None:
    """Assess one prefix each of many traces, so that their ``assessment`` is ready."""
    new = [prefix for prefix in prefixes if not prefix.trace.is_assessed(prefix.length)]
    if sum(prefix.trace.nbytes for prefix in new) < _WORTH_THREADS:
        cores = 1
    thread_map(lambda prefix: prefix.assessment, new, cores)
