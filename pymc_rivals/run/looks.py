"""Turn targets' draws into looks, and decide whether each can go on.

A *look* is a target's error and priority at one length of its trace. The draws are scored one
*span* at a time: up to the next look, or to the next several if those are cheap to take together.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Sequence
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from ..allocation.blocks import next_looks
from ..allocation.loss import Loss
from ..stats.criteria import Equal, Rule
from ..stats.stall import stalled
from ..stats.tally import MOST_VALUES, ScoredDraws, Tally
from ..storage.trace import Trace
from ..util.batches import in_groups, portions


class Looks(NamedTuple):
    draws: np.ndarray
    errors: np.ndarray
    priorities: np.ndarray
    hopeless: np.ndarray
    """A mask of the looks at which importance weights are too heavy for the error to fall."""


def joined(spans: Sequence[Looks]) -> Looks | None:
    if len(spans) < 2:
        return spans[0] if spans else None
    return Looks(*map(np.concatenate, zip(*spans, strict=True)))


class _Due(NamedTuple):
    """The spans of one trace that are to be scored together."""

    trace: Trace
    spans: list[np.ndarray]
    """The looks of each, in transitions."""
    upcoming: np.ndarray | None
    """Those of the span after them, unless the trace has reached its cap."""
    values: int
    """How many numbers have to be counted."""


class Scorer(NamedTuple):
    """The options of a run that bear on a look."""

    criterion: Rule
    loss: Loss
    by_seconds: bool
    block: int | None

    def score(self, traces: Iterable[Trace]) -> Iterator[tuple[Trace, Looks]]:
        """Score each whole span that has not been scored, and tell the traces their next ones.

        A long trace may come up several times, each with its next looks.
        """
        while traces := [trace for trace in traces if trace.is_due]:
            for some in portions(map(self._due, traces), lambda due: due.values, MOST_VALUES):
                pairs = [(due, due.trace.to_score(due.spans)) for due in some]
                found = in_groups(pairs, lambda pair: pair[1].likeness(), self._score_alike)
                for due, (looks, upcoming) in zip(some, found, strict=True):
                    due.trace.score_next_at(upcoming)
                    yield due.trace, looks

    def _due(self, trace: Trace) -> _Due:
        equal = isinstance(self.criterion, Equal)
        # Each span of a weighted trace has a resample of its own, and so is scored by itself.
        is_alone = trace.is_weighted
        fine = trace.layout.independent and self.criterion.incremental and not (equal or is_alone)
        pilot, thin, cap = trace.tuning.pilot, trace.tuning.thin, trace.description.cap
        per_transition = len(trace.states) * trace.elements / thin
        looks, spans, values = trace.upcoming, list[np.ndarray](), 0
        while looks is not None and (done := int(looks[-1])) <= trace.length:
            own = math.ceil(done * per_transition)
            if spans and (is_alone or values + own > MOST_VALUES):
                break
            spans.append(looks)
            values += own
            looks = None if done >= cap else next_looks(done, pilot, thin, cap, self.block, fine)
        return _Due(trace, spans, looks, values)

    def _score_alike(
        self, pairs: Sequence[tuple[_Due, ScoredDraws]]
    ) -> list[tuple[Looks, np.ndarray | None]]:
        """Return each trace's looks, which end where it has stalled, and its next span."""
        dues, tally = [due for due, _ in pairs], Tally([scored for _, scored in pairs])
        every = self._looks(dues, tally)
        stalls = [False] * len(tally.spans)
        if not isinstance(self.criterion, Equal):
            patience = [due.trace.patience // due.trace.tuning.thin for due in dues]
            stalls = stalled(tally, np.array(patience)).tolist()
        starts, first, found = [0, *accumulate(map(len, tally.spans))], 0, []
        for due in dues:
            own = stalls[first : first + len(due.spans)]
            count, upcoming = (own.index(True) + 1, None) if any(own) else (len(own), due.upcoming)
            part = slice(starts[first], starts[first + count])
            found.append((Looks(*(x[part] for x in every)), upcoming))
            first += len(own)
        return found

    def _looks(self, dues: Sequence[_Due], tally: Tally) -> Looks:
        traces = [due.trace for due in dues]
        looks = np.concatenate([looks for due in dues for looks in due.spans])
        owners = tally.by_look(tally.owners)
        if isinstance(self.criterion, Equal):
            errors, priorities = self.criterion.errors(tally), looks ** (-1 / self.loss.growth)
        elif self.loss.is_max:
            priorities = errors = self.criterion.errors(tally)
        else:
            errors, gains = self.criterion.errors_and_gains(tally)
            costs = np.array([*map(self._cost, traces)])[owners]
            priorities = self.loss.priorities(errors, gains / costs)
        weights = np.array([trace.description.weight for trace in traces], float)
        hopeless = np.zeros(len(traces), bool)
        for i, resample in enumerate(scored.resample for scored in tally.targets):
            if resample and resample.is_too_heavy:
                # Its error hardly falls, so it competes about as it would without its weights.
                weights[i] *= 1 if isinstance(self.criterion, Equal) else resample.efficiency
                hopeless[i] = True
        priorities = weights[owners] * np.minimum(priorities, 1e200)
        return Looks(looks, tally.unless_frozen(errors), priorities, hopeless[owners])

    def _cost(self, trace: Trace) -> float:
        """Return the cost of one scored draw of each chain."""
        each = max(trace.seconds, 1e-9) / trace.length if self.by_seconds else 1.0
        return trace.tuning.thin * each
