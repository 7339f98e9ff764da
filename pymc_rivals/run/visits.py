"""What a worker does with a target whose draws it has: draw and score, or assess."""

from __future__ import annotations

import math
import time
from collections.abc import Hashable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..error.criteria import Rule
from ..targets.protocol import Routine, Span
from ..workers.tasks import Draw, Outcome, Visit
from .assessment import assess
from .scoring import Looks, Scorer, joined
from .tape import Drawn, Tape

_LONGEST = 2.0
"""The seconds after which no further stretch is begun, so that finished draws are soon safe."""
_CAUTION, _LEAP = 0.85, 1.8


def next_span(tape: Tape, may_leap: bool, expected: float) -> Span:
    """A stretch. Or, where it makes no difference to the draws, much of the way to ``expected``."""
    leap = int(min(_CAUTION * expected, _LEAP * tape.length)) if may_leap else 0
    return Span(tape.length, max(tape.next_look, leap), tape.stride)


class Progress(NamedTuple):
    drawn: Drawn
    looks: Looks | None
    upcoming: np.ndarray | None


@dataclass(eq=False)
class Advance(Visit):
    """Draw ``span``, and go on by stretches until the priority falls to ``threshold``."""

    held: Tape
    scorer: Scorer
    span: Span
    chains: int
    threshold: float = math.inf
    expected: int = 0
    """The length at which it is likely to get there."""
    limit: int = 0
    """No further stretch goes beyond this."""
    may_leap: bool = False

    @property
    def size(self) -> int:
        return self.chains * (max(self.span.stop, self.expected) - self.span.start)

    def plain(self) -> Draw:
        return Draw(self.target, self.span, self.held.states)

    def perform(self, routine: Routine, stop: np.ndarray) -> Outcome:
        begun, span, tape = time.perf_counter(), self.span, self.held
        parts: list[Drawn] = []
        looks: list[Looks] = []
        while (made := Draw(self.target, span, tape.states).perform(routine, stop)).error is None:
            parts.append(tape.stacked(made.result, span.stop, made.seconds))
            tape = tape.copy()
            tape.append(parts[-1])
            try:
                self.held = tape = tape.portable()
                looks += self.scorer.stretches(tape)
            except Exception:  # the caller meets it too, once it has the draws
                break
            if not self._goes_on(tape, looks) or time.perf_counter() > begun + _LONGEST:
                break
            fall = min(float(looks[-1].priorities[-1]) / self.threshold, 1e6)
            expected = looks[-1].draws[-1] * fall ** (0.5 if self.scorer.average else 1)
            span = next_span(tape, self.may_leap, min(expected, self.limit))
        if not parts:
            return made
        drawn = Drawn(
            tape.joined([part.draws for part in parts]),
            np.concatenate([part.divergent for part in parts]),
            tape.states,
            tape.length,
            sum(part.seconds for part in parts),
            tape.remark,
        )
        # As it would have taken to get as far as expected.
        seconds = (time.perf_counter() - begun) * self.size
        seconds /= self.chains * (tape.length - self.span.start)
        return Outcome(Progress(drawn, joined(looks), tape.upcoming), made.error, seconds)

    def _goes_on(self, tape: Tape, looks: list[Looks]) -> bool:
        if not looks or tape.upcoming is None or tape.next_look > self.limit:
            return False
        return all(stretch.priorities.min() > self.threshold for stretch in looks)


@dataclass(eq=False)
class Review(Visit):
    held: Tape
    criterion: Rule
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
            assessment = assess(self.held, self.length, self.criterion)
        except Exception as error:
            return Outcome(error=error)
        return Outcome(assessment, None, time.perf_counter() - begun)
