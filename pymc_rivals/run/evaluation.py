"""Run each target's routine once over its chains, with no competition."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..targets.protocol import Draws, Routine, Span
from ..workers.blas import single_threaded_blas
from ..workers.dispatcher import Dispatcher, Done
from ..workers.shipping import Shipper
from ..workers.stopping import StopFlag
from ..workers.tasks import Task


class Work(NamedTuple):
    key: Hashable
    routine: Routine
    states: Sequence[Any]
    """One for each chain."""
    length: int


Receiver = Callable[[int, Draws | Exception, float], Work | None]
"""Takes a target, what came of its work, and the seconds. It may return other work for it."""


def evaluate(works: Mapping[int, Work], receive: Receiver, cores: int, executor: Any) -> None:
    """Ctrl-C ends it, once what was finished has been received."""
    with single_threaded_blas(), StopFlag(None) as stop:
        workers = Dispatcher(cores, executor, Shipper(), stop, processes=False)
        try:
            for target, work in works.items():
                workers.admit(work.key, work.routine)
                workers.add(work.routine, _tasks(target, work))
            while workers.busy and not stop.reason:
                for target, found, seconds in _joined(workers.collect()):
                    if again := receive(target, found, seconds):
                        workers.add(again.routine, _tasks(target, again))
        except KeyboardInterrupt:
            stop.request("interrupt")
        finally:
            finished = workers.close()
        for result in _joined(iter(finished)):
            receive(*result)


def _tasks(target: int, work: Work) -> list[Task]:
    return [Task(target, c, Span(0, work.length), state) for c, state in enumerate(work.states)]


def _joined(finished: Iterator[Done]) -> Iterator[tuple[int, Draws | Exception, float]]:
    for task, outcomes in finished:
        results: list[Any] = [outcome.result for outcome in outcomes]
        found = next((r for r in results if isinstance(r, Exception)), None) or {
            slot: np.stack([block.draws[slot] for block in results]) for slot in results[0].draws
        }
        yield task.target, found, sum(outcome.seconds for outcome in outcomes)
