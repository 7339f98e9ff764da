"""The entries that have been built. Where their draws are on disk, old ones are let go.

An entry is kept if the user has changed it, and for as long as the user holds any part of it
through which it could be changed. Only CPython's reference counts can tell the latter: attribute
dicts and xarray's variables take no weak references.
"""

from __future__ import annotations

import hashlib
import operator
import pickle
import sys
import threading
from collections.abc import Callable, Hashable, Iterator
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from ..backends.memory import Allowance
from .compat import nodes_of, take_apart

_OVERHEAD = 1 << 16
"""About the bytes of an entry besides its arrays."""
_TRIES = 4
"""After this many entries that the user holds, the search for one to let go is put off."""


class _AsBuilt(NamedTuple):
    digest: bytes | None
    references: list[int]
    nbytes: int


class EntryCache:
    def __init__(self, on_disk: bool) -> None:
        self.entries: dict[Hashable, Any] = {}
        self._on_disk, self._allowance, self._lock = on_disk, Allowance(on_disk), threading.Lock()
        self._unchanged: dict[Hashable, _AsBuilt] = {}
        """The entries that are not known to have been changed, the oldest first."""

    def get(self, key: Hashable, build: Callable[[], Any]) -> Any:
        with self._lock:
            if key not in self.entries:
                self._let_go()
                self.entries[key] = build()
                if self._on_disk:
                    arrays = (x for x in _parts(self.entries[key]) if isinstance(x, np.ndarray))
                    nbytes = _OVERHEAD + sum(x.nbytes for x in arrays)
                    digest = _digest(self.entries[key])
                    self._unchanged[key] = _AsBuilt(digest, self._references(key), nbytes)
                    self._allowance.take(nbytes)
            return self.entries[key]

    def _let_go(self) -> None:
        held = 0
        while self._allowance.is_spent and held < _TRIES:
            built = self._unchanged.pop(key := next(iter(self._unchanged)))
            if any(map(operator.gt, self._references(key), built.references)):
                self._unchanged[key], held = built, held + 1
                continue
            self._allowance.give_back(built.nbytes)
            if built.digest is not None and built.digest == _digest(self.entries[key]):
                take_apart(self.entries.pop(key))

    def _references(self, key: Hashable) -> list[int]:
        return [*map(sys.getrefcount, list(_parts(self.entries[key])))]


def _parts(entry: Any) -> Iterator[Any]:
    """Yield every object through which the entry can be changed in place."""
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
    """Hash the entry's content. Return None if some of it cannot be pickled."""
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
