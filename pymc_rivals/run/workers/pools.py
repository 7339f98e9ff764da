"""Pools of workers: what they all offer, threads, and executors whose workers are out of reach."""

from __future__ import annotations

import concurrent.futures
from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Collection, Hashable, Mapping
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from typing import Any, NamedTuple

import numpy as np

from ...util.threads import ThreadLimit
from .shipping import Lacking, Message, Parcel, Task, serve, timed


class Lost(Exception):
    """A task was lost with its worker. The exception that said so is the ``__cause__``."""


class Reply(NamedTuple):
    result: Any
    seconds: float
    worker: Hashable = None
    """The worker that did the task, if later tasks can be sent to that one."""


class Pool(ABC):
    """Workers that do tasks. Where they cannot be told apart, they count as one, named None."""

    task_seconds = 0.1
    """A task is given about this many seconds of work."""
    least_seconds = 0.005
    """A task is not made shorter than this for the sake of sharing out the work."""
    is_remote = False
    """True if tasks are pickled."""
    keeps_shards = False
    """True if a worker can be given the targets that it has had before."""

    @abstractmethod
    def threads(self) -> Mapping[Hashable, int]:
        """Return how many tasks each worker can do at once."""

    def has_room(self, tasks: float, seconds: float) -> bool:
        """Tell whether a thread with so many ``tasks``, and ``seconds`` of work, gets another."""
        return tasks < 1 or seconds < 1.5 * self.task_seconds

    @abstractmethod
    def submit(self, worker: Hashable, task: Task, whole: bool) -> Any:
        """Return a task's future. If ``whole``, assume nothing about what the worker has."""

    @abstractmethod
    def reply(self, future: Any) -> Reply:
        """Return a finished task's reply, or raise `Lost` or `Lacking` to have it sent again."""

    def send(self, worker: Hashable, task: Task) -> None:
        """Submit a task whose result nobody waits for."""
        self.submit(worker, task, whole=False)

    def abandon(self, futures: Collection[Any]) -> list[Any]:
        """Cancel some tasks, and return the futures of those that have finished."""
        for future in futures:
            future.cancel()
        return [future for future in futures if future.done() and not future.cancelled()]

    def close(self) -> None:  # noqa: B027
        """Free what the pool has set up. An executor of the user's stays open."""


class Threads(Pool):
    """The ``size`` threads of an executor. They share our memory, and so see the stop flag."""

    def __init__(self, executor: Executor, size: int, stop: np.ndarray) -> None:
        self._executor, self._size, self._stop = executor, size, stop

    def threads(self) -> Mapping[Hashable, int]:
        return {None: self._size}

    def submit(self, worker: Hashable, task: Task, whole: bool) -> Future[Any]:
        return self._executor.submit(timed, task, self._stop)

    def reply(self, future: Future[Any]) -> Reply:
        return Reply(*future.result())

    def abandon(self, futures: Collection[Any]) -> list[Any]:
        self._stop[0] = True
        concurrent.futures.wait([future for future in futures if not future.cancel()])
        return super().abandon(futures)


class OwnThreads(Threads):
    """Up to ``most`` threads, but only as many as can be kept busy."""

    def __init__(self, most: int, stop: np.ndarray) -> None:
        super().__init__(ThreadPoolExecutor(most, "pymc-rivals"), most, stop)
        self._limit = ThreadLimit(most)

    def threads(self) -> Mapping[Hashable, int]:
        return {None: self._limit.size}

    def has_room(self, tasks: float, seconds: float) -> bool:
        """Queue no task while threads are held back, or one of those would start on it."""
        return super().has_room(tasks, seconds) if self._limit.size == self._size else tasks < 1

    def submit(self, worker: Hashable, task: Task, whole: bool) -> Future[Any]:
        return self._executor.submit(self._limit.clocking()(timed), task, self._stop)

    def close(self) -> None:
        self._executor.shutdown()


class Remote(Pool):
    """A pool of other processes, to which tasks are sent as messages."""

    task_seconds, least_seconds, is_remote = 0.5, 0.02, True

    def __init__(self) -> None:
        self.sent = defaultdict[Hashable, set[str]](set)
        """The tokens of the programs that each worker has been sent."""

    def message(self, worker: Hashable, task: Task, whole: bool) -> Message:
        message = Parcel.of(task).with_programs(() if whole else self.sent[worker])
        self.sent[worker].update(message.programs)
        return message


class AnyExecutor(Remote):
    """The ``size`` processes of an executor, any of which may take any task."""

    def __init__(self, executor: Executor, size: int) -> None:
        super().__init__()
        self._executor, self._size = executor, size

    def threads(self) -> Mapping[Hashable, int]:
        return {None: self._size}

    def submit(self, worker: Hashable, task: Task, whole: bool) -> Future[Any]:
        return self._executor.submit(serve, self.message(worker, task, whole))

    def reply(self, future: Future[Any]) -> Reply:
        try:
            return Reply(*future.result().open())
        except Exception as error:
            if not isinstance(error, Lacking):
                error.add_note("The executor failed while it ran a task of pymc_rivals.")
            raise
