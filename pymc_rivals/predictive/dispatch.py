"""Run each target's routine once over its chains, with no competition."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any, NamedTuple

from ..run.workers.blas import single_threaded_blas
from ..run.workers.dispatcher import Dispatcher, Done
from ..run.workers.shipping import Shipper
from ..run.workers.stopping import StopFlag
from ..run.workers.tasks import Draw
from ..samplers.protocol import Draws, Routine, Span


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
    with single_threaded_blas(), StopFlag(None) as stop:
        workers = Dispatcher(cores, executor, Shipper(), stop, processes=False)
        try:
            for target, work in enumerate(works):
                workers.admit(work.key, work.routine)
                workers.add(work.routine, _task(target, work))
            while workers.busy and not stop.reason:
                for target, found, seconds in _joined(workers.collect()):
                    if again := receive(works[target].key, found, seconds):
                        workers.add(again.routine, _task(target, again))
        except KeyboardInterrupt:
            stop.request("interrupt")
        finally:
            finished = workers.close()
        for target, found, seconds in _joined(iter(finished)):
            receive(works[target].key, found, seconds)
        return stop.reason is None


def _task(target: int, work: Work) -> Draw:
    return Draw(target, Span(0, work.length), work.states)


def _joined(finished: Iterator[Done]) -> Iterator[tuple[int, Draws | Exception, float]]:
    for task, (new, error, seconds) in finished:
        yield task.target, error or new.draws, seconds
