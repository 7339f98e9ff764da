"""Compile kernels with Numba, and keep them on disk for the next process.

Numba's own cache notices a change only in an entry point's file, and raises if it cannot use the
disk. This one is keyed on all the source that goes into a kernel, and never costs more than time.
"""

from __future__ import annotations

import ast
import contextlib
import hashlib
import logging
import os
import pickle
import sys
import uuid
from collections.abc import Callable, Iterator
from importlib.machinery import ModuleSpec
from importlib.util import find_spec, resolve_name
from pathlib import Path
from types import ModuleType
from typing import Any

import numba
from llvmlite.binding import address_of_symbol

from . import private_names

logger = logging.getLogger("pymc_rivals")

_VERSIONS_KEPT = 4
_said_uncached = False
_caches: dict[str, list[_Cache]] = {}


def cached(**options: Any) -> Callable[[Callable[..., Any]], Any]:
    """Return ``numba.njit(**options)``, with a cache on disk where that is possible."""

    def decorate(function: Callable[..., Any]) -> Any:
        dispatcher = numba.njit(**options)(function)
        if dispatcher is not function:  # as it is under NUMBA_DISABLE_JIT
            with _or_uncached():
                private_names.set_cache(dispatcher, cache := _Cache(function))
                _caches.setdefault(function.__module__, []).append(cache)
        return dispatcher

    return decorate


# What does not allocate need not count references to its arrays, and is quicker to compile.
_BARE: dict[str, Any] = {"error_model": "numpy"} | private_names.NO_REFERENCE_COUNTS
_INNER = _BARE | {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}
with contextlib.suppress(ImportError):  # it saves time, and nothing else
    _INNER["pipeline_class"] = private_names.for_linking_compiler()

entry_point = cached(nogil=True, **_BARE)
"""A decorator for a kernel that Python calls: cached on disk, free of the GIL, not allocating."""

brief = cached(**_BARE)
"""A decorator for an entry point that is over too soon to be worth releasing the GIL."""

kernel = numba.njit(forceinline=True, **_INNER)
"""A decorator for a function that only compiled code calls. It is inlined, and may not allocate."""

subroutine = numba.njit(forceinline=False, **_INNER)  # or it inherits that from its caller
"""A decorator for a kernel that is not inlined, because it is large or seldom reached."""

reduction = numba.njit(fastmath={"reassoc"}, forceinline=True, **_INNER)
"""A decorator for a sum whose terms may be added in any order, which lets it be vectorised."""

view = numba.njit(inline="always")
"""A decorator for a function that returns a slice, which is valid only in its caller's scope."""


def awaits_compiling(module: ModuleType) -> bool:
    """Tell whether the module's kernels have a cache, but are neither in it nor in memory."""
    caches = _caches.get(module.__name__, [])
    return bool(caches) and not any(cache.is_used for cache in caches) and caches[0].is_empty()


@contextlib.contextmanager
def _or_uncached() -> Iterator[None]:
    global _said_uncached
    try:
        yield
    except Exception as error:
        if not _said_uncached:
            _said_uncached = True
            logger.warning(
                "pymc-rivals cannot cache its compiled code, so each process will compile it "
                "again. Set NUMBA_CACHE_DIR to a writable folder with free space. (%s: %s)",
                type(error).__name__,
                error,
            )


class _Cache:
    """A cache for a Numba dispatcher, with one file for each compiled signature.

    A file's name stands for all that went into it, so processes and versions can share a folder
    with no index to race for.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        self._numba, self._dumps = private_names.cache_parts(function)
        self.cache_path = self._numba.locator.get_cache_path()
        self._function = function.__qualname__, function.__code__.co_firstlineno
        self._family = f"{function.__module__.rpartition('.')[2]}.{sys.implementation.cache_tag}"
        sources = sorted(_sources(function.__module__).items())
        self._version = _digest(sources, numba.__version__, getattr(sys, "abiflags", ""))
        self.is_used = False

    def is_empty(self) -> bool:
        return not any(Path(self.cache_path).glob(f"{self._family}-{self._version}-*.nbc"))

    def load_overload(self, signature: Any, context: Any) -> Any:
        self.is_used = True
        # A file that is missing or damaged is compiled and written again.
        with contextlib.suppress(Exception):
            content = self._path(signature, context.codegen()).read_bytes()
            if hashlib.sha256(content[32:]).digest() == content[:32]:
                stored, symbols, code = pickle.loads(content[32:])
                if stored == signature:  # two types can print alike
                    if not all(map(address_of_symbol, symbols)):
                        context.refresh()  # all of Numba's library, which few kernels need
                    return self._numba.rebuild(context, code)
        return None

    def save_overload(self, signature: Any, result: Any) -> None:
        with _or_uncached():
            if not self._numba.check_cachable(result):
                return
            symbols = private_names.symbols_needed(result)
            content = self._dumps((signature, symbols, self._numba.reduce(result)))
            path = self._path(signature, result.codegen)
            path.parent.mkdir(parents=True, exist_ok=True)
            draft = path.with_suffix(f".{uuid.uuid4().hex[:8]}")
            try:
                draft.write_bytes(hashlib.sha256(content).digest() + content)
                os.replace(draft, path)
            finally:
                draft.unlink(missing_ok=True)
            self._prune(_VERSIONS_KEPT)

    def flush(self) -> None:
        self._prune(0)

    def _path(self, signature: Any, codegen: Any) -> Path:
        overload = _digest(self._function, str(signature), codegen.magic_tuple())
        return Path(self.cache_path, f"{self._family}-{self._version}-{overload}.nbc")

    def _prune(self, keep: int) -> None:
        """Delete the files of all but the module's latest versions."""
        with contextlib.suppress(OSError):  # another process may be doing the same
            paths = sorted(Path(self.cache_path).glob(f"{self._family}-*-*"), key=os.path.getmtime)
            versions = {path: path.name.split("-")[-2] for path in reversed(paths)}
            kept = list(dict.fromkeys([self._version, *versions.values()]))[:keep]
            for path, version in versions.items():
                if version not in kept:
                    path.unlink()


def _digest(*parts: Any) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:20]


def _sources(module: str) -> dict[str, str]:
    """Return a digest of the module, and of each of ours that it imports, however indirectly."""
    found: dict[str, str] = {}
    waiting = [module]
    while waiting:
        if (name := waiting.pop()) not in found:
            spec: Any = find_spec(name)
            # Kept on the spec, it describes the code in memory, even once the file is replaced.
            if not hasattr(spec, "rivals_source"):
                source = spec.loader.get_source(name)
                spec.rivals_source = _digest(source), list(_imports(ast.parse(source), spec))
            found[name], imports = spec.rivals_source
            waiting += imports
    return found


def _imports(node: ast.AST, spec: ModuleSpec) -> Iterator[str]:
    """Yield the modules of ours that a module's globals come from. A kernel sees no others."""
    if isinstance(node, ast.Import):
        yield from (alias.name for alias in node.names if _is_ours(alias.name))
    elif isinstance(node, ast.ImportFrom):
        base = resolve_name("." * node.level + (node.module or ""), spec.parent)
        for alias in node.names if _is_ours(base) else ():
            inner = f"{base}.{alias.name}"
            yield inner if inner in sys.modules else base
    elif not isinstance(node, ast.FunctionDef | ast.expr):
        for child in ast.iter_child_nodes(node):
            yield from _imports(child, spec)


def _is_ours(module: str) -> bool:
    return module.partition(".")[0] == __name__.partition(".")[0]
