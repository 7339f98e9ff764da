"""Pools of workers: our own threads and processes, or those of the user's executor."""

from __future__ import annotations

import concurrent.futures
import os
import pickle
import signal
import threading
import time
from collections.abc import Hashable
from concurrent.futures import Executor, Future
from typing import Any

import numpy as np
import psutil

from .shipping import Shipper, perform_remotely
from .tasks import Job, Outcome, Task, perform


class Pool:
    """A pool of threads. They share our memory, and so see the stop flag."""

    job_seconds = 0.1
    """Tasks are batched into jobs of about this many seconds."""
    least_seconds = 0.005
    """A job is not made shorter than this for the sake of sharing out the work."""
    worth_splitting = 0.002
    """A task of at least this many seconds is split by chain, if workers are idle."""
    takes_traces = True
    """Whether the workers can get at a target's draws cheaply, and so can do a `TraceTask`."""

    def __init__(self, executor: Any, workers: int, stop: np.ndarray, owned: bool) -> None:
        self.executor, self.workers, self.stop, self.owned = executor, workers, stop, owned
        self.running: set[Any] = set()

    @property
    def has_room(self) -> bool:
        """Whether to submit another job. Each worker has a second waiting, so as not to idle."""
        return len(self.running) < (2 * self.workers if self.workers > 1 or not self.owned else 1)

    def preferred_worker(self, task: Task) -> Hashable:
        """Return the worker that should do a task, if any. The tasks of a job all have the same."""
        return None

    def submit(self, job: Job, seconds: float, again: bool) -> Future[Any]:
        """Submit a job of about ``seconds`` of work. ``again`` means that it came back undone."""
        return self.executor.submit(perform, job, self.stop)

    def receive(self, future: Future[Any]) -> list[Outcome] | None:
        """Return a job's outcomes, or None if it has to be submitted again."""
        return future.result()

    def is_crash(self, error: BaseException) -> bool:
        """Return whether ``error`` means a lost worker, so that another may do the job."""
        return False

    def update_workers(self) -> None:
        """Notice workers that have joined or left."""

    def close(self) -> list[Any]:
        """Cancel the jobs, and return the futures of those that had succeeded."""
        for future in self.running:
            future.cancel()
        concurrent.futures.wait([f for f in self.running if not f.cancelled()])
        if self.owned:
            self.executor.shutdown()
        return self._finished()

    def _finished(self) -> list[Any]:
        return [f for f in self.running if f.done() and not f.cancelled() and not f.exception()]


class RemotePool(Pool):
    """A pool of other processes, any of which may take any job."""

    job_seconds, least_seconds, worth_splitting = 0.2, 0.02, 0.02
    takes_traces = False

    def __init__(self, executor: Any, workers: int, stop: np.ndarray, shipper: Shipper) -> None:
        super().__init__(executor, workers, stop, owned=False)
        self.shipper = shipper

    def submit(self, job: Job, seconds: float, again: bool) -> Future[Any]:
        message = self.shipper.pack(job, (lambda _: True) if again else None)
        return self.executor.submit(perform_remotely, message)

    def receive(self, future: Future[Any]) -> list[Outcome] | None:
        finished = pickle.loads(future.result())
        return None if finished is None else finished.outcomes

    def close(self) -> list[Any]:
        for future in self.running:
            future.cancel()
        return self._finished()


class ProcessPool(RemotePool):
    """Our own processes. Loky starts them afresh without importing the user's script again."""

    def __init__(self, workers: int, stop: np.ndarray, shipper: Shipper) -> None:
        super().__init__(self._start(workers), workers, stop, shipper)

    @staticmethod
    def _start(workers: int) -> Executor:
        import loky

        pool = loky.ProcessPoolExecutor(workers, initializer=_init_process, initargs=(os.getpid(),))
        try:
            pool.submit(int)  # the first job starts the processes, and raises if it cannot
        except BaseException:
            pool.shutdown(kill_workers=True)
            raise
        return pool

    def submit(self, job: Job, seconds: float, again: bool) -> Future[Any]:
        try:
            return super().submit(job, seconds, again)
        except concurrent.futures.BrokenExecutor:
            self.close()
            self.executor = self._start(self.workers)
            return super().submit(job, seconds, again)

    def is_crash(self, error: BaseException) -> bool:
        return True

    def close(self) -> list[Any]:
        self.executor.shutdown(kill_workers=True)
        return self._finished()


def _init_process(parent: int) -> None:
    """Leave Ctrl-C to the parent, and never outlive it."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)

    def watch() -> None:
        while psutil.pid_exists(parent) and (os.name == "nt" or os.getppid() == parent):
            time.sleep(0.5)
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()
