"""Hand each target's task to the right workers, in jobs of the right size."""

from __future__ import annotations

import math
import queue
from collections import deque
from collections.abc import Hashable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from typing import Any, NamedTuple

from ..compat import worker_count
from ..targets.protocol import Cancelled, Routine
from . import pools
from .cluster import Cluster
from .shipping import Shipper
from .stopping import StopFlag
from .tasks import Draw, Outcome, Task, of_all_chains, perform

_WORTH_PROCESSES = 3.0
"""The seconds of Python sampling after which it pays to start processes, each importing PyMC."""
_POLL, _RETRIES = 0.1, 2

Done = tuple[Task, Outcome]


class _Item(NamedTuple):
    routine: Routine
    task: Task
    chain: int | None = None
    """If it is one chain's part of a `Draw`."""


class _Line:
    """The tasks that wait for one pool, by their homes."""

    def __init__(self, pool: pools.Pool) -> None:
        self.pool, self.count = pool, 0
        self.queues: dict[Hashable, deque[_Item]] = {}

    def add(self, items: Sequence[_Item], urgent: bool) -> None:
        home = self.pool.home_of(items[0].task) if items[0].chain is None else None
        waiting = self.queues.setdefault(home, deque())
        waiting.extendleft(reversed(items)) if urgent else waiting.extend(items)
        self.count += len(items)

    def take(self, home: Hashable, size: int) -> list[_Item]:
        waiting = self.queues.pop(home)
        items = [waiting.popleft() for _ in range(size)]
        if waiting:  # to the back, so that the homes take turns
            self.queues[home] = waiting
        self.count -= size
        return items


class Dispatcher:
    """The workers of one call. Nothing of theirs is left running once it is closed."""

    def __init__(
        self, cores: int, executor: Any, shipper: Shipper, stop: StopFlag, processes: bool
    ) -> None:
        self.cores, self.executor, self.shipper, self.stop = cores, executor, shipper, stop
        self._may_use_processes = processes and cores > 1
        self._lines: dict[str, _Line] = {}
        self._inline: deque[_Item] = deque()
        self._jobs: dict[Any, tuple[pools.Pool, list[_Item], int]] = {}
        self._finished: queue.SimpleQueue[Any] = queue.SimpleQueue()
        self._working: set[int] = set()
        self._split: dict[int, tuple[Draw, list[Any]]] = {}
        self._rates: dict[Hashable, float] = {}
        self._python_seconds = 0.0
        self._homebound: set[Hashable] = set()

    @property
    def busy(self) -> bool:
        return bool(self._working)

    @property
    def behind(self) -> bool:
        """Whether there are tasks that no worker has room for."""
        self.dispatch(everything=True)
        return bool(self._inline) or any(line.count for line in self._lines.values())

    def is_working_on(self, target: int) -> bool:
        return target in self._working

    @property
    def hungry(self) -> bool:
        self.dispatch()
        return any(line.pool.has_room for line in self._lines.values())

    def is_parallel(self, routine: Routine) -> bool:
        if self.executor is not None:
            return routine.lane != "home"
        return self.cores > 1 and routine.lane in ("thread", "process")

    def is_kept_afar(self, routine: Routine) -> bool:
        """Whether a worker on another machine may hold its draws."""
        line = self._lines.get("executor")
        return (
            bool(line and line.pool.is_remote and line.pool.takes_visits) and routine.lane != "home"
        )

    def connect(self) -> None:
        """Check the executor's workers now, before any time is spent."""
        if self.executor is not None:
            self._line_of("executor")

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
        """One task at a time for a target. It may be done only as far as it is `Task.plain`."""
        self._working.add(task.target)
        if self.stop.flag[0]:
            return
        if (line := self._line(routine)) is None:
            items = self._by_chain(routine, task)
            self._inline.extendleft(reversed(items)) if urgent else self._inline.extend(items)
        else:
            kept = task if line.pool.takes_visits else task.plain() or task
            line.add([_Item(routine, kept)], urgent)

    def dispatch(self, everything: bool = False) -> None:
        """Start jobs while there is room. A job short of the grain waits, unless ``everything``."""
        for line in self._lines.values():
            pool, started = line.pool, True
            while started and line.count and (everything or line.count >= pool.workers):
                started = False
                for home in list(line.queues):
                    if pool.has_room and (everything or line.count >= pool.workers):
                        started |= self._start(line, home, everything)

    def collect(self) -> Iterator[Done]:
        """Do some work here, or wait a moment for the workers, and yield the targets now done."""
        for line in self._lines.values():
            line.pool.look_around()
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
        lines, self._lines = self._lines, {}
        done: list[Done] = []
        for future in [future for line in lines.values() for future in line.pool.close()]:
            with suppress(Exception):  # its worker may have gone since
                done += self._receive(future)
        return done

    def _line(self, routine: Routine) -> _Line | None:
        lane = routine.lane if self.executor is None else "executor"
        if routine.lane == "home" or lane == "inline":
            return None
        if lane == "process" and not self._needs_processes(routine):
            return None
        return self._line_of(lane)

    def _line_of(self, lane: str) -> _Line:
        if lane not in self._lines:
            self._lines[lane] = _Line(self._pool(lane))
        return self._lines[lane]

    def _pool(self, lane: str) -> pools.Pool:
        """The user's executor or Dask client stays open afterwards."""
        executor, flag = self.executor, self.stop.flag
        if lane == "thread":
            return pools.own_threads(self.cores, flag)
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
        if _kind(routine) not in self._homebound:
            try:
                self.shipper.register(routine)
            except Exception:
                self._homebound.add(_kind(routine))
        return _kind(routine) not in self._homebound

    def _seconds(self, item: _Item) -> float:
        """Infinite until one like it has been timed."""
        return self._rates.get((_kind(item.routine), item.task.pace), math.inf) * item.task.size

    def _start(self, line: _Line, home: Hashable, everything: bool) -> bool:
        """Make a job of the first tasks that wait for ``home``. Returns whether anything moved."""
        pool, waiting, size, seconds = line.pool, line.queues[home], 0, 0.0
        grain = pool.grain
        for item in waiting:
            size, seconds = size + 1, seconds + self._seconds(item)
            if seconds >= grain:
                break
        if seconds < grain and not everything:
            return False
        few = line.count < pool.workers and len(pool.running) < 2 * pool.workers
        first = waiting[0]
        if (
            few
            and first.chain is None
            and self._seconds(first) >= pool.worth_splitting
            and first.task.plain()
        ):
            line.add(self._by_chain(*line.take(home, 1)[0][:2]), urgent=True)
            return True
        if grain / 10 <= seconds < grain:
            idle = max(pool.workers - len(pool.running), 1)
            size = math.ceil(size / math.ceil(idle / len(line.queues)))
        self._submit(pool, line.take(home, size))
        return True

    def _by_chain(self, routine: Routine, task: Task) -> list[_Item]:
        if (draw := task.plain()) is None:
            return [_Item(routine, task)]
        self._split[task.target] = draw, [None] * len(draw.states)
        return [_Item(routine, part, chain) for chain, part in enumerate(draw.by_chain())]

    def _work_here(self) -> Iterator[Done]:
        item = self._inline.popleft()
        if (line := self._line(item.routine)) is not None:  # processes have come to pay meanwhile
            line.add([item], urgent=False)
            return
        with self.stop.interruptible():
            outcomes = perform([item[:2]], self.stop.flag)
        if item.routine.lane == "process":
            self._python_seconds += outcomes[0].seconds + outcomes[0].warmup_seconds
        yield from self._gather([item], outcomes)

    def _submit(
        self, pool: pools.Pool, items: list[_Item], crashes: int = 0, again: bool = False
    ) -> None:
        seconds = sum(map(self._seconds, items))
        future = pool.submit([item[:2] for item in items], seconds, again)
        pool.running.add(future)
        self._jobs[future] = pool, items, crashes
        future.add_done_callback(self._finished.put)

    def _receive(self, future: Any) -> Iterator[Done]:
        pool, items, crashes = self._jobs.pop(future)
        pool.running.discard(future)
        try:
            outcomes = pool.receive(future)
        except Exception as error:
            # Work is pure, so it can be repeated. What our processes keep failing at is done here.
            if pool.is_crash(error) and crashes < _RETRIES:
                outcomes, crashes = None, crashes + 1
            elif isinstance(pool, pools.ProcessPool):
                self._homebound.update(_kind(item.routine) for item in items)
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
        for (routine, task, chain), outcome in zip(items, outcomes, strict=True):
            if isinstance(outcome.error, Cancelled):
                if outcome.result is None:
                    continue
                outcome = outcome._replace(error=None)
            if seconds := outcome.seconds + outcome.warmup_seconds:
                rate, kind = seconds / task.size, (_kind(routine), task.pace)
                self._rates[kind] = min(0.8 * self._rates.get(kind, rate) + 0.2 * rate, 4 * rate)
            if chain is not None:
                task, parts = self._split[task.target]
                parts[chain] = outcome
                if not all(parts):
                    continue
                outcome = of_all_chains(self._split.pop(task.target)[1])
            self._working.remove(task.target)
            yield task, outcome


def _kind(routine: Routine) -> Hashable:
    """Routines of one kind take about as long for a transition."""
    return routine.program or (id(routine) if routine.lane == "inline" else type(routine))
