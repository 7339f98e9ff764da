"""Notice each compilation that a model needed although a model that looks alike had one."""

from __future__ import annotations

import logging
from collections.abc import Hashable, Mapping

from ..targets.protocol import Program, Split
from ..words import gist
from .read.snapshot import ModelSnapshot
from .samplers.base import ModelSampler
from .share.difference import first_difference

logger = logging.getLogger("pymc_rivals")


class Splits:
    def __init__(self, snapshots: Mapping[int, ModelSnapshot]) -> None:
        self._snapshots = snapshots
        self._splits: dict[Program, Split | None] = {}
        self._first: dict[Hashable, int] = {}

    def note(self, target: int, sampler: ModelSampler, seconds: float) -> Split | None:
        """``seconds`` went into making this sampler, and its program if that is new."""
        if sampler.program not in self._splits:
            snapshot, split = self._snapshots[target], None
            # One that needs its own constants has a remark of its own.
            looks = [] if snapshot.own_constants else _looks(snapshot)
            alike = {self._first.setdefault(look, target) for look in looks} - {target}
            if alike:
                why = _why(self._snapshots[min(alike)], snapshot)
                split = Split(target, min(alike), why, seconds)
                logger.info("The targets at positions %d and %d %s.", split.alike, target, why)
            self._splits[sampler.program] = split
        return self._splits[sampler.program]


def _looks(snapshot: ModelSnapshot) -> list[Hashable]:
    """Models look alike if their random variables have the same names or distributions."""
    variables = [*snapshot.parts.free, *snapshot.parts.observed]
    return [
        ("names", *(v.name.rpartition("::")[2] for v in variables)),
        ("distributions", *(type(v.owner.op).__name__ for v in variables)),
    ]


def _why(one: ModelSnapshot, other: ModelSnapshot) -> str:
    if difference := first_difference(one, other):
        return f"first differ {difference}"
    if setback := other.setback or one.setback:
        return f"could not be made into one graph ({type(setback).__name__}: {gist(setback)})"
    if one.needs_model or other.needs_model:
        return "have step methods that are built on the model itself, unlike a bare PyMC class"
    return "differ in step, max_treedepth or the shapes for which PyMC's methods are compiled"
