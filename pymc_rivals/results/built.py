"""The entries that have been built. Where their draws are on disk, old ones are let go.

One is kept if the user has changed it, and for as long as the user holds any part of it through
which it could be changed. Python says the latter only by its counts of references.
"""

from __future__ import annotations

import hashlib
import operator
import pickle
import sys
import threading
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from ..storage import memory
from .compat import nodes_of, take_apart

_OVERHEAD, _TRIES = 1 << 16, 4


class _AsBuilt(NamedTuple):
    digest: bytes | None
    references: list[int]
    nbytes: int


class Built:
    def __init__(self, bounded: bool) -> None:
        self.entries: dict[int, Any] = {}
        self._bounded, self._lock = bounded, threading.Lock()
        self._unchanged: dict[int, _AsBuilt] = {}
        """As far as is known, and the oldest first."""
        self._nbytes = 0

    def get(self, target: int, build: Callable[[], Any]) -> Any:
        with self._lock:
            if target not in self.entries:
                self._let_go()
                self.entries[target] = build()
                if self._bounded:
                    arrays = (x for x in _parts(self.entries[target]) if isinstance(x, np.ndarray))
                    nbytes = _OVERHEAD + sum(x.nbytes for x in arrays)
                    digest = _digest(self.entries[target])
                    self._unchanged[target] = _AsBuilt(digest, self._references(target), nbytes)
                    self._nbytes += nbytes
            return self.entries[target]

    def _let_go(self) -> None:
        held = 0
        while self._nbytes > memory.KEPT and held < _TRIES:
            built = self._unchanged.pop(target := next(iter(self._unchanged)))
            now = self._references(target)
            if any(map(operator.gt, now, built.references)):
                self._unchanged[target], held = built, held + 1
                continue
            self._nbytes -= built.nbytes
            if built.digest is not None and built.digest == _digest(self.entries[target]):
                take_apart(self.entries.pop(target))

    def _references(self, target: int) -> list[int]:
        return [*map(sys.getrefcount, list(_parts(self.entries[target])))]


def _parts(entry: Any) -> Iterator[Any]:
    """All that can be changed in place."""
    yield entry
    yield from _attributes(entry.attrs)
    for _, node in nodes_of(entry):
        yield node
        yield from _attributes(node.attrs)
        for variable in node.variables.values():
            yield variable
            yield from _attributes(variable.attrs)
            if not isinstance(variable, xr.IndexVariable):
                yield (array := variable.data)
                if isinstance(base := getattr(array, "base", None), np.ndarray):
                    yield base  # a view of a view refers to this


def _attributes(attrs: dict[Any, Any]) -> Iterator[Any]:
    yield attrs
    yield from (x for x in attrs.values() if isinstance(x, list | dict | set | np.ndarray))


def _digest(entry: Any) -> bytes | None:
    """None if it cannot be told."""
    sha = hashlib.sha1(usedforsecurity=False)

    def add(*things: Any) -> None:
        pickler = pickle.Pickler(_Into(sha.update), 5)
        pickler.fast = True  # so that equal things give equal bytes
        pickler.dump(things)

    try:
        add(entry.attrs, getattr(entry, "name", None))
        for path, node in nodes_of(entry):
            add(path, node.attrs, node.encoding, list(node.coords), list(node.xindexes))
            for name, x in node.variables.items():
                add(name, x.dims, x.attrs, x.encoding, type(x.data).__name__, x.values)
    except Exception:
        return None
    return sha.digest()


class _Into(NamedTuple):
    write: Callable[[Any], None]
