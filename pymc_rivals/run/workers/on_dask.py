"""Build the calls that go to Dask workers, in a form that any version of Python can safely read.

A function that is pickled by value is bytecode, which crashes another version of Python. So every
function is sent by name. Our own names are sent as text, since Dask's scheduler unpickles each task
too, and need not have this package.
"""

from __future__ import annotations

import platform
from collections.abc import Collection, Mapping
from functools import cache
from importlib import import_module
from importlib.metadata import PackageNotFoundError, version
from operator import attrgetter, methodcaller
from typing import Any, NamedTuple

import numpy as np

from . import shipping
from .shipping import Lacking, Message

_QUESTIONS: dict[str, tuple[Any, ...]] = {
    "Python": (platform.python_version,),
    **{name: (version, name) for name in ("pymc-rivals", "pymc", "pytensor")},
}
"""For each version that must match, the call into the standard library that gives it."""


class Answer(NamedTuple):
    """A worker's answer to a task. With neither a fault nor a reply, it lacked a part of it."""

    address: str
    fault: str | None = None
    """Why it cannot run our tasks."""
    reply: tuple[np.ndarray, Mapping[str, bytes | None]] | None = None
    """A `Message` with its content as an array, which Dask hands over without copying it."""


@cache
def own_versions() -> dict[str, str | None]:
    """Return the versions in this process, with None for a package that it lacks."""
    found: dict[str, str | None] = {}
    for name, (function, *arguments) in _QUESTIONS.items():
        try:
            found[name] = function(*arguments)
        except PackageNotFoundError:
            found[name] = None
    return found


def ask_workers(client: Any, addresses: Collection[str]) -> dict[str, str | None]:
    """Return why each worker cannot run our tasks, or None if it can. Lost ones are left out."""
    faults: dict[str, str | None] = dict.fromkeys(addresses)

    def ask(*call: Any) -> dict[str, Any]:
        sound = [address for address, fault in faults.items() if not fault]
        answers = client.run(*call, workers=sound, on_error="return") if sound else {}
        for address in sound:
            if address not in answers or isinstance(answers[address], OSError):
                del faults[address]
        return {address: answers[address] for address in sound if address in faults}

    for name, call in _QUESTIONS.items():
        for address, answer in ask(*call).items():
            theirs = None if isinstance(answer, Exception) else answer
            faults[address] = _mismatch(name, theirs, own_versions()[name])
    for address, answer in ask(*_in_this_module(attrgetter("__name__"))).items():
        if isinstance(answer, Exception):
            faults[address] = f"cannot import pymc_rivals ({answer!r})"
    return faults


def task_call(message: Message) -> tuple[Any, ...]:
    """Return the arguments for ``client.submit`` that make a worker `serve` a task."""
    return _in_this_module(methodcaller("serve", own_versions(), *message))


def serve(expected: Mapping[str, str | None], *message: Any) -> tuple[Any, ...]:
    """Do a task on a worker, and return the fields of an `Answer`.

    Dask may pick a worker that has just joined, and has not been checked. So the versions are
    compared before the task, which may hold bytecode, is unpickled.
    """
    from distributed import get_worker

    address = get_worker().address
    for name, clients in expected.items():
        if fault := _mismatch(name, own_versions().get(name), clients):
            return address, fault
    try:
        content, programs = shipping.serve(Message(*message))
    except Lacking:
        return (address,)
    return address, None, (np.frombuffer(content, np.uint8), programs)


def opened(reply: tuple[Any, Mapping[str, bytes | None]]) -> Any:
    return Message(*reply).open()


def _in_this_module(action: Any) -> tuple[Any, ...]:
    """Return a function and arguments that import this module and apply ``action`` to it."""
    from toolz import pipe  # which Dask depends on

    return pipe, __name__, import_module, action


def _mismatch(name: str, workers: str | None, clients: str | None) -> str | None:
    """Describe a mismatch of versions, or return None. Only ours must match beyond the minor."""
    parts = None if name == "pymc-rivals" else 2
    if str(workers).split(".")[:parts] == str(clients).split(".")[:parts]:
        return None
    has = f"has {name} {workers}" if workers else f"lacks {name}"
    return f"{has}, and the client has {clients}"
