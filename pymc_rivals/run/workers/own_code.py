"""Pickle the user's own modules as they are now, and not by name for a worker to import.

A worker that imported them would miss whatever the program has changed since, such as a setting
in a dict, and would silently work on other models. Installed libraries are still sent by name.
"""

from __future__ import annotations

import dis
import functools
import importlib.util
import pickle
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import PurePath
from types import CodeType, FunctionType
from typing import Any

import cloudpickle

_OUR_STACK = {"pymc_rivals", "pymc", "pytensor", "bambi", "formulae", "arviz", "numba"}
"""These are libraries even if they are installed for editing."""
CACHED_FUNCTION = type(functools.cache(len))

_lock = threading.RLock()
_thread = threading.local()


@contextmanager
def own_code_by_value(function: Any = None) -> Iterator[None]:
    """Have our pickler send the user's modules by value, with the package of ``function``."""
    package = str(getattr(getattr(function, "func", function), "__module__", "")).partition(".")[0]
    names = {*_own_modules(len(sys.modules)), *({package} - _OUR_STACK - sys.stdlib_module_names)}
    with _lock:  # cloudpickle has one register for all threads
        new = names - cloudpickle.list_registry_pickle_by_value()
        modules = [
            own for name in new if getattr(own := sys.modules.get(name), "__name__", 0) == name
        ]
        for module in modules:
            cloudpickle.register_pickle_by_value(module)
        _thread.packages = {name.partition(".")[0] for name in names}
        try:
            yield
        finally:
            _thread.packages = set()
            for module in modules:
                cloudpickle.unregister_pickle_by_value(module)


def reduced(thing: Any) -> Any:
    """Deal with the functions for which a worker would import one of the user's modules anyway."""
    packages = getattr(_thread, "packages", ())
    if str(thing.__module__).partition(".")[0] not in packages:
        return NotImplemented
    if isinstance(thing, CACHED_FUNCTION):
        return _cached, (thing.__wrapped__, thing.cache_parameters())
    if isinstance(thing, FunctionType):
        for name in _imports(thing.__code__):
            if name in packages or name.startswith(".") or _is_own_package(name):
                raise pickle.PicklingError(
                    f"{thing.__qualname__} imports {name!r} as it runs: move that import to the "
                    "top of its file"
                )
    return NotImplemented


def _cached(function: Any, parameters: dict[str, Any]) -> Any:
    return functools.lru_cache(**parameters)(function)


def _imports(code: CodeType) -> Iterator[str]:
    """Yield the top package of each import statement, after a dot if the import is relative."""
    steps = [step for step in dis.get_instructions(code) if step.opname != "EXTENDED_ARG"]
    for level, step in zip(steps, steps[2:], strict=False):
        if step.opname == "IMPORT_NAME":
            yield "." * bool(level.argval) + step.argval.partition(".")[0]
    for inner in code.co_consts:
        if isinstance(inner, CodeType):
            yield from _imports(inner)


def _is_own_package(name: str) -> bool:
    spec = None if name in sys.modules else importlib.util.find_spec(name)
    return spec is not None and _is_own(name, spec.origin)


@functools.lru_cache(1)
def _own_modules(count: int) -> list[str]:
    """Name the user's modules. They are sought again when the ``count`` of all has changed."""
    modules = [(name, own) for name, own in list(sys.modules.items()) if type(own) is type(sys)]
    return ["__main__", *(name for name, own in modules if _is_own(name, _place(vars(own))))]


def _place(module: dict[str, Any]) -> str | None:
    """Return a module's file, or its first folder if it is a package without one."""
    return module.get("__file__") or next(iter(module.get("__path__", ())), None)


def _is_own(name: str, place: str | None) -> bool:
    package = name.partition(".")[0]
    if not place or package in _OUR_STACK or package in sys.stdlib_module_names:
        return False
    return not {"site-packages", "dist-packages"} & {*PurePath(place).parts}
