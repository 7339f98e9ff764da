"""A pool on a Dask cluster, which sends each target's tasks to the worker that holds its draws.

That worker is only preferred: Dask may move a job, and workers come and go. The job then comes back
undone, and is sent again with all that it needs, since the client has every draw.
"""

from __future__ import annotations

import logging
import pickle
import time
import uuid
from collections import defaultdict
from collections.abc import Hashable
from concurrent.futures import CancelledError
from contextlib import suppress
from typing import Any

import numpy as np

from . import on_dask
from .pools import RemotePool
from .shipping import Shipper, Token
from .tasks import Job, Outcome, Task, TraceTask

logger = logging.getLogger("pymc_rivals")

_BACKLOG = 8.0
"""The seconds of work queued for each thread. An adaptive cluster grows above five."""
_JOB_SECONDS = 0.5, 2.0
"""The range of a job's length. Each costs the client time, so they grow if workers are busy."""
_UPDATE_EVERY, _PATIENCE = 0.5, 10.0


class WrongWorker(RuntimeError):
    """A worker cannot run our jobs."""


class Cluster(RemotePool):
    least_seconds = 0.1
    worth_splitting = 1.0  # a target that is split is scored by the client
    takes_traces = True

    def __init__(self, client: Any, stop: np.ndarray, shipper: Shipper) -> None:
        super().__init__(client, 1, stop, shipper)
        self._call = uuid.uuid4().hex
        self._threads: dict[str, int] = {}
        self._holders: dict[int, str] = {}
        self._sent: dict[str | None, set[Token]] = defaultdict(set)
        self._out: dict[Any, tuple[Job, str | None, float]] = {}
        self._recalled: set[Any] = set()
        self._untimed: set[Any] = set()
        """The jobs with a task of a kind that has yet to be timed."""
        self._movable: set[Any] = set()
        """The jobs that Dask may give to any worker."""
        self._load: dict[str | None, float] = defaultdict(float)
        """The seconds of work that are queued for each worker."""
        self._updated, self._alone_since = -np.inf, time.monotonic()
        faults = on_dask.ask_workers(client, client.nthreads())
        self._asked = set(faults)
        self._wrong = {address: fault for address, fault in faults.items() if fault}
        if self._wrong:
            raise self._refusal()
        self.update_workers()

    @property
    def has_room(self) -> bool:
        has_backlog = self._untimed or sum(self._load.values()) >= _BACKLOG * self.workers
        return super().has_room or not has_backlog

    @property
    def job_seconds(self) -> float:  # type: ignore[override]
        return min(
            max(sum(self._load.values()) / self.workers / 2, _JOB_SECONDS[0]), _JOB_SECONDS[1]
        )

    def preferred_worker(self, task: Task) -> Hashable:
        return self._holders.get(task.target) if isinstance(task, TraceTask) else None

    def submit(self, job: Job, seconds: float, again: bool) -> Any:
        address = self._worker_for(job[0][1], again)
        sent = self._sent[address]

        def lacks(token: Token) -> bool:
            known = token in sent
            sent.add(token)
            return again or not known

        future = self.executor.submit(
            *on_dask.job_call(self.shipper.pack(job, lacks, self._call)),
            key=f"pymc_rivals-{uuid.uuid4().hex}",
            workers=address and [address],
            # A wrong worker is always idle, and would take every job that it may.
            allow_other_workers=bool(address and not self._wrong),
            priority=int(again),
        )
        if not (address and self._wrong):
            self._movable.add(future)
        if seconds == np.inf:
            self._untimed.add(future)
        seconds = _JOB_SECONDS[0] if seconds == np.inf else min(seconds, _BACKLOG)
        self._out[future] = job, address, seconds
        self._load[address] += seconds
        return future

    def receive(self, future: Any) -> list[Outcome] | None:
        job, meant, seconds = self._out.pop(future)
        self._load[meant] -= seconds
        self._untimed.discard(future)
        was_movable = future in self._movable
        self._movable.discard(future)
        if future in self._recalled:
            self._recalled.remove(future)
            for _, task in job:
                self._holders.pop(task.target, None)
            return None
        try:
            fetched = _fetch(future)
        except Exception as error:
            # A worker that cannot import this package cannot answer, nor say who it is.
            if not self.is_crash(error):
                self._ask_newcomers()
                if meant in self._wrong or (was_movable and self._wrong):
                    return None
            raise
        if fetched is None:
            return None
        address, fault, reply = fetched
        if reply is None:
            self._leave_out(address, str(fault))
            return None
        self._holders.update((task.target, address) for _, task in job)
        if (finished := pickle.loads(reply.data)) is None:
            return None
        self._sent[address].update(finished.holds)
        return finished.outcomes

    def is_crash(self, error: BaseException) -> bool:
        from distributed import KilledWorker

        lost = isinstance(error, KilledWorker | CancelledError)
        return lost and self.executor.status == "running"

    def update_workers(self) -> None:
        now = time.monotonic()
        if now < self._updated + _UPDATE_EVERY:
            return
        self._updated, present = now, self.executor.nthreads()
        self._threads = {a: n for a, n in present.items() if a not in self._wrong}
        self.workers = max(sum(self._threads.values()), 1)
        if present and not self._threads:
            raise self._refusal()
        self._recall_stranded()
        if present:
            self._alone_since = now
        elif now > self._alone_since + _PATIENCE:
            self._alone_since = np.inf
            logger.warning("The Dask cluster has no workers. pymc-rivals is waiting for one.")

    def close(self) -> list[Any]:
        from distributed import fire_and_forget

        finished = [future for future in self.running if future.status == "finished"]
        with suppress(Exception):  # the client may be gone
            self.executor.cancel(list(self.running.difference(finished)))
            for address in self._threads.keys() & self._holders.values():
                options = {"workers": [address], "allow_other_workers": True, "pure": False}
                fire_and_forget(self.executor.submit(*on_dask.forget_call(self._call), **options))
        return finished

    def _recall_stranded(self) -> None:
        """Cancel the jobs that wait for a lost worker, as Dask may never give them to another."""
        stranded = [
            future
            for future, (_, address, _) in self._out.items()
            if address and address not in self._threads and future.status == "pending"
        ]
        if stranded:
            self._recalled.update(stranded)
            self.executor.cancel(stranded)

    def _worker_for(self, task: Task, again: bool) -> str | None:
        """Return the worker that holds the target's draws, or else the one with least to do.

        Moving a target means sending all its draws, so it stays unless its worker is far behind.
        """
        holder = self._holders.get(task.target) if again or isinstance(task, TraceTask) else None
        if again and holder and holder not in self._wrong and holder not in self._threads:
            self._updated = -np.inf  # it is new, or it is gone
            self.update_workers()
        waits = {address: self._load[address] / n for address, n in self._threads.items()}
        if holder in waits and (again or waits[holder] <= 4 * min(waits.values()) + 1):
            return holder
        return min(waits, key=waits.__getitem__, default=None)

    def _ask_newcomers(self) -> None:
        """Ask the workers that have joined since for their versions, and leave out wrong ones."""
        if self.executor.status != "running":
            return
        faults = on_dask.ask_workers(self.executor, self.executor.nthreads().keys() - self._asked)
        self._asked.update(faults)
        for address, fault in faults.items():
            if fault:
                self._leave_out(address, fault)

    def _leave_out(self, address: str, fault: str) -> None:
        if address not in self._wrong:
            self._wrong[address], self._updated = fault, -np.inf
            self.update_workers()
            logger.warning("The Dask worker %s %s. It is left out.", address, fault)

    def _refusal(self) -> WrongWorker:
        (address, fault), *others = self._wrong.items()
        return WrongWorker(
            f"The Dask worker {address} {fault}. "
            + f"{len(others)} more cannot be used either. " * bool(others)
            + "Install the client's versions of Python, pymc-rivals and PyMC on every worker."
        )


def _fetch(future: Any) -> on_dask.Answer | None:
    """Return a finished job's answer, or None if its worker was lost before it could be fetched.

    Dask would run the job again, and might wait for the lost worker to do so for ever.
    """
    seconds = _PATIENCE
    while future.status not in ("lost", "pending"):
        try:
            return future.result(seconds)
        except TimeoutError:
            if future.status == "error":
                raise
            seconds *= 2  # the answer may only be large
    future.cancel()
    return None
