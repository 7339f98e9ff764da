"""Worker processes of our own. They take seconds to start, and so are kept for later calls.

Loky starts them afresh, without importing the user's script again. Each has an executor to itself,
so that a task can be sent to the process that has its targets.
"""

from __future__ import annotations

import gc
import logging
import os
import pickle
import queue
import shutil
import signal
import sys
import tempfile
import threading
import time
import warnings
from collections.abc import Collection, Hashable, Mapping
from concurrent.futures import BrokenExecutor, Future
from contextlib import suppress
from importlib import import_module
from logging.handlers import QueueHandler
from typing import Any

import loky
import psutil

from ...util.garbage import NEW_OBJECTS
from .pools import Lost, Remote, Reply
from .shipping import Lacking, Message, Task, serve_into

logger = logging.getLogger("pymc_rivals")

_IDLE_SECONDS = 300
"""A process ends when it has had no task for this long."""
_GRACE_SECONDS = 2.0
"""A process is killed if it is still busy this long after its tasks were abandoned."""

_NO_RESTARTS = {"LOKY_MAX_MEMORY_LEAK_SIZE": "1e18"}
"""Loky would take a growing shard for a leak, and replace its process."""
_TO_START = 4.0
"""The seconds that new processes need to import PyMC and to load our compiled code."""


class CannotUseProcesses(RuntimeError):
    """The processes cannot be started, or cannot do a task. The caller may do it instead."""


class _Process:
    """One worker, which holds the user's modules as they were when it started."""

    def __init__(self) -> None:
        self.folder = tempfile.TemporaryDirectory(prefix="pymc-rivals-", ignore_cleanup_errors=True)
        """Where it leaves its replies. A pipe would hold it up, and copy each draw three times."""
        start = os.getpid(), self.folder.name
        self.executor = loky.ProcessPoolExecutor(
            1, timeout=_IDLE_SECONDS, initializer=_initialise, initargs=start, env=_NO_RESTARTS
        )
        self.used_at, self.is_alive = time.monotonic(), True
        self._surroundings, self._specs = _surroundings(), _specs()

    def is_current(self) -> bool:
        """Tell whether a new process would be no different, so no module has been reloaded."""
        is_awake = self.is_alive and time.monotonic() < self.used_at + _IDLE_SECONDS
        known, self._specs = self._specs, _specs()
        is_reloaded = any(self._specs.get(name) is not spec for name, spec in known.items())
        return is_awake and not is_reloaded and self._surroundings == _surroundings()

    def kill(self) -> None:
        self.is_alive = False
        self.executor.shutdown(wait=False, kill_workers=True)
        self.folder.cleanup()


_lock = threading.Lock()
_processes: list[_Process] = []
_inherited: list[_Process] = []
"""In a forked child, those of its parent. To drop them would delete their folders."""


def _disown() -> None:
    _inherited.extend(_processes)
    _processes.clear()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_disown)


def running_processes() -> int:
    """Return how many processes are ready for work, after ending those that are out of date."""
    with _lock:
        for process in [process for process in _processes if not process.is_current()]:
            process.kill()
            _processes.remove(process)
        return len(_processes)


_missed: list[tuple[float, float]] = []
"""When each recent call did without processes, and the seconds that they would have saved it."""


def pays_to_start(saving: float) -> bool:
    """Tell whether to start processes that would save this call so many seconds once they are up.

    They are kept, so a series of small calls starts them when it has lost as much as they cost.
    """
    now = time.monotonic()
    with _lock:
        _missed[:] = [*(own for own in _missed if own[0] > now - _IDLE_SECONDS), (now, saving)]
        if pays := sum(seconds for _, seconds in _missed) > _TO_START:
            _missed.clear()
    return pays


class Processes(Remote):
    """The first ``size`` of our processes. Calls from several threads share them."""

    keeps_shards = True

    def __init__(self, size: int) -> None:
        super().__init__()
        running_processes()
        self._size, self._doing = size, dict[Future[Any], _Process]()
        self._warned: dict[Any, Any] = {}

    def threads(self) -> Mapping[Hashable, int]:
        with _lock:
            _processes[:] = [process for process in _processes if process.is_alive]
            try:
                while len(_processes) < self._size:
                    _processes.append(_Process())
            except Exception as error:  # such as a system with no semaphores
                raise CannotUseProcesses(repr(error)) from error
            return dict.fromkeys(_processes[: self._size], 1)

    def submit(self, worker: Any, task: Task, whole: bool) -> Future[Any]:
        message, worker.used_at = self.message(worker, task, whole), time.monotonic()
        try:
            future = worker.executor.submit(_serve_and_report, message, worker.folder.name)
        except Exception as error:
            if worker.is_alive and not isinstance(error, BrokenExecutor):
                worker.kill()  # a daemon, such as a multiprocessing.Pool's, may not have children
                raise CannotUseProcesses(repr(error)) from error
            future = Future()
            future.set_exception(error)
        self._doing[future] = worker
        return future

    def reply(self, future: Future[Any]) -> Reply:
        process = self._doing.pop(future)
        process.used_at = time.monotonic()
        try:
            path, programs, warned, logged = future.result()
            _held_meanwhile = Message(b"", programs).received_programs()
            with open(path, "rb") as stored:
                result, seconds = pickle.load(stored)
            os.remove(path)
        except Lacking:
            raise
        except Exception as error:
            if process.is_alive and not isinstance(error, BrokenExecutor):
                raise CannotUseProcesses(repr(error)) from error
            process.kill()
            raise Lost from error
        for level, text in logged:
            logger.log(level, "%s", text)
        for text, category, file, line in warned:
            warnings.warn_explicit(text, category, file, line, registry=self._warned)
        return Reply(result, seconds, process)

    def send(self, worker: Hashable, task: Task) -> None:
        self.submit(worker, task, whole=False).add_done_callback(_discard)

    def abandon(self, futures: Collection[Any]) -> list[Any]:
        finished = super().abandon(futures)
        busy = {future: self._doing[future] for future in futures if not future.done()}
        for future in busy:
            future.add_done_callback(_discard)

        def kill_if_busy() -> None:
            for process in {process for future, process in busy.items() if not future.done()}:
                process.kill()

        timer = threading.Timer(_GRACE_SECONDS, kill_if_busy)
        timer.daemon = True
        timer.start()
        return finished


def _discard(future: Future[Any]) -> None:
    """Delete a reply that nobody will read."""
    with suppress(Exception):  # there is none
        os.remove(future.result()[0])


def _surroundings() -> tuple[Any, ...]:
    """Return what a new process takes over from this one, and may find its modules or files by."""
    return os.getcwd(), list(sys.path), dict(os.environ)


def _specs() -> dict[str, Any]:
    """Return each module's spec, which is a new object whenever the module is reloaded."""
    modules = list(sys.modules.items())
    return {name: own.__spec__ for name, own in modules if type(own) is type(sys) and own.__spec__}


_log = queue.SimpleQueue[logging.LogRecord]()


def _initialise(parent: int, folder: str) -> None:
    """Set a new worker up: leave Ctrl-C and all messages to the parent, and never outlive it."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    logger.addHandler(QueueHandler(_log))
    logger.setLevel(logging.INFO)
    logger.propagate = False

    def watch() -> None:
        while psutil.pid_exists(parent) and (os.name == "nt" or os.getppid() == parent):
            time.sleep(0.5)
        shutil.rmtree(folder, ignore_errors=True)
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()
    import_module("pymc")
    # A fifth of building a model goes to noting where each variable was made, for error messages.
    # A model that fails is built again by the caller.
    import_module("pytensor").config.traceback__limit = 0
    gc.freeze()  # the libraries are most of the objects that the collector would go over
    gc.set_threshold(NEW_OBJECTS)


def _serve_and_report(message: Message, folder: str) -> tuple[Any, ...]:
    """Do a task. Return its reply's file and programs, its warnings, and its log messages."""
    with (
        warnings.catch_warnings(record=True) as caught,
        tempfile.NamedTemporaryFile(dir=folder, delete=False) as file,
    ):
        programs = serve_into(file.file, message)
    warned = {(str(w.message), w.category, w.filename, w.lineno): None for w in caught}
    records = [_log.get() for _ in range(_log.qsize())]
    return (
        file.name,
        programs,
        list(warned),
        [(record.levelno, record.getMessage()) for record in records],
    )
