"""A pool on a Dask cluster, whose workers may come and go, and may have the wrong versions.

A task's worker is only preferred. If Dask moves the task to one that lacks its targets, it comes
back undone, and is sent again with all that it needs, since the client has every draw.
"""

from __future__ import annotations

import logging
import math
import time
import uuid
from collections.abc import Collection, Hashable, Mapping
from concurrent.futures import CancelledError
from contextlib import suppress
from typing import Any

from . import on_dask
from .pools import Lost, Remote, Reply
from .shipping import Lacking, Task

logger = logging.getLogger("pymc_rivals")

_BACKLOG = 8.0
"""The seconds of work queued for each thread. An adaptive cluster grows above five."""
_UPDATE_EVERY, _PATIENCE = 0.5, 10.0


class WrongWorker(RuntimeError):
    """A worker cannot run our tasks."""


class Cluster(Remote):
    task_seconds, least_seconds, keeps_shards = 1.0, 0.1, True

    def __init__(self, client: Any) -> None:
        super().__init__()
        self._client = client
        self._threads: dict[Hashable, int] = {}
        self._meant_for: dict[Any, tuple[Hashable, bool]] = {}
        """Each unanswered task's worker, and whether Dask may give it to another."""
        self._recalled: set[Any] = set()
        self._updated, self._alone_since = -math.inf, time.monotonic()
        faults = on_dask.ask_workers(client, client.nthreads())
        self._asked = set(faults)
        self._wrong = {address: fault for address, fault in faults.items() if fault}
        if self._wrong:
            raise self._refusal()

    def threads(self) -> Mapping[Hashable, int]:
        """With no worker, tasks are submitted all the same, so that an adaptive cluster grows."""
        if time.monotonic() >= self._updated + _UPDATE_EVERY:
            self._update()
        return self._threads or {None: 1}

    def has_room(self, tasks: float, seconds: float) -> bool:
        return tasks < 2 or seconds < _BACKLOG

    def submit(self, worker: Hashable, task: Task, whole: bool) -> Any:
        # A wrong worker is always idle, and would take every task that it may.
        may_move = not (worker and self._wrong)
        future = self._client.submit(
            *on_dask.task_call(self.message(worker, task, whole or not worker)),
            key=f"pymc_rivals-{uuid.uuid4().hex}",
            workers=worker and [worker],
            allow_other_workers=bool(worker and may_move),
            priority=int(whole),
        )
        self._meant_for[future] = worker, may_move
        return future

    def send(self, worker: Hashable, task: Task) -> None:
        from distributed import fire_and_forget

        fire_and_forget(self.submit(worker, task, whole=False))

    def reply(self, future: Any) -> Reply:
        from distributed import KilledWorker

        meant, may_move = self._meant_for.pop(future)
        if future in self._recalled:
            self._recalled.remove(future)
            raise Lacking
        try:
            answer = _fetch(future)
        except Exception as error:
            if self._client.status == "running":
                if isinstance(error, KilledWorker | CancelledError):
                    raise Lost from error
                # A worker that cannot import this package cannot answer, nor say who it is.
                self._ask_newcomers()
                if meant in self._wrong or (may_move and self._wrong):
                    raise Lacking from error
            error.add_note("The cluster failed while it ran a task of pymc_rivals.")
            raise
        if answer and answer.fault:
            self._leave_out(answer.address, answer.fault)
        if answer is None or answer.reply is None:
            raise Lacking
        result, seconds = on_dask.opened(answer.reply)
        return Reply(result, seconds, answer.address)

    def abandon(self, futures: Collection[Any]) -> list[Any]:
        finished = [future for future in futures if future.status == "finished"]
        with suppress(Exception):  # the client may be gone
            self._client.cancel([future for future in futures if future not in finished])
        return finished

    def _update(self) -> None:
        """Notice workers that have joined or left."""
        now = time.monotonic()
        self._updated, present = now, self._client.nthreads()
        self._threads = {a: n for a, n in present.items() if a not in self._wrong}
        if present and not self._threads:
            raise self._refusal()
        self._recall_stranded()
        if present:
            self._alone_since = now
        elif now > self._alone_since + _PATIENCE:
            self._alone_since = math.inf
            logger.warning("The Dask cluster has no workers. pymc-rivals is waiting for one.")

    def _recall_stranded(self) -> None:
        """Cancel the tasks that wait for a lost worker, as Dask may never give them to another."""
        stranded = [
            future
            for future, (address, _) in self._meant_for.items()
            if address and address not in self._threads and future.status == "pending"
        ]
        if stranded:
            self._recalled.update(stranded)
            self._client.cancel(stranded)

    def _ask_newcomers(self) -> None:
        """Ask the workers that have joined since for their versions, and leave out wrong ones."""
        faults = on_dask.ask_workers(self._client, self._client.nthreads().keys() - self._asked)
        self._asked.update(faults)
        for address, fault in faults.items():
            if fault:
                self._leave_out(address, fault)

    def _leave_out(self, address: str, fault: str) -> None:
        if address not in self._wrong:
            self._wrong[address], self._updated = fault, -math.inf
            self.threads()
            logger.warning("The Dask worker %s %s. It is left out.", address, fault)

    def _refusal(self) -> WrongWorker:
        (address, fault), *others = self._wrong.items()
        return WrongWorker(
            f"The Dask worker {address} {fault}. "
            + f"{len(others)} more cannot be used either. " * bool(others)
            + "Install the client's versions of Python, pymc-rivals and PyMC on every worker."
        )


def _fetch(future: Any) -> on_dask.Answer | None:
    """Return a finished task's answer, or None if its worker was lost before it could be fetched.

    Dask would run the task again, and might wait for the lost worker to do so for ever.
    """
    seconds = _PATIENCE
    while future.status not in ("lost", "pending"):
        try:
            return on_dask.Answer(*future.result(seconds))
        except TimeoutError:
            if future.status == "error":
                raise
            seconds *= 2  # the answer may only be large
    future.cancel()
    return None
