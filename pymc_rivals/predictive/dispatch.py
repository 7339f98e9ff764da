"""Run each target's routine once over its chains, with no competition."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

from ..run.workers.blas import single_threaded_blas
from ..run.workers.routing import Workers
from ..run.workers.spans import Outcome
from ..run.workers.stopping import StopFlag
from ..samplers.protocol import Cancelled, DrawRequest, Draws, Routine, Span


class Work(NamedTuple):
    """A routine to run over ``length`` draws of each of a target's chains."""

    key: Hashable
    routine: Routine
    states: Sequence[Any]
    """The routine's input for each chain."""
    length: int


Receiver = Callable[[Hashable, Draws | Exception, float], Work | None]
"""A function of a key, its draws or error, and the seconds. It may return work to try next."""


def evaluate(works: Sequence[Work], receive: Receiver, cores: int, executor: Any) -> bool:
    """Do each target's work, and pass all that finishes to ``receive``. Return False on Ctrl-C."""
    later: list[Work] = []

    def take(key: Hashable, outcome: Outcome) -> None:
        new, error = outcome
        if not isinstance(error, Cancelled) and (
            again := receive(key, error or new.draws, new.seconds if new else 0.0)
        ):
            later.append(again)

    with single_threaded_blas(), StopFlag(None) as stop, Workers(cores, executor, stop) as workers:
        try:
            while works and not stop.reason:
                requests = {
                    w.key: DrawRequest(w.routine, w.states, Span(0, w.length)) for w in works
                }
                parts = workers.width(works[0].routine.lane) // len(works)
                workers.draw(requests, take, max(parts, 1))
                works, later = later, []
        except KeyboardInterrupt:
            stop.request("interrupt")
        return stop.reason is None
