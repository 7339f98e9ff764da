"""Record each compilation that a model needed although a model that looks alike already had one."""

from __future__ import annotations

import logging
from collections.abc import Hashable, Mapping

from ..model.sharing.attempts import Attempt, Prepared
from ..model.sharing.difference import first_difference
from ..model.snapshot import ModelSnapshot
from ..samplers.protocol import Program, Split
from ..util.words import gist

logger = logging.getLogger("pymc_rivals")


class SplitLog:
    def __init__(self, snapshots: Mapping[int, ModelSnapshot]) -> None:
        self._snapshots = snapshots
        self._splits: dict[Program, Split | None] = {}
        self._first: dict[Hashable, Prepared] = {}

    def note(self, outcome: Prepared) -> Split | None:
        """Take in a model's new sampler, and return the split that its program is, if it is one."""
        program, target = outcome.result.program, outcome.target
        if program not in self._splits:
            has_own_remark = outcome.attempt >= Attempt.OWN_CONSTANTS
            traits = [] if has_own_remark else _traits(self._snapshots[target])
            firsts = [self._first.setdefault(trait, outcome) for trait in traits]
            self._splits[program] = None
            if alike := [first for first in firsts if first.target != target]:
                first = min(alike, key=lambda other: other.target)
                why = self._why(first, outcome)
                self._splits[program] = Split(target, first.target, why, outcome.seconds)
                logger.info("The targets at positions %d and %d %s.", first.target, target, why)
        return self._splits[program]

    def _why(self, one: Prepared, other: Prepared) -> str:
        snapshots = self._snapshots[one.target], self._snapshots[other.target]
        if difference := first_difference(*snapshots):
            return f"first differ {difference}"
        if setback := other.setback or one.setback:
            return f"could not be made into one graph ({type(setback).__name__}: {gist(setback)})"
        if one.result.runs_own_model or other.result.runs_own_model:
            return "have step methods that are built on the model itself, unlike a bare PyMC class"
        return "differ in step, max_treedepth or the shapes for which PyMC's methods are compiled"


def _traits(snapshot: ModelSnapshot) -> list[Hashable]:
    """Models look alike if their random variables have the same names or distributions."""
    variables = [*snapshot.parts.free, *snapshot.parts.observed]
    return [
        ("names", *(v.name.rpartition("::")[2] for v in variables)),
        ("distributions", *(type(v.owner.op).__name__ for v in variables)),
    ]
