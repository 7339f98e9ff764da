"""What a run has to show at one moment. Later draws leave it as it is."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field
from datetime import UTC, datetime
from typing import Any, NamedTuple

import numpy as np

from ..error.diagnostics import TOO_DIVERGENT
from ..error.tally import Scheme
from ..targets.protocol import POSTERIOR, STATS, Draws, Layout, Remark, Split
from .assessment import Assessment
from .tape import Tape


@dataclass(frozen=True, eq=False)
class Result:
    """One target's allocated draws, and what is known of their quality."""

    tape: Tape
    length: int
    quality: Assessment
    scheme: Scheme
    seconds: float
    remark: Remark | None
    created_at: datetime

    @classmethod
    def of(cls, tape: Tape, length: int, quality: Assessment, created_at: datetime) -> Result:
        assert tape.scheme is not None
        seconds = tape.seconds_for(length)
        return cls(tape, length, quality, tape.scheme, seconds, tape.remark, created_at)

    @property
    def layout(self) -> Layout:
        return self.tape.layout

    @property
    def compilation(self) -> object:
        """Equal for targets that ran the same compiled code, and None if there was none."""
        about = self.tape.about
        return about.program if self.remark == about.remark else self.tape

    @property
    def divergences(self) -> int:
        return int((self.tape.divergent < self.length).sum())

    @property
    def chains(self) -> int:
        return len(self.tape.states)

    @property
    def diverged(self) -> bool:
        """Whether so many transitions diverged that the draws cannot be trusted."""
        return self.divergences > TOO_DIVERGENT * self.chains * self.length

    @property
    def status(self) -> str:
        if self.quality.stalled:
            return "stalled"
        converged = self.quality.diagnostics.shortfall(self.chains) <= 1 and not self.diverged
        return "ok" if converged else "unconverged"


class Advice(NamedTuple):
    """The budget at which some unconverged targets are likely to converge."""

    targets: frozenset[int]
    draws: int
    """The mean over all the targets, as `sample` takes it."""
    further_draws: int
    """What is left of that, as `Fit.extend` takes it."""
    longest: int
    """The most draws that any one of them needs."""


def group_names(tape: Tape) -> list[str]:
    others = (group for group, _ in tape.shapes if group != STATS[0])
    return list(dict.fromkeys([POSTERIOR, *others, STATS[0]]))


def group_arrays(tape: Tape, draws: Draws, name: str) -> dict[str, np.ndarray]:
    """One group of the tape's ``draws``. The arrays may be views of them."""
    shown = tape.about.shown
    if name == POSTERIOR:
        return {variable: draws[POSTERIOR, variable] for variable in shown}
    arrays = {
        variable: values.astype(object) if values.dtype.kind == "U" else values
        for (group, variable), values in draws.items()
        if group == name and (group, variable) != STATS
    }
    if name != STATS[0]:
        return arrays
    if (stats := draws.get(STATS)) is None:  # ArviZ 0.x would drop an empty group
        stats = np.zeros(draws[POSTERIOR, shown[0]].shape[:2], [("diverging", bool)])
    # Statistics are stored narrow, and shown in the usual dtypes.
    wide = {"f": np.float64, "i": np.int64}
    return {
        stat: stats[stat].astype(wide.get(stats[stat].dtype.kind, stats[stat].dtype))
        for stat in stats.dtype.names or ()
    } | arrays


@dataclass(frozen=True, eq=False)
class Report:
    keys: tuple[Hashable, ...]
    results: Mapping[int, Result]
    failures: Mapping[int, Exception]
    unfinished: frozenset[int]
    """Those of the failures whose pilots were cut short."""
    salvaged: Mapping[int, Result]
    """The draws that targets had finished before they failed."""
    history: np.ndarray
    loss: float
    stopped_by: str | None
    reason: str | None
    """Why the run could not go on, if that needs saying."""
    settings: Mapping[str, Any]
    splits: Mapping[int, Split] = field(default_factory=dict)
    on_disk: bool = False
    created_at: datetime = field(default_factory=lambda: datetime.now(UTC))
    advice: Advice | None = None


def unfinished(stopped_by: str | None) -> Exception:
    if stopped_by == "seconds":
        return TimeoutError("Time ran out before its pilot was finished.")
    return InterruptedError("The run stopped before its pilot was finished.")
