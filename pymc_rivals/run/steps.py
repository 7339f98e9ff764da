"""The steps that a shard does once its targets have traces: score, draw further, and assess."""

from __future__ import annotations

import time
from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from ..convergence.prefix import Prefix, assess_all
from ..samplers.draws import one_after_another
from ..samplers.protocol import DrawRequest, NewDraws, Span
from ..stats.tally import Scheme
from .looks import Looks, Scorer, joined
from .shard import Owned
from .workers.spans import Draw, Outcome

_LEAP = 1.8
"""The factor by which one span may lengthen a trace. Ctrl-C or a crash loses an unfinished span."""


class Progress(NamedTuple):
    """What the caller needs to bring its own trace and its ledger up to date."""

    new: NewDraws | None
    looks: Looks | None
    upcoming: np.ndarray | None


class Goal(NamedTuple):
    """How far one target may draw in a round."""

    expected: int
    """The length at which its priority should reach the threshold. It goes no further."""
    most: int
    """The length beyond which nothing could be paid for."""
    is_divisible: bool
    """As `Sampler.divisible`."""
    may_leap: bool
    """True if one span may go past several looks."""

    def span(self, own: Owned, expected: float) -> Span:
        """Return the span to the next looks, or on towards ``expected``."""
        trace = own.trace
        leap = int(min(expected, self.expected, _LEAP * trace.length)) if self.may_leap else 0
        stop = max(trace.next_scoring, leap)
        if self.is_divisible and len(trace.upcoming) == 1:
            stop = min(stop, self.most)
        return Span(trace.length, stop, trace.tuning.stride)


def score_pilots(
    scorer: Scorer, targets: Sequence[Owned], schemes: Sequence[Scheme], draw: Draw
) -> list[Outcome]:
    """Give each trace its bins, and take the looks at the draws that it has."""
    looks = {own.trace: list[Looks]() for own in targets}
    for trace, scheme in zip(looks, schemes, strict=True):
        trace.start_scoring(scheme, scorer.criterion)
    for trace, new in scorer.score(looks):
        looks[trace].append(new)
    return [Outcome(Progress(None, joined(own), trace.upcoming)) for trace, own in looks.items()]


def draw_down_to(
    threshold: float,
    scorer: Scorer | None,
    seconds: float,
    targets: Sequence[Owned],
    goals: Sequence[Goal],
    draw: Draw,
) -> list[Outcome]:
    """Draw and score by turns, until each target's priority has fallen to ``threshold``.

    No span is begun after ``seconds``, so that finished draws are soon safe with the caller. With
    no ``scorer``, each target draws one span, which the caller scores.
    """
    end = time.perf_counter() + seconds
    going = walks = [_Walk(own, goal) for own, goal in zip(targets, goals, strict=True)]
    while going:
        made = draw([DrawRequest(w.own.sampler, w.own.trace.states, w.span) for w in going])
        going = [walk for walk, outcome in zip(going, made, strict=True) if walk.took(outcome)]
        if scorer is None:
            break
        try:
            drawn = {walk.own.trace: walk for walk in going}
            for trace, looks in scorer.score(drawn):
                drawn[trace].looks.append(looks)
        except Exception:  # the caller meets it too, once it has the draws
            break
        has_time, growth = time.perf_counter() < end, scorer.loss.growth
        going = [walk for walk in going if has_time and walk.goes_on(threshold, growth)]
    return [walk.outcome() for walk in walks]


class _Walk:
    """One target on its way down to a threshold."""

    def __init__(self, own: Owned, goal: Goal) -> None:
        self.own, self.goal, self.span = own, goal, goal.span(own, goal.expected)
        self.made: list[NewDraws] = []
        self.looks: list[Looks] = []
        self.error: Exception | None = None

    def took(self, outcome: Outcome) -> bool:
        """Add the draws of `span`, and return whether there are any."""
        self.error = outcome.error
        if outcome.error is None:
            self.made.append(outcome.result)
            self.own.trace.append(outcome.result)
            self.own.trace = self.own.trace.portable()  # in one piece, for scoring
        return outcome.error is None

    def goes_on(self, threshold: float, growth: float) -> bool:
        """Choose the next `span`, and return whether there is one."""
        trace = self.own.trace
        if not self.looks or trace.upcoming is None or trace.next_scoring > self.goal.expected:
            return False
        if min(own.priorities.min() for own in self.looks) <= threshold:
            return False
        draws, _, priorities, _ = self.looks[-1]
        fall = min(float(priorities[-1]) / threshold, 1e6)
        self.span = self.goal.span(self.own, draws[-1] * fall**growth)
        return True

    def outcome(self) -> Outcome:
        if not self.made:
            return Outcome(error=self.error)
        new = one_after_another(self.made, self.own.sampler.varying)
        return Outcome(Progress(new, joined(self.looks), self.own.trace.upcoming), self.error)


def assess(targets: Sequence[Owned], lengths: Sequence[int], draw: Draw) -> list[Outcome]:
    """Assess the first so many transitions of each trace."""
    prefixes = [Prefix(own.trace, length) for own, length in zip(targets, lengths, strict=True)]
    with suppress(Exception):  # the caller meets it too, when it assesses them itself
        assess_all(prefixes, cores=1)
        return [Outcome(prefix.assessment) for prefix in prefixes]
    return [Outcome()] * len(prefixes)
