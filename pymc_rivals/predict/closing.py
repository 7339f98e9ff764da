"""The one warning that closes a call which adds a group to a fit."""

from __future__ import annotations

import logging
from collections import defaultdict
from collections.abc import Hashable, Mapping, Sequence
from typing import NamedTuple

from ..models.predict.evaluators import Evaluator
from ..results.groups import Group
from ..results.troubles import Trouble, by_remark, first_line, in_words, misfit_trouble
from ..targets.protocol import LOG_LIKELIHOOD, Remark
from .reading import Reading

logger = logging.getLogger("pymc_rivals")
_WORTH_A_WORD = 3.0
"""The seconds below which an op that takes the draws one by one is only logged."""
_ON_OTHER_OBSERVATIONS = {
    LOG_LIKELIHOOD: "LOO is not valid on these. If that is not meant, check the keys.",
    "posterior_predictive": "For new rows pass predictions=True. Otherwise check the keys.",
}


class _Note(NamedTuple):
    remark: Remark | None
    has_unbatched_op: bool
    misfit: str | None
    other_observations: bool
    has_potentials: bool


class Notes:
    """Collects what the warning needs of each target, so that its model can be let go."""

    def __init__(self, group: str) -> None:
        self._group, self._done = group, dict[Hashable, _Note]()
        self._seconds = defaultdict[Remark | None, float](float)

    def add_seconds(self, evaluator: Evaluator, seconds: float) -> None:
        self._seconds[evaluator.remark] += seconds

    def add(self, key: Hashable, reading: Reading, evaluator: Evaluator, new: Group) -> None:
        self._done[key] = _Note(
            evaluator.remark,
            evaluator.has_unbatched_op,
            next(iter(new.fitting_dims()[1]), None),
            reading.other_observations,
            reading.query.has_potentials,
        )

    def warning(
        self, asked: Sequence[Hashable], failures: Mapping[Hashable, Exception], total: int
    ) -> str:
        """Return the text, which is empty if all is well, for the targets that were ``asked``."""
        group, failed = self._group, [key for key in asked if key in failures]
        done = {key: self._done[key] for key in asked if key in self._done}
        cause = first_line(failures[failed[0]]) if failed else None
        remedy = _ON_OTHER_OBSERVATIONS.get(group, "")
        for trouble in by_remark({key: note.remark for key, note in done.items()}):
            logger.info("%s", in_words([trouble], total))
        remarks = {
            key: note.remark
            for key, note in done.items()
            if not note.has_unbatched_op or self._seconds[note.remark] > _WORTH_A_WORD
        }
        troubles = [
            Trouble(failed, f"failed, and have no {group}", f"The first raised {cause}"),
            Trouble(
                [key for key in asked if key not in done and key not in failures],
                f"were interrupted, and have no {group}",
                "Call again with their models.",
            ),
            Trouble(
                [key for key, note in done.items() if remedy and note.other_observations],
                "have a model with other observations than they were fitted to",
                remedy,
            ),
            Trouble(
                [
                    key
                    for key, note in done.items()
                    if note.has_potentials and group != LOG_LIKELIHOOD
                ],
                "have a Potential",
                "As in PyMC, it has no part in what is drawn afresh.",
            ),
            misfit_trouble({key: note.misfit for key, note in done.items()}),
            *by_remark(remarks),
        ]
        return in_words(troubles, total)
