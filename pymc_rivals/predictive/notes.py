"""The one warning that closes a call which evaluates models over a fit."""

from __future__ import annotations

import logging
from collections import defaultdict
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any, NamedTuple

from ..results.troubles import Trouble, by_remark, first_line, in_words
from ..samplers.protocol import Remark
from .graphs.evaluators import Evaluator
from .settings import Wanted

logger = logging.getLogger("pymc_rivals")
_WORTH_A_WORD = 3.0
"""The seconds below which an op that takes the draws one by one is only logged."""


class _Note(NamedTuple):
    remark: Remark | None
    has_unbatched_op: bool
    caveats: Sequence[Remark]


class Notes:
    """The remarks on each finished target for the closing warning, kept without its model."""

    def __init__(self, what: str) -> None:
        self._what, self._done = what, dict[Hashable, _Note]()
        self._seconds = defaultdict[Remark | None, float](float)

    def __len__(self) -> int:
        return len(self._done)

    def add_seconds(self, evaluator: Evaluator, seconds: float) -> None:
        self._seconds[evaluator.remark] += seconds

    def add(self, key: Hashable, caveats: Sequence[Remark], evaluator: Evaluator) -> None:
        self._done[key] = _Note(evaluator.remark, evaluator.has_unbatched_op, caveats)

    def absorb(self, other: Notes, rekeyed: Callable[[Any], Any]) -> None:
        """Take over the notes of another process, under the keys that ``rekeyed`` gives."""
        self._done |= rekeyed(other._done)
        for remark, seconds in other._seconds.items():
            self._seconds[remark] += seconds

    def troubles(
        self,
        asked: Sequence[Hashable],
        failures: Mapping[Hashable, Exception],
        total: int,
        wanted: Wanted,
    ) -> list[Trouble]:
        """Return the lines of the warning, for those of ``total`` targets that were ``asked``."""
        failed = [key for key in asked if key in failures]
        done = {key: self._done[key] for key in asked if key in self._done}
        cause = first_line(failures[failed[0]]) if failed else None
        for trouble in by_remark({key: note.remark for key, note in done.items()}):
            logger.info("%s", in_words([trouble], total))
        remarks = {
            key: note.remark
            for key, note in done.items()
            if not note.has_unbatched_op or self._seconds[note.remark] > _WORTH_A_WORD
        }
        # A remedy may name variables, which differ between targets. That of the first is shown.
        caveats: dict[str, tuple[list[Hashable], str]] = {}
        for key, note in done.items():
            for what, remedy in note.caveats:
                caveats.setdefault(what, ([], remedy))[0].append(key)
        return [
            Trouble(failed, f"failed, and have no {self._what}", f"The first raised {cause}"),
            Trouble(
                [key for key in asked if key not in done and key not in failures],
                f"were interrupted, and have no {self._what}",
                wanted.advice(
                    "Call again on `fit.select(keys)` with their models, and merge the results.",
                    "Call again on the rows of their groups.",
                ),
            ),
            *(Trouble(keys, what, remedy) for what, (keys, remedy) in caveats.items()),
            *by_remark(remarks),
        ]
