"""A unit of work: one chain's state goes in, and its draws and new state come out."""

from __future__ import annotations

import time
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..targets.protocol import Block, Cancelled, Sampler, Span, Warmup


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


Job = Sequence[tuple[Sampler, Task]]


def perform(job: Job, stop: np.ndarray) -> list[Outcome]:
    return [_perform(sampler, task, stop) for sampler, task in job]


def _perform(sampler: Sampler, task: Task, stop: np.ndarray) -> Outcome:
    if stop[0]:
        return Outcome(Cancelled())
    try:
        begun = time.perf_counter()
        state = sampler.start(task.warmup, stop) if task.warmup else task.state
        warm = time.perf_counter()
        block = sampler.advance(state, task.span, stop)
        return Outcome(block, time.perf_counter() - warm, warm - begun)
    except Exception as error:
        return Outcome(error)
