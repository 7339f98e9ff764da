"""A run's tasks: draw a pilot and check it, draw and score, or assess."""

from __future__ import annotations

import math
import time
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np

from ..convergence.prefix import Prefix, assess_all
from ..samplers.protocol import NewDraws, Order, Routine, Span
from ..storage.trace import Trace
from .looks import Looks, Scorer, joined
from .workers.tasks import Draw, Outcome, TraceTask, fill

_LONGEST = 2.0
"""The seconds after which no further stretch is begun, so that finished draws are soon safe."""
_LEAP = 1.8
"""The factor by which one span may lengthen a trace. Ctrl-C or a crash loses an unfinished span."""


def next_span(trace: Trace, may_leap: bool, expected: float) -> Span:
    """Return the next stretch. If ``may_leap``, it may go on over several, towards ``expected``."""
    leap = int(min(expected, _LEAP * trace.length)) if may_leap else 0
    return Span(trace.length, max(trace.stretch_end, leap), trace.tuning.stride)


class DrawPilot(Draw):
    """Warm up, draw the pilot, and spare the caller its check if that passes at once."""

    @classmethod
    def perform(cls, job: Sequence[tuple[Any, Self]], stop: np.ndarray) -> list[Outcome]:
        outcomes = super().perform(job, stop)
        for i, (sampler, _) in enumerate(job):
            if (pilot := outcomes[i].result) and not stop[0] and sampler.quick_check(pilot):
                outcomes[i] = outcomes[i]._replace(result=pilot._replace(is_checked=True))
        return outcomes


class Progress(NamedTuple):
    """The result of `DrawAndScore`, with which the run brings its own trace up to date."""

    spans: list[NewDraws]
    looks: Looks | None
    upcoming: np.ndarray | None


@dataclass(eq=False)
class DrawAndScore(TraceTask):
    """Draw ``span``, and go on by stretches until the priority falls to ``threshold``."""

    held: Trace
    scorer: Scorer
    span: Span
    threshold: float = math.inf
    expected: int = 0
    """The length at which the priority should reach ``threshold``. No later stretch passes it."""
    may_leap: bool = False
    pace: float = 1.0
    """The seconds that a transition of all the chains has taken so far."""

    def size(self, routine: Routine) -> float:
        return self.pace * (max(self.span.stop, self.expected) - self.span.start)

    def plain(self) -> Draw:
        return Draw(self.target, self.span, self.held.states)

    @classmethod
    def perform(cls, job: Sequence[tuple[Routine, Self]], stop: np.ndarray) -> list[Outcome]:
        """Draw and score in rounds, each of which takes all the targets that go on as a batch."""
        begun, scorer = time.perf_counter(), job[0][1].scorer
        going = walks = [_Walk(routine, task) for routine, task in job]
        while going:
            made = fill([walk.order for walk in going], stop)
            going = [walk for walk, own in zip(going, made, strict=True) if walk.took(own)]
            try:
                drawn = {walk.in_memory(): walk for walk in going}
                for trace, looks in scorer.score(drawn):
                    drawn[trace].looks.append(looks)
            except Exception:  # the caller meets it too, once it has the draws
                break
            has_time = time.perf_counter() < begun + _LONGEST
            going = [walk for walk in going if has_time and walk.goes_on()]
        seconds, work = time.perf_counter() - begun, sum(walk.work for walk in walks)
        # The dispatcher divides the time by the size, so scale it to the expected length.
        return [walk.outcome(work and seconds / work) for walk in walks]


class _Walk:
    """One `DrawAndScore` while it is being done."""

    def __init__(self, routine: Routine, task: DrawAndScore) -> None:
        self.task, self.order = task, Order(routine, task.held.states, task.span)
        self.spans: list[NewDraws] = []
        self.looks: list[Looks] = []
        self.error: Exception | None = None

    @property
    def work(self) -> float:
        """The size of what has been done."""
        return self.task.pace * (self.task.held.length - self.task.span.start)

    def took(self, made: Outcome) -> bool:
        """Add the draws of `order`, and return whether there are any."""
        self.error = made.error
        if made.error is None:
            self.spans.append(made.result)
            trace = self.task.held.copy()
            trace.append(made.result)
            self.task.held = trace
        return made.error is None

    def in_memory(self) -> Trace:
        """Gather the trace's draws in one piece, and return it."""
        self.task.held = self.task.held.portable()
        return self.task.held

    def goes_on(self) -> bool:
        """Make the next `order`, and return whether there is one."""
        task, trace = self.task, self.task.held
        if not self.looks or trace.upcoming is None or trace.stretch_end > task.expected:
            return False
        draws, _, priorities, _ = self.looks[-1]
        if min(own.priorities.min() for own in self.looks) <= task.threshold:
            return False
        fall = min(float(priorities[-1]) / task.threshold, 1e6)
        expected = draws[-1] * fall**task.scorer.loss.growth
        span = next_span(trace, task.may_leap, min(expected, task.expected))
        self.order = Order(self.order.routine, trace.states, span)
        return True

    def outcome(self, rate: float) -> Outcome:
        if not self.spans:
            return Outcome(error=self.error)
        progress = Progress(self.spans, joined(self.looks), self.task.held.upcoming)
        return Outcome(progress, self.error, rate * self.task.size(self.order.routine))


@dataclass(eq=False)
class Assess(TraceTask):
    """Assess the first ``length`` transitions, on the worker that holds them."""

    held: Trace
    length: int

    def size(self, routine: Routine) -> float:
        return self.length

    @classmethod
    def perform(cls, job: Sequence[tuple[Routine, Self]], stop: np.ndarray) -> list[Outcome]:
        begun, prefixes = time.perf_counter(), [Prefix(task.held, task.length) for _, task in job]
        try:
            assess_all(prefixes, cores=1)
        except Exception as error:  # the caller then assesses them itself
            return [Outcome(error=error)] * len(job)
        rate = (time.perf_counter() - begun) / sum(prefix.length for prefix in prefixes)
        return [Outcome(prefix.assessment, None, rate * prefix.length) for prefix in prefixes]
