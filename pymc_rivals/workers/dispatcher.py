"""Hand each target's tasks to the right workers, and gather its chains again."""

from __future__ import annotations

import queue
from collections import deque
from collections.abc import Hashable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

from ..targets.protocol import Cancelled, Routine
from . import pools
from .shipping import Missing, Shipper
from .stopping import StopFlag
from .tasks import Job, Outcome, Task, perform

_WORTH_PROCESSES = 3.0
"""The seconds of Python sampling after which it pays to start processes, each importing PyMC."""
_POLL = 0.1

Done = tuple[Task, list[Outcome]]
"""One of a target's tasks, and the outcome of each of its chains."""


class Dispatcher:
    """The workers of one call. Nothing of theirs is left running once it is closed."""

    def __init__(
        self, cores: int, executor: Any, shipper: Shipper, stop: StopFlag, processes: bool
    ) -> None:
        self.cores, self.executor, self.shipper, self.stop = cores, executor, shipper, stop
        self._may_use_processes = processes and cores > 1
        self._pools: dict[str, pools.Pool] = {}
        self._inline: deque[tuple[Routine, Task]] = deque()
        self._jobs: dict[Future[Any], tuple[pools.Pool, Job, int]] = {}
        self._finished: queue.SimpleQueue[Future[Any]] = queue.SimpleQueue()
        self._partial: dict[int, list[Any]] = {}
        self._rates: dict[Hashable, float] = {}
        self._python_seconds = 0.0
        self._homebound: set[Hashable] = set()

    @property
    def busy(self) -> bool:
        return bool(self._partial)

    @property
    def behind(self) -> bool:
        """Whether there are tasks that no worker has room for."""
        self.dispatch(everything=True)
        return bool(self._inline) or any(pool.waiting for pool in self._pools.values())

    def is_working_on(self, target: int) -> bool:
        return target in self._partial

    @property
    def hungry(self) -> bool:
        self.dispatch()
        return any(pool.has_room for pool in self._pools.values())

    def is_parallel(self, routine: Routine) -> bool:
        if self.executor is not None:
            return routine.lane != "home"
        return self.cores > 1 and routine.lane in ("thread", "process")

    def admit(self, key: Hashable, routine: Routine) -> None:
        """Refuse, before it draws, a routine that cannot reach the executor's workers."""
        if not isinstance(self.executor, ThreadPoolExecutor | None) and routine.lane != "home":
            try:
                self.shipper.register(routine)
            except Exception as error:
                raise TypeError(
                    f"Target {key!r} cannot be pickled for the executor ({error}). Take open files "
                    "and locks out of it, or run it without executor=."
                ) from error

    def add(self, routine: Routine, tasks: Sequence[Task], urgent: bool = False) -> None:
        self._partial[tasks[0].target] = [None] * len(tasks)
        pool = self._pool(routine)
        waiting = self._inline if pool is None else pool.waiting
        (waiting.extendleft if urgent else waiting.extend)((routine, task) for task in tasks)

    def dispatch(self, everything: bool = False) -> None:
        """Start jobs while there is room. A job short of the grain waits, unless ``everything``."""
        for pool in self._pools.values():
            while pool.waiting and pool.has_room:
                size, seconds = 0, 0.0
                for routine, task in pool.waiting:
                    size += 1
                    seconds += self._rates.get(_kind(routine), pool.grain) * task.transitions
                    if seconds >= pool.grain:
                        break
                if seconds < pool.grain:
                    if not everything:
                        break
                    idle = max(pool.workers - len(pool.running), 1)
                    size = size if seconds < pool.grain / 10 else -(-size // idle)
                self._submit(pool, [pool.waiting.popleft() for _ in range(size)])

    def collect(self) -> Iterator[Done]:
        """Do some work here, or wait a moment for the workers, and yield the targets now done."""
        self.dispatch(everything=True)
        wait = not self._inline
        if self._inline:
            yield from self._work_here()
        # Only what is there now: with busy workers, the caller would never get its turn.
        for _ in range(max(self._finished.qsize(), 1)):
            try:
                future = self._finished.get(wait, _POLL)
            except queue.Empty:
                return
            yield from self._receive(future)

    def close(self) -> list[Done]:
        """Stop the workers, and return what they had finished."""
        self.stop.flag[0] = True
        for pool in self._pools.values():
            pool.waiting.clear()
            pool.close()
        ready = [f for f in self._jobs if f.done() and not f.cancelled() and not f.exception()]
        return [done for future in ready for done in self._receive(future)]

    def _pool(self, routine: Routine) -> pools.Pool | None:
        flag = self.stop.flag
        lane = routine.lane if self.executor is None else "executor"
        if routine.lane == "home" or lane == "inline":
            return None
        if lane == "process" and not self._needs_processes(routine):
            return None
        if lane not in self._pools:
            if lane == "executor":
                self._pools[lane] = pools.borrow(self.executor, self.cores, flag, self.shipper)
            elif lane == "thread":
                self._pools[lane] = pools.own_threads(self.cores, flag)
            else:
                self._pools[lane] = pools.ProcessPool(self.cores, flag, self.shipper)
        return self._pools[lane]

    def _needs_processes(self, routine: Routine) -> bool:
        if not self._may_use_processes or self._python_seconds < _WORTH_PROCESSES:
            return False
        if _kind(routine) not in self._homebound:
            try:
                self.shipper.register(routine)
            except Exception:
                self._homebound.add(_kind(routine))
        return _kind(routine) not in self._homebound

    def _work_here(self) -> Iterator[Done]:
        job = [self._inline.popleft()]
        if (pool := self._pool(job[0][0])) is not None:  # processes have come to pay meanwhile
            pool.waiting.extend(job)
            return
        with self.stop.interruptible():
            outcomes = perform(job, self.stop.flag)
        if job[0][0].lane == "process":
            self._python_seconds += outcomes[0].seconds + outcomes[0].warmup_seconds
        yield from self._gather(job, outcomes)

    def _submit(
        self, pool: pools.Pool, job: Job, missing: frozenset[str] = frozenset(), attempt: int = 0
    ) -> None:
        future = pool.submit(job, missing)
        pool.running.add(future)
        self._jobs[future] = pool, job, attempt
        future.add_done_callback(self._finished.put)

    def _receive(self, future: Future[Any]) -> Iterator[Done]:
        pool, job, attempt = self._jobs.pop(future)
        pool.running.discard(future)
        try:
            reply = pool.unpack(future.result())
        except Exception as error:
            if not pool.retries:
                error.add_note("The executor failed while it ran a job of pymc_rivals.")
                raise
            self._after_crash(pool, job, attempt)
            return
        if not isinstance(reply, Missing):
            self.dispatch()
            yield from self._gather(job, reply)
        elif not self.stop.flag[0]:
            self._submit(pool, job, reply.tokens, attempt)

    def _after_crash(self, pool: pools.Pool, job: Job, attempt: int) -> None:
        """Work is pure, so it can be repeated. What processes keep failing at is done here."""
        if attempt < pool.retries:
            self._submit(pool, job, attempt=attempt + 1)
        else:
            self._homebound.update(_kind(routine) for routine, _ in job)
            self._inline.extend(job)

    def _gather(self, job: Job, outcomes: Sequence[Outcome]) -> Iterator[Done]:
        for (routine, task), outcome in zip(job, outcomes, strict=True):
            if isinstance(outcome.result, Cancelled):
                continue
            if seconds := outcome.seconds + outcome.warmup_seconds:
                rate, old = seconds / task.transitions, self._rates.get(_kind(routine))
                self._rates[_kind(routine)] = (
                    rate if old is None else min(0.8 * old + 0.2 * rate, 4 * rate)
                )
            chains = self._partial[task.target]
            chains[task.chain] = outcome
            if all(chains):
                del self._partial[task.target]
                yield task, chains


def _kind(routine: Routine) -> Hashable:
    """Routines of one kind take about as long for a transition."""
    return routine.program or (id(routine) if routine.lane == "inline" else type(routine))
