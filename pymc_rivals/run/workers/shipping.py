"""Pickle tasks and their results for other processes, which keep the programs that they are sent.

Compiled code is dear to unpickle, and many targets share it. So a pickle only names each `Program`
by its token, and the program itself travels beside the pickle if the receiver may lack it.
"""

from __future__ import annotations

import io
import pickle
import threading
import time
import traceback
from collections.abc import Callable, Container, Mapping
from types import FunctionType
from typing import IO, Any, NamedTuple
from weakref import WeakKeyDictionary, WeakValueDictionary

import cloudpickle
import numpy as np

from ...samplers.protocol import Program
from .blas import single_threaded_blas
from .own_code import CACHED_FUNCTION, reduced

Task = Callable[[np.ndarray], Any]
"""A function of the stop flag, which any worker may call, and call twice."""

_KEPT_BYTES, _COMPILED_BYTES = 1 << 30, 1 << 22
"""The size of the programs that a worker keeps, and the least that each counts for."""

_lock = threading.RLock()
_alive = WeakValueDictionary[str, Program]()
"""Every program of this process that has been sent or received, by its token."""
_parcels = WeakKeyDictionary[Program, "Parcel"]()
_kept: dict[str, tuple[Program, int]] = {}
"""The programs that a worker has received, with their sizes, the least recently used first."""


class Lacking(Exception):
    """A worker lacks something that its task only names. The task is then sent again, whole."""


class Kept(Program):
    """A large object that a worker is sent only once, as it is a program."""

    def __init__(self, thing: Any) -> None:
        super().__init__()
        self.thing = thing


class Parcel(NamedTuple):
    """A pickle, which can be stored and passed on unopened, and the programs that it names."""

    content: bytes
    programs: tuple[Program, ...]

    @classmethod
    def of(cls, thing: Any, by_value: Program | None = None) -> Parcel:
        pickler = _Pickler(file := io.BytesIO(), by_value)
        pickler.dump(thing)
        return cls(file.getvalue(), tuple(pickler.programs.values()))

    def open(self) -> Any:
        return pickle.loads(self.content)

    def with_programs(self, known: Container[str]) -> Message:
        """Return a message for a process that has the programs whose tokens are ``known``."""
        programs: dict[str, bytes | None] = {}

        def add(parcel: Parcel) -> None:  # a program comes after those that it refers to
            for program in parcel.programs:
                if program.token in known:
                    programs[program.token] = None
                elif program.token not in programs:
                    add(own := parcel_of(program))
                    programs[program.token] = own.content

        add(self)
        return Message(self.content, programs)


class Message(NamedTuple):
    """A task or its result, on its way to another process."""

    content: bytes
    programs: Mapping[str, bytes | None]
    """The pickle of each program that it needs, or None where the receiver should have that."""

    def received_programs(self) -> list[Program]:
        found = []
        with _lock:
            for token, content in self.programs.items():
                if (program := _alive.get(token)) is None:
                    if content is None:
                        raise Lacking
                    program = _alive[token] = pickle.loads(content)
                found.append(program)
        return found

    def open(self) -> Any:
        _held_meanwhile = self.received_programs()
        return pickle.loads(self.content)


def parcel_of(program: Program) -> Parcel:
    """Pickle a program, unless that has been done."""
    with _lock:
        if program not in _parcels:
            _parcels[program] = Parcel.of(program, by_value=program)
        return _parcels[program]


def timed(task: Task, stop: np.ndarray) -> tuple[Any, float]:
    """Do a task on this thread. Return its result, and the seconds that it took."""
    begun = time.perf_counter()
    with single_threaded_blas():
        return task(stop), time.perf_counter() - begun


def serve(message: Message) -> Message:
    """Do a task that another process has sent, and return the message with its `timed` result."""
    programs = serve_into(file := io.BytesIO(), message)
    return Message(file.getvalue(), programs)


def serve_into(file: IO[bytes], message: Message) -> Mapping[str, bytes | None]:
    """As `serve`, but write the reply's content to a file, and return only its programs."""
    with _lock:
        for program in message.received_programs():
            size = max(len(message.programs[program.token] or b""), _COMPILED_BYTES)
            _kept[program.token] = _kept.pop(program.token, (program, size))
        task = message.open()
        while sum(size for _, size in _kept.values()) > _KEPT_BYTES and len(_kept) > 1:
            del _kept[next(iter(_kept))]
    (pickler := _Pickler(file, None)).dump(timed(task, np.zeros(1, bool)))
    return Parcel(b"", tuple(pickler.programs.values())).with_programs(message.programs).programs


def forget_programs(kind: type[Program]) -> None:
    """Free this worker's programs of one class."""
    with _lock:
        for token in [token for token, (program, _) in _kept.items() if type(program) is kind]:
            del _kept[token]


_SPECIAL = Program, Exception, type, FunctionType, CACHED_FUNCTION
"""What we or cloudpickle may pickle in a way of our own."""


class _Pickler(cloudpickle.Pickler):
    """Names programs by their tokens, except for one that is pickled ``by_value``."""

    def __init__(self, file: IO[bytes], by_value: Program | None) -> None:
        super().__init__(file, protocol=5)
        self.programs: dict[str, Program] = {}
        self._by_value = by_value

    def reducer_override(self, thing: Any) -> Any:
        if not isinstance(thing, _SPECIAL):
            return NotImplemented
        if isinstance(thing, Program) and thing is not self._by_value:
            self.programs[thing.token] = _alive.setdefault(thing.token, thing)
            return _program, (thing.token,)
        if isinstance(thing, Exception):
            return pickle.loads, (_pickled_with_traceback(thing),)
        if not isinstance(thing, type) and (found := reduced(thing)) is not NotImplemented:
            return found
        return super().reducer_override(thing)


def _program(token: str) -> Program:
    return _alive[token]


def _pickled_with_traceback(error: Exception) -> bytes:
    """Pickle an exception with its traceback as a note, or a RuntimeError if it cannot be."""
    where = "".join(traceback.format_tb(error.__traceback__))
    try:
        copy = pickle.loads(cloudpickle.dumps(error))
    except Exception:
        copy = RuntimeError(f"{type(error).__name__}: {error}")
    if where:
        copy.add_note(f"On a worker:\n{where}")
    return cloudpickle.dumps(copy)
