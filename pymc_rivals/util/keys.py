"""Find a target by its key, even if that is NaN, as ``groupby(dropna=False)`` may give.

NaN does not equal itself, so a plain dict finds it only by the very object that was put in. That
object does not outlast a file, a pickle or a second ``groupby``.
"""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Sequence
from typing import Any, TypeVar

import numpy as np

T = TypeVar("T")


def comparable(key: Hashable) -> Hashable:
    """Return ``key`` with every NaN replaced by one shared object, so that a dict can find it.

    NumPy's NaT is treated likewise.
    """
    if isinstance(key, tuple):
        return tuple(map(comparable, key))
    if isinstance(key, float | np.floating) and np.isnan(key):
        return np.nan
    if isinstance(key, np.datetime64 | np.timedelta64) and np.isnat(key):
        return _NOT_A_TIME
    return key


_NOT_A_TIME = object()


def level_names(keys: Sequence[Hashable], given: Iterable[Any]) -> tuple[str, ...] | None:
    """Return the names of the keys' levels, if they have any.

    Those are the fields of named tuples, or else the names ``given`` to some of the keys, such as
    those of each run in a union. Names that differ, or do not fit all the keys, count for nothing.
    """
    fields = (getattr(key, "_fields", None) for key in keys)
    found = {tuple(own) for own in (*given, *fields) if own}
    if len(found) != 1:
        return None
    names = found.pop()
    fits = len(names) == 1 or all(isinstance(key, tuple) and len(key) == len(names) for key in keys)
    return names if fits else None


class ByKey(dict[Any, T]):
    """A read-only mapping in which a key with a NaN is found by any equal key with a NaN."""

    def __init__(self, items: Iterable[tuple[Hashable, T]] = ()) -> None:
        super().__init__(items)
        self._own_keys = {comparable(key): key for key in self}

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (list(self.items()),)

    def __missing__(self, key: Hashable) -> T:
        return self[self.own_key(key)]

    def own_key(self, key: Hashable) -> Hashable:
        """Return the very object that stands for ``key`` here, by which any dict finds it."""
        if key not in self:
            raise KeyError(key)
        return self._own_keys[comparable(key)]

    def __contains__(self, key: Any) -> bool:
        return comparable(key) in self._own_keys

    def get(self, key: Hashable, default: Any = None) -> Any:
        return self[key] if key in self else default  # noqa: SIM401
