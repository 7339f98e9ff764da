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
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from ..storage.memory import Allowance
from .arviz_compat import groups_of, inference_data, nodes_of, take_apart
from .entry import BuiltEntry, Entry

_OVERHEAD = 1 << 16
"""About the bytes of an entry besides its arrays."""
_TRIES = 4
"""After this many entries that the user holds, the search for one to let go is put off."""


class LiveEntry(BuiltEntry):
    """An InferenceData that was handed to the user, who may change it at any time."""

    def __init__(self, source: Entry) -> None:
        self.data, self._source = inference_data(source.datasets()), source
        super().__init__(partial(groups_of, self.data))
        self._as_built = _digest(self.data)

    def is_unchanged(self) -> bool:
        return self._as_built is not None and self._as_built == _digest(self.data)

    def frozen(self) -> Entry:
        """Return the entry's source, which costs no memory, or a copy if it has been changed."""
        return self._source if self.is_unchanged() else BuiltEntry(self.datasets().copy)


class _AsBuilt(NamedTuple):
    references: list[int]
    nbytes: int


class EntryCache:
    def __init__(self, on_disk: bool) -> None:
        self.entries: dict[Hashable, LiveEntry] = {}
        self._on_disk, self._allowance, self._lock = on_disk, Allowance(on_disk), threading.Lock()
        self._unchanged: dict[Hashable, _AsBuilt] = {}
        """The entries that are not known to have been changed, the oldest first."""

    def get(self, key: Hashable, source: Entry) -> Any:
        """Return the InferenceData of a key, built from ``source`` unless it is at hand."""
        with self._lock:
            if key not in self.entries:
                self._let_go()
                self.entries[key] = LiveEntry(source)
                if self._on_disk:
                    parts = _parts(self.entries[key].data)
                    nbytes = _OVERHEAD + sum(x.nbytes for x in parts if isinstance(x, np.ndarray))
                    self._unchanged[key] = _AsBuilt(self._references(key), nbytes)
                    self._allowance.take(nbytes)
            return self.entries[key].data

    def _let_go(self) -> None:
        held = 0
        while self._allowance.is_spent and held < _TRIES:
            built = self._unchanged.pop(key := next(iter(self._unchanged)))
            if any(map(operator.gt, self._references(key), built.references)):
                self._unchanged[key], held = built, held + 1
                continue
            self._allowance.give_back(built.nbytes)
            if self.entries[key].is_unchanged():
                take_apart(self.entries.pop(key).data)

    def _references(self, key: Hashable) -> list[int]:
        """Count the references to an entry's parts. A call that is reading it holds the whole."""
        return [*map(sys.getrefcount, [self.entries[key], *_parts(self.entries[key].data)])]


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
