"""What is known of the quality of a target's first so many draws."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple, TypeVar

import numpy as np

from ..error.criteria import Rule, fixed_length
from ..error.diagnostics import Diagnostics, diagnose
from ..error.tally import Tally
from .scoring import has_stalled, tally, unless_frozen
from .tape import Tape

T = TypeVar("T")
Place = tuple[int, int]
"""A target, and a length of its tape."""
_WORTH_THREADS = 1 << 22
"""Bytes of draws."""
_REMEMBERED = 3


class Assessment(NamedTuple):
    errors: Mapping[str, np.ndarray]
    """The divergence error of each element."""
    criterion_error: float
    diagnostics: Diagnostics
    stalled: bool
    alone: float
    """The share of the draws that have a joint cell to themselves."""


def assess(tape: Tape, length: int, criterion: Rule) -> Assessment:
    tape = tape.portable()
    scored = tally(tape, length)
    scheme = scored.scheme
    stored = {name: x for (_, name), x in tape.stored(length, others=False).items()}
    return Assessment(
        scored.divergence_errors(),
        float(unless_frozen(criterion.errors(scored), scored)[-1]),
        diagnose(fixed_length(Tally(stored, scheme)), scheme.tail),
        has_stalled(tape, scored),
        float((scored.counts == 1).sum() / scored.n[0, 0]) if scheme.joint else 0.0,
    )


def for_each(work: Callable[[int], T], sizes: Sequence[int], cores: int) -> list[T]:
    """``work`` on each position of ``sizes``, on threads if those bytes pay for them."""
    if cores == 1 or sum(sizes) < _WORTH_THREADS:
        return [*map(work, range(len(sizes)))]
    threads = ThreadPoolExecutor(cores, "pymc-rivals")
    try:
        return list(threads.map(work, range(len(sizes))))
    finally:
        threads.shutdown(cancel_futures=True)


class Assessor:
    """Remembers each target's latest few, which hold for as long as its bins do."""

    def __init__(self, tapes: Mapping[int, Tape], criterion: Rule, cores: int) -> None:
        self._tapes, self._criterion = tapes, criterion
        self._cores = cores if criterion.thread_safe else 1
        self._known: dict[int, dict[int, Assessment]] = defaultdict(dict)

    def unknown(self, places: Sequence[Place]) -> list[Place]:
        return [(t, n) for t, n in dict.fromkeys(places) if n not in self._known[t]]

    def note(self, target: int, length: int, assessment: Assessment) -> None:
        known = self._known[target]
        known[length] = assessment
        if len(known) > _REMEMBERED:
            del known[next(iter(known))]

    def of(self, places: Sequence[Place]) -> list[Assessment]:
        tapes, new = self._tapes, self.unknown(places)
        found = {(t, n): self._known[t][n] for t, n in places if n in self._known[t]}
        made = for_each(
            lambda i: assess(tapes[new[i][0]], new[i][1], self._criterion),
            [tapes[target].nbytes for target, _ in new],
            self._cores,
        )
        for place, assessment in zip(new, made, strict=True):
            found[place] = assessment
            self.note(*place, assessment)
        return [found[place] for place in places]
