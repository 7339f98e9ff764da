"""Hand each target's task to the right workers, in jobs of the right size."""

from __future__ import annotations

import logging
import math
import queue
from collections import deque
from collections.abc import Hashable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from typing import Any

from ...samplers.protocol import Cancelled, Routine
from ...util.private_names import worker_count
from . import pools
from .cluster import Cluster
from .shipping import Shipper
from .stopping import StopFlag
from .tasks import Draw, Outcome, Task, of_all_chains, perform

logger = logging.getLogger("pymc_rivals")

_WORTH_PROCESSES = 3.0
"""The seconds of Python sampling after which it pays to start processes, each importing PyMC."""
_POLL, _RETRIES = 0.1, 2

Done = tuple[Task, Outcome]


class _Item:
    """A task in a queue. ``chain`` is given if it is one part of a `Draw` that was split."""

    def __init__(self, routine: Routine, task: Task, chain: int | None = None) -> None:
        self.routine, self.task, self.chain = routine, task, chain
        self.size, self.kind = task.size(routine), (_kind(routine), type(task))
        """Items of one kind take about the same time for the same size."""


class _Backlog:
    """The tasks that wait for one pool, in a queue for each preferred worker."""

    def __init__(self, pool: pools.Pool) -> None:
        self.pool, self.count = pool, 0
        self.queues: dict[Hashable, deque[_Item]] = {}

    def add(self, items: Sequence[_Item], urgent: bool) -> None:
        worker = self.pool.preferred_worker(items[0].task) if items[0].chain is None else None
        waiting = self.queues.setdefault(worker, deque())
        waiting.extendleft(reversed(items)) if urgent else waiting.extend(items)
        self.count += len(items)

    def take(self, worker: Hashable, size: int) -> list[_Item]:
        waiting = self.queues.pop(worker)
        items = [waiting.popleft() for _ in range(size)]
        if waiting:  # to the back, so that the workers take turns
            self.queues[worker] = waiting
        self.count -= size
        return items


class Dispatcher:
    """The workers of one call: `add` gives them tasks, and `collect` yields the outcomes."""

    def __init__(
        self, cores: int, executor: Any, shipper: Shipper, stop: StopFlag, processes: bool
    ) -> None:
        self.cores, self.executor, self.shipper, self.stop = cores, executor, shipper, stop
        self._may_use_processes = processes and cores > 1
        self._backlogs: dict[str, _Backlog] = {}
        self._inline: deque[_Item] = deque()
        self._jobs: dict[Any, tuple[pools.Pool, list[_Item], int]] = {}
        self._finished: queue.SimpleQueue[Any] = queue.SimpleQueue()
        self._uncollected: deque[Done] = deque()
        self._working: set[int] = set()
        self._split: dict[int, tuple[Draw, list[Any]]] = {}
        self._rates: dict[Hashable, float] = {}
        self._python_seconds = 0.0
        self._unshippable: set[Hashable] = set()

    @property
    def busy(self) -> bool:
        return bool(self._working)

    @property
    def behind(self) -> bool:
        """Whether there are tasks that no worker has room for."""
        self.dispatch(everything=True)
        return bool(self._inline) or any(backlog.count for backlog in self._backlogs.values())

    def is_working_on(self, target: int) -> bool:
        return target in self._working

    @property
    def hungry(self) -> bool:
        """Whether some pool has room for more work."""
        self.dispatch()
        return any(backlog.pool.has_room for backlog in self._backlogs.values())

    def works_ahead(self, routine: Routine) -> bool:
        """Return whether draws are worth making before they are asked for.

        They are if that keeps more workers busy or, even on one core, fills a batch.
        """
        if self.executor is not None:
            return routine.lane != "home"
        return routine.lane == "thread" or (routine.lane == "process" and self.cores > 1)

    def is_kept_afar(self, routine: Routine) -> bool:
        """Return whether a worker on another machine may hold the routine's draws."""
        backlog = self._backlogs.get("executor")
        return bool(backlog and isinstance(backlog.pool, Cluster)) and routine.lane != "home"

    def connect(self) -> None:
        """Check the executor's workers now, before any time is spent."""
        if self.executor is not None:
            self._backlog_of("executor")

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

    def add(self, routine: Routine, task: Task, urgent: bool = False) -> None:
        """Queue a target's one task. Some pools do only the part that `Task.plain` returns."""
        self._working.add(task.target)
        if self.stop.flag[0]:
            return
        if (backlog := self._backlog_for(routine)) is None:
            items = self._by_chain(routine, task)
            self._inline.extendleft(reversed(items)) if urgent else self._inline.extend(items)
        else:
            kept = task if backlog.pool.takes_traces else task.plain() or task
            backlog.add([_Item(routine, kept)], urgent)

    def dispatch(self, everything: bool = False) -> None:
        """Submit jobs while there is room. Short ones wait to fill up, unless ``everything``."""
        for backlog in self._backlogs.values():
            pool, started = backlog.pool, True
            while started and backlog.count and (everything or backlog.count >= pool.workers):
                started = False
                for worker in list(backlog.queues):
                    if pool.has_room and (everything or backlog.count >= pool.workers):
                        started |= self._start(backlog, worker, everything)

    def collect(self) -> Iterator[Done]:
        """Do a task in this thread, or wait a moment for workers, and yield the finished tasks."""
        for backlog in self._backlogs.values():
            backlog.pool.update_workers()
        self.dispatch(everything=True)
        wait = not self._inline
        if self._inline:
            yield from self._hand_over(self._work_here())
        # Take only what is finished now, or busy workers would never let the caller have a turn.
        for _ in range(max(self._finished.qsize(), 1)):
            try:
                future = self._finished.get(wait, _POLL)
            except queue.Empty:
                return
            yield from self._hand_over(self._receive(future))

    def close(self) -> list[Done]:
        """Stop the workers, and return what they had finished."""
        self.stop.flag[0] = True
        backlogs, self._backlogs = self._backlogs, {}
        done = list(self._uncollected)
        for future in [future for backlog in backlogs.values() for future in backlog.pool.close()]:
            with suppress(Exception):  # its worker may have gone since
                done += self._receive(future)
        return done

    def _hand_over(self, done: Iterator[Done]) -> Iterator[Done]:
        """Yield a job's outcomes. If the caller raises at one, `close` returns the rest."""
        self._uncollected.extend(done)
        while self._uncollected:
            yield self._uncollected.popleft()

    def _backlog_for(self, routine: Routine) -> _Backlog | None:
        lane = routine.lane if self.executor is None else "executor"
        if routine.lane == "home" or lane == "inline":
            return None
        if lane == "process" and not (self._needs_processes(routine) and self._start_processes()):
            return None
        return self._backlog_of(lane)

    def _backlog_of(self, lane: str) -> _Backlog:
        if lane not in self._backlogs:
            self._backlogs[lane] = _Backlog(self._pool(lane))
        return self._backlogs[lane]

    def _pool(self, lane: str) -> pools.Pool:
        """Make the pool for a lane. Closing it leaves the user's executor or Dask client open."""
        executor, flag = self.executor, self.stop.flag
        if lane == "thread":
            threads = ThreadPoolExecutor(self.cores, "pymc-rivals")
            return pools.Pool(threads, self.cores, flag, owned=True)
        if lane == "process":
            return pools.ProcessPool(self.cores, flag, self.shipper)
        if hasattr(executor, "get_executor"):
            with self.stop.interruptible():
                return Cluster(executor, flag, self.shipper)
        workers = worker_count(executor) or self.cores
        if isinstance(executor, ThreadPoolExecutor):
            return pools.Pool(executor, workers, flag, owned=False)
        return pools.RemotePool(executor, workers, flag, self.shipper)

    def _needs_processes(self, routine: Routine) -> bool:
        if not self._may_use_processes or self._python_seconds < _WORTH_PROCESSES:
            return False
        if _kind(routine) not in self._unshippable:
            try:
                self.shipper.register(routine)
            except Exception:
                self._unshippable.add(_kind(routine))
        return _kind(routine) not in self._unshippable

    def _start_processes(self) -> bool:
        """Start our own processes unless they run already, and return whether they run.

        A daemon, such as a worker of a ``multiprocessing.Pool``, may not start any. Nor can a
        system that has no semaphores, or no room for more processes.
        """
        try:
            self._backlog_of("process")
        except Exception as error:
            self._may_use_processes = False
            logger.warning(
                "No worker processes could be started (%s: %s), so PyMC's step methods go on in "
                "this one. The draws are the same. Pass cores=1 to do without trying.",
                type(error).__name__,
                error,
            )
        return self._may_use_processes

    def _seconds(self, item: _Item) -> float:
        """Estimate an item's time, which is infinite until one like it has been timed."""
        return self._rates.get(item.kind, math.inf) * item.size

    def _start(self, backlog: _Backlog, worker: Hashable, everything: bool) -> bool:
        """Make a job of the first tasks that wait for ``worker``. Return whether any moved."""
        pool, waiting, size, seconds = backlog.pool, backlog.queues[worker], 0, 0.0
        job_seconds = pool.job_seconds
        # The last jobs get shorter and shorter, so that all workers finish at about the same time.
        share = len(waiting) * len(backlog.queues) / pool.workers if everything else math.inf
        for item in waiting:
            size, seconds = size + 1, seconds + self._seconds(item)
            if seconds >= job_seconds or (size >= share and seconds >= pool.least_seconds):
                break
        if seconds < job_seconds and not everything:
            return False
        few = backlog.count < pool.workers and len(pool.running) < 2 * pool.workers
        first = waiting[0]
        if (
            few
            and first.chain is None
            and self._seconds(first) >= pool.worth_splitting
            and first.task.plain()
        ):
            backlog.take(worker, 1)
            backlog.add(self._by_chain(first.routine, first.task), urgent=True)
            return True
        self._submit(pool, backlog.take(worker, size))
        return True

    def _by_chain(self, routine: Routine, task: Task) -> list[_Item]:
        if (draw := task.plain()) is None:
            return [_Item(routine, task)]
        self._split[task.target] = draw, [None] * len(draw.states)
        return [_Item(routine, part, chain) for chain, part in enumerate(draw.by_chain())]

    def _work_here(self) -> Iterator[Done]:
        item = self._inline.popleft()
        if backlog := self._backlog_for(item.routine):  # processes are worth starting by now
            backlog.add([item], urgent=False)
            return
        with self.stop.interruptible():
            outcomes = perform([(item.routine, item.task)], self.stop.flag)
        if item.routine.lane == "process":
            self._python_seconds += outcomes[0].seconds
        yield from self._gather([item], outcomes)

    def _submit(
        self, pool: pools.Pool, items: list[_Item], crashes: int = 0, again: bool = False
    ) -> None:
        seconds = sum(map(self._seconds, items))
        future = pool.submit([(item.routine, item.task) for item in items], seconds, again)
        pool.running.add(future)
        self._jobs[future] = pool, items, crashes
        future.add_done_callback(self._finished.put)

    def _receive(self, future: Any) -> Iterator[Done]:
        pool, items, crashes = self._jobs.pop(future)
        pool.running.discard(future)
        try:
            outcomes = pool.receive(future)
        except Exception as error:
            # Tasks are pure, so they can be repeated. If our processes keep failing, do them here.
            if pool.is_crash(error) and crashes < _RETRIES:
                outcomes, crashes = None, crashes + 1
            elif isinstance(pool, pools.ProcessPool):
                self._unshippable.update(_kind(item.routine) for item in items)
                self._inline.extend(items)
                return
            else:
                error.add_note("The executor failed while it ran a job of pymc_rivals.")
                raise
        if outcomes is not None:
            self.dispatch()
            yield from self._gather(items, outcomes)
        elif not self.stop.flag[0]:
            self._submit(pool, items, crashes, again=True)

    def _gather(self, items: Sequence[_Item], outcomes: Sequence[Outcome]) -> Iterator[Done]:
        for item, outcome in zip(items, outcomes, strict=True):
            routine, task, chain = item.routine, item.task, item.chain
            if isinstance(outcome.error, Cancelled):
                if outcome.result is None:
                    continue
                outcome = outcome._replace(error=None)
            if outcome.seconds:
                rate, kind = outcome.seconds / item.size, item.kind
                self._rates[kind] = min(0.8 * self._rates.get(kind, rate) + 0.2 * rate, 4 * rate)
            if chain is not None:
                task, parts = self._split[task.target]
                parts[chain] = outcome
                if not all(parts):
                    continue
                outcome = of_all_chains(routine, self._split.pop(task.target)[1])
            self._working.remove(task.target)
            yield task, outcome


def _kind(routine: Routine) -> Hashable:
    """Return a key that is equal for routines that take about as long for a transition."""
    return routine.program or (id(routine) if routine.lane == "inline" else type(routine))
