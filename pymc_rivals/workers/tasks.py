"""A unit of work: one chain's state goes in, and its draws and new state come out."""

from __future__ import annotations

import itertools
import time
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..targets.protocol import Block, Cancelled, Routine, Sampler, Span, Warmup


class Task(NamedTuple):
    target: int
    chain: int
    span: Span
    state: Any = None
    warmup: Warmup | None = None
    """Given in place of a state, for a pilot."""

    @property
    def transitions(self) -> int:
        return self.span.length + (self.warmup.tune if self.warmup else 0)


class Outcome(NamedTuple):
    result: Block | Exception
    seconds: float = 0.0
    warmup_seconds: float = 0.0


Job = Sequence[tuple[Routine, Task]]


def perform(job: Job, stop: np.ndarray) -> list[Outcome]:
    outcomes = []
    for _, run in itertools.groupby(job, lambda pair: pair[1].target):
        routines, tasks = zip(*run, strict=True)
        outcomes += _perform(routines[0], tasks, stop)
    return outcomes


def _perform(routine: Routine, tasks: Sequence[Task], stop: np.ndarray) -> list[Outcome]:
    """Some chains of one target, over one span."""
    try:
        if stop[0]:
            raise Cancelled
        begun = time.perf_counter()
        states = [task.state for task in tasks]
        if isinstance(routine, Sampler) and (warmups := [t.warmup for t in tasks if t.warmup]):
            states = routine.start_all(warmups, stop)
        warm = time.perf_counter()
        blocks = routine.advance_all(states, tasks[0].span, stop)
    except Exception as error:
        return [Outcome(error)] * len(tasks)
    seconds = (time.perf_counter() - warm) / len(tasks), (warm - begun) / len(tasks)
    return [Outcome(block, *seconds) for block in blocks]
