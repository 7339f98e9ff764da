"""Send jobs to workers in other processes, which keep what they have been sent.

An executor does not say which worker will take a job. So a job names its heavy parts by token,
and a worker that lacks one sends the job back to be sent again with them.
"""

from __future__ import annotations

import copy
import pickle
import threading
import traceback
import uuid
import weakref
from collections import OrderedDict
from typing import Any, NamedTuple

import cloudpickle
import numpy as np

from ..targets.protocol import Routine
from .blas import single_threaded_blas
from .tasks import Job, Outcome, perform

_LIGHT = 1 << 15
"""A routine of fewer bytes than this travels with every job."""
_KEPT_BYTES, _KEPT_PROGRAMS = 1 << 30, 256

_received: OrderedDict[str, tuple[Any, int]] = OrderedDict()
_receiving = threading.Lock()


class Missing(NamedTuple):
    tokens: frozenset[str]


class Shipper:
    """The sending end."""

    def __init__(self) -> None:
        self._tokens: weakref.WeakKeyDictionary[Routine, str] = weakref.WeakKeyDictionary()
        self._parcels: dict[str, bytes] = {}

    def register(self, routine: Routine) -> str:
        """Pickle the routine and its program, once each."""
        if routine not in self._tokens:
            program, bare = routine.program, copy.copy(routine)
            if program is not None:
                if program.token not in self._parcels:
                    self._parcels[program.token] = cloudpickle.dumps(program)
                bare.program = None
            token = uuid.uuid4().hex
            self._parcels[token] = cloudpickle.dumps(bare)
            self._tokens[routine] = token
        return self._tokens[routine]

    def pack(self, job: Job, missing: frozenset[str] = frozenset()) -> bytes:
        tasks = [(self.register(s), s.program and s.program.token, task) for s, task in job]
        light = {token for token, _, _ in tasks if len(self._parcels[token]) < _LIGHT}
        return cloudpickle.dumps((tasks, {t: self._parcels[t] for t in light | missing}))


def unpack(reply: bytes) -> list[Outcome] | Missing:
    return pickle.loads(reply)


def perform_remotely(message: bytes) -> bytes:
    """The receiving end."""
    tasks, parcels = pickle.loads(message)
    needed = {token for task in tasks for token in task[:2] if token}
    with _receiving:
        if missing := needed - _received.keys() - parcels.keys():
            # Another worker may get the second attempt, so ask for everything.
            return pickle.dumps(Missing(frozenset(missing | needed)))
        parts = {token: _receive(token, parcels) for token in needed}
        _forget_oldest()
    job = []
    for routine_token, program_token, task in tasks:
        routine = copy.copy(parts[routine_token])
        routine.program = parts.get(program_token)
        job.append((routine, task))
    with single_threaded_blas():
        outcomes = perform(job, np.zeros(1, bool))
    return cloudpickle.dumps([_portable(outcome) for outcome in outcomes])


def _receive(token: str, parcels: dict[str, bytes]) -> Any:
    if token not in _received:
        part = pickle.loads(parcels[token])
        least = 0 if isinstance(part, Routine) else _KEPT_BYTES // _KEPT_PROGRAMS
        _received[token] = part, max(len(parcels[token]), least, _LIGHT)
    _received.move_to_end(token)
    return _received[token][0]


def _forget_oldest() -> None:
    excess = sum(size for _, size in _received.values()) - _KEPT_BYTES
    while excess > 0:
        excess -= _received.popitem(last=False)[1][1]


def _portable(outcome: Outcome) -> Outcome:
    """An exception loses its traceback on the way, and may not survive pickling at all."""
    error = outcome.result
    if not isinstance(error, Exception):
        return outcome
    where = "".join(traceback.format_tb(error.__traceback__))
    try:
        error = pickle.loads(cloudpickle.dumps(error))
    except Exception:
        error = RuntimeError(f"{type(error).__name__}: {error}")
    error.add_note(f"On a worker:\n{where}")
    return Outcome(error)
