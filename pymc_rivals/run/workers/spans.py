"""Draw spans of many targets' chains in batches, so that one's error costs no other its draws."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ...samplers.draws import side_by_side
from ...samplers.protocol import Cancelled, DrawRequest, Routine
from ...util.batches import in_groups


class Outcome(NamedTuple):
    """What a step gives for one target. With an error, ``result`` is what was finished before."""

    result: Any = None
    error: Exception | None = None


Draw = Callable[[Sequence[DrawRequest]], list[Outcome]]
"""Gives each request its `NewDraws`: `draw_in_batches`, or one that uses workers."""


def draw_in_batches(requests: Sequence[DrawRequest], stop: np.ndarray) -> list[Outcome]:
    """Draw for all the requests on this thread, in as few batches as their routines allow."""
    return in_groups(
        requests, lambda request: request.routine.likeness(request), partial(_draw, stop)
    )


def _draw(stop: np.ndarray, batch: Sequence[DrawRequest]) -> list[Outcome]:
    """Draw one batch. If it fails, draw each request alone, so that only those at fault do."""
    try:
        if stop[0]:
            raise Cancelled
        return [*map(Outcome, batch[0].routine.draw(batch, stop))]
    except Exception as error:
        if len(batch) == 1:
            return [Outcome(error=error)]
    return [outcome for request in batch for outcome in _draw(stop, [request])]


def of_all_chains(routine: Routine, outcomes: Sequence[Outcome]) -> Outcome:
    """Join the outcomes of one target's chains, which were drawn apart."""
    if error := next((o.error for o in outcomes if o.error is not None), None):
        return Outcome(error=error)
    return Outcome(side_by_side([outcome.result for outcome in outcomes], routine.varying))
