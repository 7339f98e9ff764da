"""What a run has to show at one moment. Later draws leave it as it is."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from datetime import UTC, datetime
from typing import Any, TypeVar

import numpy as np

from ..error.criteria import fixed_length
from ..error.diagnostics import Diagnostics, diagnose
from ..error.tally import Scheme, Tally
from ..targets.protocol import POSTERIOR, STATS, Layout, Remark
from .scoring import Scorer, has_stalled, tally
from .tape import Tape

T = TypeVar("T")
_WORTH_THREADS = 1 << 22
"""Bytes of draws."""


@dataclass(frozen=True, eq=False)
class Result:
    """One target's allocated draws, and what is known of their quality."""

    tape: Tape
    length: int
    scheme: Scheme
    seconds: float
    errors: Mapping[str, np.ndarray]
    """The divergence error of each element."""
    criterion_error: float
    diagnostics: Diagnostics
    stalled: bool
    alone: float
    """The share of the draws that have a joint cell to themselves."""
    remark: Remark | None
    created_at: datetime = field(default_factory=lambda: datetime.now(UTC))

    @property
    def layout(self) -> Layout:
        return self.tape.layout

    @property
    def compilation(self) -> object:
        """Equal for targets that ran the same compiled code, and None if there was none."""
        sampler = self.tape.sampler
        return sampler.program if self.remark == sampler.remark else self.tape

    @property
    def divergences(self) -> int:
        return int((self.tape.divergent < self.length).sum())

    @property
    def group_names(self) -> list[str]:
        others = (group for group, _ in self.tape.draws if group != STATS[0])
        return list(dict.fromkeys([POSTERIOR, *others, STATS[0]]))

    def group(self, name: str) -> dict[str, np.ndarray]:
        """The stored draws of one group, which may be views of the tape."""
        draws = self.tape.stored(self.length)
        stats, shown = draws.pop(STATS, None), self.tape.rival.request.shown(self.layout)
        if name == POSTERIOR:
            return {variable: draws[POSTERIOR, variable] for variable in shown}
        arrays = {
            variable: values.astype(object) if values.dtype.kind == "U" else values
            for (group, variable), values in draws.items()
            if group == name
        }
        if name != STATS[0]:
            return arrays
        if stats is None:  # ArviZ 0.x would drop an empty group
            stats = np.zeros(draws[POSTERIOR, shown[0]].shape[:2], [("diverging", bool)])
        # Statistics are stored narrow, and shown in the usual dtypes.
        wide = {"f": np.float64, "i": np.int64}
        return {
            stat: stats[stat].astype(wide.get(stats[stat].dtype.kind, stats[stat].dtype))
            for stat in stats.dtype.names or ()
        } | arrays

    def variable_shape(self, name: str) -> tuple[int, ...]:
        return self.tape.draws[POSTERIOR, name].shape[2:]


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


def for_each(
    work: Callable[[Tape, int], T], pairs: Sequence[tuple[Tape, int]], cores: int
) -> list[T]:
    """``work`` on each tape and length, on threads if they pay."""
    if cores == 1 or sum(tape.nbytes for tape, _ in pairs) < _WORTH_THREADS:
        return [work(*pair) for pair in pairs]
    with ThreadPoolExecutor(cores) as threads:
        return list(threads.map(lambda pair: work(*pair), pairs))


def diagnostics_of(tape: Tape, length: int) -> Diagnostics:
    if length not in tape.diagnosed:
        assert tape.scheme is not None
        stored = {n: x for (g, n), x in tape.stored(length).items() if g == POSTERIOR}
        tape.diagnosed[length] = diagnose(
            fixed_length(Tally(stored, tape.scheme)), tape.scheme.tail
        )
    return tape.diagnosed[length]


def assess(tape: Tape, length: int, scorer: Scorer) -> Result:
    scored = tally(tape, length)
    scheme = scored.scheme
    return Result(
        tape,
        length,
        scheme,
        tape.warmup_seconds + tape.seconds * length / tape.length,
        scored.divergence_errors(),
        scorer.error(scored),
        diagnostics_of(tape, length),
        has_stalled(tape, scored),
        float((scored.counts == 1).sum() / scored.n[0, 0]) if scheme.joint else 0.0,
        tape.remark,
    )
