"""Turn a target's draws into looks, and decide whether it can go on.

A *look* is the target's error and priority at one length of its trace. A *stretch* is the draws up
to the next look, or to the next several where those are cheap enough to be taken together.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ..backends.assessment import unless_frozen
from ..backends.trace import Trace
from ..error.criteria import Equal, Rule
from ..error.stall import is_stalled
from ..error.tally import Tally
from ..schedule.blocks import next_looks


class Looks(NamedTuple):
    draws: np.ndarray
    errors: np.ndarray
    priorities: np.ndarray


def joined(stretches: Sequence[Looks]) -> Looks | None:
    if len(stretches) < 2:
        return stretches[0] if stretches else None
    return Looks(*map(np.concatenate, zip(*stretches, strict=True)))


class Scorer(NamedTuple):
    """The options of a run that bear on a look."""

    criterion: Rule
    average: bool
    by_seconds: bool
    block: int | None

    def stretches(self, trace: Trace) -> Iterator[Looks]:
        """Score each whole stretch that has not been scored, and tell the trace its next one."""
        equal, whole = isinstance(self.criterion, Equal), None
        fine = trace.layout.independent and self.criterion.incremental and not equal
        pilot, thin, cap = trace.tuning.pilot, trace.tuning.thin, trace.description.cap
        while (looks := trace.upcoming) is not None and looks[-1] <= trace.length:
            whole, done = whole or trace.portable(), int(looks[-1])
            scored = whole.tally(done, looks)
            found = self._looks(trace, scored, looks)
            if done >= cap or (not equal and is_stalled(scored, trace.patience // thin)):
                trace.score_next_at(None)
            else:
                trace.score_next_at(next_looks(done, pilot, thin, cap, self.block, fine))
            yield found

    def _looks(self, trace: Trace, scored: Tally, looks: np.ndarray) -> Looks:
        if isinstance(self.criterion, Equal):
            errors, priorities = self.criterion.errors(scored), looks ** -(1.0 + self.average)
        elif self.average:
            errors, gains = self.criterion.errors_and_gains(scored)
            cost = max(trace.seconds, 1e-9) / trace.length if self.by_seconds else 1.0
            priorities = gains / (trace.tuning.thin * cost)
        else:
            priorities = errors = self.criterion.errors(scored)
        priorities = trace.description.weight * np.minimum(priorities, 1e200)
        return Looks(looks, unless_frozen(errors, scored), priorities)
