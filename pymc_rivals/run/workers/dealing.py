"""Keep a pool's workers supplied with tasks, until one step has been done for every key."""

from __future__ import annotations

import math
import queue
from collections import Counter, defaultdict, deque
from collections.abc import Callable, Hashable, Mapping, MutableMapping, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from .pools import Lost, Pool
from .shipping import Lacking, Task

_POLL_SECONDS = 0.1
_MOST_LOSSES = 3
"""A key that has been lost with this many workers is probably what kills them."""


class Cost(NamedTuple):
    """The work for one key. Among keys of one ``kind``, the time goes about as the ``size``."""

    kind: Hashable = None
    size: float = 1.0
    to_move: float = 0.002
    """The seconds that another worker needs to take it over: by default, to be sent its draws."""


class Assignment(NamedTuple):
    """One step, to be done for many keys."""

    costs: dict[Any, Cost]
    """The keys that are still to be done. Each is taken out when its result has come."""
    task: Callable[[Pool | None, Hashable, Sequence[Any]], Task]
    """Makes the task for a pool, one of its workers, and some keys. It gives a result for each."""
    receive: Callable[[Any, Any], None]
    """Takes a key and its result, on the calling thread."""
    owners: MutableMapping[Any, Hashable]
    """The worker that last had each key, and so can do it most cheaply, or None."""


class _Running(NamedTuple):
    worker: Hashable
    keys: list[Any]
    seconds: float


class Dealer:
    """Deals some ``keys`` out to a pool. ``paces`` are the seconds per size so far, by kind."""

    def __init__(
        self, pool: Pool, work: Assignment, keys: Sequence[Any], paces: dict[Hashable, float]
    ) -> None:
        self._pool, self._work, self._paces = pool, work, paces
        self._queues = defaultdict[Hashable, deque[Any]](deque)
        """The keys that wait for each worker. Those under None wait for any."""
        kinds = {kind: i for i, kind in enumerate({work.costs[key].kind: 0 for key in keys})}
        # The dearest go first, so that all workers finish at about the same time.
        for key in sorted(keys, key=lambda k: (kinds[work.costs[k].kind], -work.costs[k].size)):
            self._queues[work.owners.get(key) if pool.keeps_shards else None].append(key)
        self._running: dict[Any, _Running] = {}
        self._finished = queue.SimpleQueue[Any]()
        self._results = deque[tuple[Any, Any]]()
        self._losses = Counter[Any]()
        """How often each key's task has been lost. One that a worker sent back counts 0."""

    def run(self, stop: np.ndarray, meanwhile: Callable[[], None]) -> None:
        """Go on until all are done or ``stop[0]`` is set. Every finished result is received."""
        try:
            while (self._running or any(self._queues.values())) and not stop[0]:
                self._supply()
                self._hand_over()
                meanwhile()
                with suppress(queue.Empty):
                    self._take(self._finished.get(timeout=_POLL_SECONDS))
            self._hand_over()
        finally:
            self._wind_down()

    def _wind_down(self) -> None:
        """Receive what has finished. Whatever ended the work stays the error that is raised."""
        for future in self._pool.abandon(list(self._running)) if self._running else ():
            with suppress(Exception):
                self._take(future)
        while self._results:
            with suppress(Exception):
                self._hand_over()

    def _hand_over(self) -> None:
        while self._results:
            key, result = self._results.popleft()
            del self._work.costs[key]
            self._work.receive(key, result)

    def _take(self, future: Any) -> None:
        work, keys = self._work, self._running.pop(future).keys
        try:
            reply = self._pool.reply(future)
        except (Lost, Lacking) as error:
            for key in keys:
                work.owners[key] = None
                self._losses[key] += isinstance(error, Lost)
            if max(self._losses[key] for key in keys) >= _MOST_LOSSES:
                raise
            self._queues[None].extendleft(reversed(keys))
            return
        for key in keys:
            work.owners[key] = reply.worker
        kind, pace = work.costs[keys[0]].kind, reply.seconds / sum(work.costs[k].size for k in keys)
        # A task that had to compile says little about the next.
        self._paces[kind] = max(min(pace, 2 * self._paces.get(kind, pace)), 1e-12)
        self._results.extend(zip(keys, reply.result, strict=True))

    def _supply(self) -> None:
        """Submit tasks while there is room, always to the worker that has least to do."""
        pool, threads = self._pool, self._pool.threads()
        for gone in self._queues.keys() - threads.keys() - {None}:
            self._queues[None].extend(self._queues.pop(gone))
        tasks, seconds = defaultdict[Hashable, float](float), defaultdict[Hashable, float](float)

        def count(task: _Running) -> None:
            tasks[task.worker] += 1 / threads.get(task.worker, 1)
            seconds[task.worker] += task.seconds / threads.get(task.worker, 1)

        for task in self._running.values():
            count(task)
        hungry = list(threads)
        while hungry := [w for w in hungry if pool.has_room(tasks[w] + 1e-9, seconds[w])]:
            worker = min(hungry, key=lambda w: (seconds[w], tasks[w]))
            if keys := self._next_keys(worker, threads, seconds):
                count(self._submit(worker, keys))
            else:
                hungry.remove(worker)

    def _next_keys(
        self, worker: Hashable, threads: Mapping[Hashable, int], busy: Mapping[Hashable, float]
    ) -> list[Any]:
        """Take a task's keys: the worker's own, or nobody's, or those of one that is far behind."""
        if self._queues[worker]:
            return self._portion(self._queues[worker], threads[worker])
        if self._queues[None]:
            return self._portion(self._queues[None], sum(threads.values()))
        ends = {
            other: busy[other] + len(keys) * self._seconds(keys[len(keys) // 2]) / threads[other]
            for other, keys in self._queues.items()
            if keys and self._seconds(keys[0]) > self._work.costs[keys[0]].to_move
        }
        slowest = max(ends, key=ends.__getitem__, default=None)
        if ends and ends[slowest] > 1.5 * busy[worker] + self._pool.task_seconds:
            return self._portion(self._queues[slowest], 2)
        return []

    def _portion(self, waiting: deque[Any], sharers: int) -> list[Any]:
        """Take keys of one kind, for one task. Near the end that gets only its share of them."""
        pool, costs, share = self._pool, self._work.costs, len(waiting) / sharers
        keys = [waiting.popleft()]
        seconds = self._seconds(keys[0])
        while waiting and costs[waiting[0]].kind == costs[keys[0]].kind:
            if seconds >= (pool.least_seconds if len(keys) >= share else pool.task_seconds):
                break
            if self._losses[keys[-1]]:  # alone, so that it takes no others with it again
                break
            keys.append(waiting.popleft())
            seconds += self._seconds(keys[-1])
        return keys

    def _seconds(self, key: Any) -> float:
        """Estimate a key's time, which is infinite until one of its kind has been timed."""
        kind, size, _ = self._work.costs[key]
        return self._paces.get(kind, math.inf) * size

    def _submit(self, worker: Hashable, keys: list[Any]) -> _Running:
        task, whole = (
            self._work.task(self._pool, worker, keys),
            any(k in self._losses for k in keys),
        )
        future = self._pool.submit(worker, task, whole)
        self._running[future] = _Running(worker, keys, sum(map(self._seconds, keys)))
        future.add_done_callback(self._finished.put)
        return self._running[future]
