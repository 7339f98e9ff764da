"""The places where a job can run."""

from __future__ import annotations

import concurrent.futures
import os
import signal
import threading
import time
from collections import deque
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from typing import Any

import numpy as np
import psutil

from ..compat import worker_count
from ..targets.protocol import Routine
from .shipping import Missing, Shipper, perform_remotely, unpack
from .tasks import Job, Outcome, Task, perform


class Pool:
    """Workers in this process. They share our memory, and so see the stop flag."""

    grain = 0.02
    """Tasks are batched into jobs of about this many seconds."""
    retries = 0

    def __init__(self, executor: Executor, workers: int, stop: np.ndarray, owned: bool) -> None:
        self.executor, self.workers, self.stop, self.owned = executor, workers, stop, owned
        self.waiting: deque[tuple[Routine, Task]] = deque()
        self.running: set[Future[Any]] = set()

    @property
    def has_room(self) -> bool:
        """A second job for each worker is there when it finishes the first."""
        return len(self.running) < (2 * self.workers if self.workers > 1 or not self.owned else 1)

    def submit(self, job: Job, missing: frozenset[str] = frozenset()) -> Future[Any]:
        return self.executor.submit(perform, job, self.stop)

    def unpack(self, reply: Any) -> list[Outcome] | Missing:
        return reply

    def close(self) -> None:
        for future in self.running:
            future.cancel()
        concurrent.futures.wait([f for f in self.running if not f.cancelled()])
        if self.owned:
            self.executor.shutdown()


class RemotePool(Pool):
    """Workers in other processes, or on other machines."""

    grain = 0.2

    def __init__(
        self, executor: Executor, workers: int, stop: np.ndarray, shipper: Shipper
    ) -> None:
        super().__init__(executor, workers, stop, owned=False)
        self.shipper = shipper

    def submit(self, job: Job, missing: frozenset[str] = frozenset()) -> Future[Any]:
        return self.executor.submit(perform_remotely, self.shipper.pack(job, missing))

    def unpack(self, reply: Any) -> list[Outcome] | Missing:
        return unpack(reply)

    def close(self) -> None:
        for future in self.running:
            future.cancel()


class ProcessPool(RemotePool):
    """Our own processes. Loky starts them afresh without importing the user's script again."""

    retries = 2
    executor: Any

    def __init__(self, workers: int, stop: np.ndarray, shipper: Shipper) -> None:
        super().__init__(self._start(workers), workers, stop, shipper)

    @staticmethod
    def _start(workers: int) -> Any:
        import loky

        return loky.ProcessPoolExecutor(workers, initializer=_serve, initargs=(os.getpid(),))

    def submit(self, job: Job, missing: frozenset[str] = frozenset()) -> Future[Any]:
        try:
            return super().submit(job, missing)
        except concurrent.futures.BrokenExecutor:
            self.close()
            self.executor = self._start(self.workers)
            return super().submit(job, missing)

    def close(self) -> None:
        self.executor.shutdown(kill_workers=True)


def _serve(parent: int) -> None:
    """Leave Ctrl-C to the parent, and never outlive it."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)

    def watch() -> None:
        while psutil.pid_exists(parent) and (os.name == "nt" or os.getppid() == parent):
            time.sleep(0.5)
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


def own_threads(cores: int, stop: np.ndarray) -> Pool:
    return Pool(ThreadPoolExecutor(cores, "pymc-rivals"), cores, stop, owned=True)


def borrow(executor: Any, cores: int, stop: np.ndarray, shipper: Shipper) -> Pool:
    """The user's executor or Dask client, which stays open afterwards."""
    if hasattr(executor, "get_executor"):
        threads = sum(executor.nthreads().values())
        return RemotePool(executor.get_executor(pure=False), threads or cores, stop, shipper)
    workers = worker_count(executor) or cores
    if isinstance(executor, ThreadPoolExecutor):
        return Pool(executor, workers, stop, owned=False)
    return RemotePool(executor, workers, stop, shipper)
