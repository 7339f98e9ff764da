"""The tasks that a worker does on its own copy of a trace: draw and score, or assess."""

from __future__ import annotations

import math
import time
from collections.abc import Hashable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..backends.draws import NewDraws, concatenate
from ..backends.trace import Trace
from ..targets.protocol import Routine, Span
from ..workers.tasks import Draw, Outcome, TraceTask
from .scoring import Looks, Scorer, joined

_LONGEST = 2.0
"""The seconds after which no further stretch is begun, so that finished draws are soon safe."""
_LEAP = 1.8
"""The factor by which one span may lengthen a trace. Ctrl-C or a crash loses an unfinished span."""


def next_span(trace: Trace, may_leap: bool, expected: float) -> Span:
    """Return the next stretch. If ``may_leap``, it may go on over several, towards ``expected``."""
    leap = int(min(expected, _LEAP * trace.length)) if may_leap else 0
    return Span(trace.length, max(trace.stretch_end, leap), trace.tuning.stride)


class Progress(NamedTuple):
    """The result of `DrawAndScore`, with which the run brings its own trace up to date."""

    new: NewDraws
    looks: Looks | None
    upcoming: np.ndarray | None


@dataclass(eq=False)
class DrawAndScore(TraceTask):
    """Draw ``span``, and go on by stretches until the priority falls to ``threshold``."""

    held: Trace
    scorer: Scorer
    span: Span
    chains: int
    threshold: float = math.inf
    expected: int = 0
    """The length at which the priority should reach ``threshold``. No later stretch passes it."""
    may_leap: bool = False

    @property
    def size(self) -> int:
        return self.chains * (max(self.span.stop, self.expected) - self.span.start)

    def plain(self) -> Draw:
        return Draw(self.target, self.span, self.held.states)

    def perform(self, routine: Routine, stop: np.ndarray) -> Outcome:
        begun, span, trace = time.perf_counter(), self.span, self.held
        parts: list[NewDraws] = []
        looks: list[Looks] = []
        while (made := Draw(self.target, span, trace.states).perform(routine, stop)).error is None:
            parts.append(NewDraws.of_chains(made.result, span.stop, made.seconds, trace.layout))
            trace = trace.copy()
            trace.append(parts[-1])
            try:
                self.held = trace = trace.portable()
                looks += self.scorer.stretches(trace)
            except Exception:  # the caller meets it too, once it has the draws
                break
            if not self._goes_on(trace, looks) or time.perf_counter() > begun + _LONGEST:
                break
            fall = min(float(looks[-1].priorities[-1]) / self.threshold, 1e6)
            expected = looks[-1].draws[-1] * fall ** (0.5 if self.scorer.average else 1)
            span = next_span(trace, self.may_leap, min(expected, self.expected))
        if not parts:
            return made
        new = NewDraws(
            concatenate([part.draws for part in parts], trace.layout),
            np.concatenate([part.divergent for part in parts]),
            trace.states,
            trace.length,
            sum(part.seconds for part in parts),
            trace.remark,
        )
        # The dispatcher divides the time by `size`, so scale it to the expected length.
        seconds = (time.perf_counter() - begun) * self.size
        seconds /= self.chains * (trace.length - self.span.start)
        return Outcome(Progress(new, joined(looks), trace.upcoming), made.error, seconds)

    def _goes_on(self, trace: Trace, looks: list[Looks]) -> bool:
        if not looks or trace.upcoming is None or trace.stretch_end > self.expected:
            return False
        return all(stretch.priorities.min() > self.threshold for stretch in looks)


@dataclass(eq=False)
class Assess(TraceTask):
    """Assess the first ``length`` transitions, on the worker that holds them."""

    held: Trace
    length: int

    @property
    def size(self) -> int:
        return self.length

    @property
    def pace(self) -> Hashable:
        return "review"

    def perform(self, routine: Routine, stop: np.ndarray) -> Outcome:
        begun = time.perf_counter()
        try:
            assessment = self.held.assess(self.length)
        except Exception as error:
            return Outcome(error=error)
        return Outcome(assessment, None, time.perf_counter() - begun)
