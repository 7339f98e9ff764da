"""Send jobs to workers in other processes, which keep what they have been sent.

Nothing says for sure which worker will take a job. So a job names its heavy parts by token, and a
worker that lacks one sends the job back to be sent again with them.
"""

from __future__ import annotations

import io
import pickle
import threading
import traceback
import uuid
import weakref
from collections import OrderedDict
from collections.abc import Callable, Hashable
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

import cloudpickle
import numpy as np

from ...samplers.protocol import Routine
from .tasks import Cacheable, Job, Outcome, Task, TraceTask, perform

_LIGHT = 1 << 15
"""A routine of fewer bytes than this travels with every job to an unknown worker."""
_KEPT_BYTES, _PROGRAM_BYTES = 1 << 30, 1 << 22
"""The size of a worker's cache, and the least that a program counts for once it is compiled."""

Token = Hashable


class Finished(NamedTuple):
    outcomes: list[Outcome]
    holds: list[Token]
    """The tokens of the draws that the worker has kept."""


class _PackedTask(NamedTuple):
    """A task, with tokens in place of its heavy parts."""

    task: Task
    routine: Token
    program: Token | None
    held: Token | None


class _RoutinePickler(cloudpickle.Pickler):
    """A pickler that leaves out every reference to ``program``, which many routines share."""

    def __init__(self, file: io.BytesIO, program: Any) -> None:
        super().__init__(file)
        self.program = program

    def reducer_override(self, thing: Any) -> Any:
        return (_its_program, ()) if thing is self.program else super().reducer_override(thing)


def _its_program() -> None:
    """Stand in a routine's pickle for its program, which `_RoutineUnpickler` puts back."""


class _RoutineUnpickler(pickle.Unpickler):
    program: Any

    def find_class(self, module: str, name: str) -> Any:
        found = super().find_class(module, name)
        return (lambda: self.program) if found is _its_program else found


class Shipper:
    """The client's end, which pickles jobs and their parts."""

    def __init__(self) -> None:
        self._tokens: weakref.WeakKeyDictionary[Routine, str] = weakref.WeakKeyDictionary()
        self._pickles: dict[Token, bytes] = {}

    def register(self, routine: Routine) -> str:
        """Pickle the routine and its program, once each."""
        if routine not in self._tokens:
            program, token = routine.program, uuid.uuid4().hex
            if program is not None and program.token not in self._pickles:
                self._pickles[program.token] = cloudpickle.dumps(program)
            _RoutinePickler(file := io.BytesIO(), program).dump(routine)
            self._pickles[token] = file.getvalue()
            self._tokens[routine] = token
        return self._tokens[routine]

    def pack(self, job: Job, lacks: Callable[[Token], bool] | None = None, call: str = "") -> bytes:
        """Pickle a job with the parts that the worker ``lacks``, by default the light ones.

        The draws that a worker keeps are valid only within one ``call``.
        """
        packed_tasks, pickles = [], {}
        for routine, task in job:
            packed = _PackedTask(
                task, self.register(routine), getattr(routine.program, "token", None), None
            )
            for token in filter(None, (packed.routine, packed.program)):
                if lacks(token) if lacks else len(self._pickles[token]) < _LIGHT:
                    pickles[token] = self._pickles[token]
            if isinstance(task, TraceTask):
                token = held_token(call, task.target, task.held)
                packed = packed._replace(task=replace(task, held=None), held=token)
                if not lacks or lacks(token):
                    pickles[token] = dumps(task.held.portable())
            packed_tasks.append(packed)
        return pickle.dumps((dumps(packed_tasks), pickles, call), 5)


def dumps(thing: Any) -> bytes:
    """Pickle as cloudpickle would, but by the far quicker plain pickle where that is enough."""
    if not cloudpickle.list_registry_pickle_by_value():
        with suppress(Exception):
            if b"__main__" not in (plain := pickle.dumps(thing, 5)):
                return plain
    return cloudpickle.dumps(thing)


def held_token(call: str, target: int, held: Cacheable) -> Token:
    return call, target, held.version


class _WorkerCache:
    """The routines, programs and draws that a worker keeps, least recently used first."""

    def __init__(self) -> None:
        self.parts: OrderedDict[Token, tuple[Any, int]] = OrderedDict()
        self.lock, self._bytes = threading.Lock(), 0

    def get(self, token: Token | None, pickles: dict[Token, bytes], program: Any = None) -> Any:
        if token is None:
            return None
        if token not in self.parts:
            unpickler = _RoutineUnpickler(io.BytesIO(pickles[token]))
            unpickler.program = program
            part = unpickler.load()
            is_program = isinstance(token, str) and not isinstance(part, Routine)
            self.put(token, part, max(len(pickles[token]), _PROGRAM_BYTES * is_program))
        self.parts.move_to_end(token)
        return self.parts[token][0]

    def put(self, token: Token, part: Any, size: int) -> None:
        self.drop(token)
        self.parts[token] = part, size + _LIGHT // 2  # for the objects around its arrays
        self._bytes += self.parts[token][1]

    def drop(self, token: Token) -> None:
        self._bytes -= self.parts.pop(token, (None, 0))[1]

    def trim(self, room: float) -> None:
        while self._bytes > room:
            self.drop(next(iter(self.parts)))


_cache = _WorkerCache()


def perform_remotely(message: bytes, room: float = _KEPT_BYTES) -> bytes:
    """Run a pickled job on a worker, which keeps up to ``room`` bytes for later jobs.

    The reply is a pickle of `Finished`, or of None if the worker lacks a part of the job.
    """
    pickled, pickles, call = pickle.loads(message)
    packed_tasks = pickle.loads(pickled)
    needed = {token for x in packed_tasks for token in (x.routine, x.program, x.held) if token}
    with _cache.lock:
        if any(token not in _cache.parts and token not in pickles for token in needed):
            return pickle.dumps(None)
        job = []
        for task, routine, program, held in packed_tasks:
            task = replace(task, held=_cache.get(held, pickles)) if held else task
            job.append((_cache.get(routine, pickles, _cache.get(program, pickles)), task))
    outcomes = perform(job, np.zeros(1, bool))
    holds = []
    with _cache.lock:
        for packed, (_, task) in zip(packed_tasks, job, strict=True):
            if isinstance(task, TraceTask):
                holds.append(held_token(call, task.target, task.held))
                _cache.drop(packed.held)
                _cache.put(holds[-1], task.held, task.held.nbytes)
        _cache.trim(room)
    return cloudpickle.dumps(Finished([*map(_portable, outcomes)], holds))


def forget(call: str) -> None:
    """Free the draws that this worker kept for a call that is over."""
    with _cache.lock:
        for token in [t for t in _cache.parts if isinstance(t, tuple) and t[0] == call]:
            _cache.drop(token)


def _portable(outcome: Outcome) -> Outcome:
    """Make an outcome's exception safe to pickle, and keep its traceback as a note."""
    if (error := outcome.error) is None:
        return outcome
    where = "".join(traceback.format_tb(error.__traceback__))
    try:
        error = pickle.loads(cloudpickle.dumps(error))
    except Exception:
        error = RuntimeError(f"{type(error).__name__}: {error}")
    error.add_note(f"On a worker:\n{where}")
    return outcome._replace(error=error)
