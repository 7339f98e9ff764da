"""Turn a target's draws into looks: its errors, its priorities, and whether it can go on."""

from __future__ import annotations

import numpy as np

from ..error.stall import is_stalled
from ..error.tally import Tally
from ..schedule.blocks import next_looks
from ..schedule.ledger import ENDS, GOES_ON, NONE, Ledger
from .options import Options
from .tape import Tape

_PATIENCE = 750
"""The transitions per chain that a target gets before it can be called stalled."""


def tally(tape: Tape, length: int, looks: np.ndarray | None = None) -> Tally:
    assert tape.scheme is not None
    return Tally(tape.scored(length), tape.scheme, None if looks is None else looks // tape.thin)


def patience(tape: Tape) -> int:
    return max(_PATIENCE, 2 * tape.pilot)


def has_stalled(tape: Tape, scored: Tally) -> bool:
    return is_stalled(scored, patience(tape) // tape.thin)


class Scorer:
    """Keeps the ledger up with the tapes."""

    def __init__(self, options: Options) -> None:
        self.options = options
        self.ledger = Ledger(len(options.rivals))
        self._upcoming: dict[int, np.ndarray] = {}

    def upcoming(self, target: int) -> np.ndarray:
        """The looks of the stretch that the target has yet to finish."""
        return self._upcoming[target]

    def catch_up(self, target: int, tape: Tape) -> None:
        """Score every whole stretch on the tape that has not been scored."""
        ledger, options = self.ledger, self.options
        if ledger.first[target] == NONE:
            self._upcoming[target] = np.array([tape.pilot])
        elif not ledger.goes_on(target):
            return
        ledger.reach[target] = tape.length
        while (looks := self._upcoming[target])[-1] <= tape.length:
            done = int(looks[-1])
            scored = tally(tape, done, looks)
            errors, priorities = self._score(tape, scored, looks)
            ends = done >= tape.cap or (not options.equal and has_stalled(tape, scored))
            ledger.add(target, looks, errors, priorities, ENDS if ends else GOES_ON)
            if ends:
                return
            fine = tape.layout.independent and options.criterion.incremental and not options.equal
            self._upcoming[target] = next_looks(
                done, tape.pilot, tape.thin, tape.cap, options.block, fine
            )

    def error(self, scored: Tally) -> float:
        """The criterion's error of all the draws of a tally."""
        return float(_unless_frozen(self.options.criterion.errors(scored), scored)[-1])

    def _score(self, tape: Tape, scored: Tally, looks: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        options, weight = self.options, tape.rival.weight
        if options.equal:
            errors, priorities = options.criterion.errors(scored), looks ** -(1.0 + options.average)
        elif options.average:
            errors, gains = options.criterion.errors_and_gains(scored)
            cost = max(tape.seconds, 1e-9) / tape.length if options.cost == "seconds" else 1.0
            priorities = gains / (tape.thin * cost)
        else:
            priorities = errors = options.criterion.errors(scored)
        return _unless_frozen(errors, scored), weight * np.minimum(priorities, 1e200)


def _unless_frozen(errors: np.ndarray, scored: Tally) -> np.ndarray:
    return np.full_like(errors, np.inf) if scored.scheme.corrected and scored.frozen else errors
