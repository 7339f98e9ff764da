"""Turn a target's draws into looks: its errors, its priorities, and whether it can go on."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ..error.criteria import Equal, Rule
from ..error.stall import is_stalled
from ..error.tally import Tally
from ..schedule.blocks import next_looks
from .tape import Tape

_PATIENCE = 750
"""The transitions per chain that a target gets before it can be called stalled."""


class Looks(NamedTuple):
    draws: np.ndarray
    errors: np.ndarray
    priorities: np.ndarray


def joined(stretches: Sequence[Looks]) -> Looks | None:
    if len(stretches) < 2:
        return stretches[0] if stretches else None
    return Looks(*map(np.concatenate, zip(*stretches, strict=True)))


def tally(tape: Tape, length: int, looks: np.ndarray | None = None) -> Tally:
    assert tape.scheme is not None
    return Tally(tape.scored(length), tape.scheme, None if looks is None else looks // tape.thin)


def patience(tape: Tape) -> int:
    return max(_PATIENCE, 2 * tape.pilot)


def has_stalled(tape: Tape, scored: Tally) -> bool:
    return is_stalled(scored, patience(tape) // tape.thin)


def unless_frozen(errors: np.ndarray, scored: Tally) -> np.ndarray:
    return np.full_like(errors, np.inf) if scored.scheme.corrected and scored.frozen else errors


class Scorer(NamedTuple):
    """The options that bear on a look."""

    criterion: Rule
    average: bool
    by_seconds: bool
    block: int | None

    def stretches(self, tape: Tape) -> Iterator[Looks]:
        """Score each whole stretch that has not been scored, and move ``tape.upcoming`` on."""
        equal, whole = isinstance(self.criterion, Equal), None
        fine = tape.layout.independent and self.criterion.incremental and not equal
        while (looks := tape.upcoming) is not None and looks[-1] <= tape.length:
            whole, done, cap = whole or tape.portable(), int(looks[-1]), tape.about.cap
            scored = tally(whole, done, looks)
            found = self._looks(tape, scored, looks)
            ends = done >= cap or (not equal and has_stalled(tape, scored))
            tape.upcoming = (
                None if ends else next_looks(done, tape.pilot, tape.thin, cap, self.block, fine)
            )
            yield found

    def _looks(self, tape: Tape, scored: Tally, looks: np.ndarray) -> Looks:
        if isinstance(self.criterion, Equal):
            errors, priorities = self.criterion.errors(scored), looks ** -(1.0 + self.average)
        elif self.average:
            errors, gains = self.criterion.errors_and_gains(scored)
            cost = max(tape.seconds, 1e-9) / tape.length if self.by_seconds else 1.0
            priorities = gains / (tape.thin * cost)
        else:
            priorities = errors = self.criterion.errors(scored)
        priorities = tape.about.weight * np.minimum(priorities, 1e200)
        return Looks(looks, unless_frozen(errors, scored), priorities)
