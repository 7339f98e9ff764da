"""Recognise a target by the data that it holds."""

import functools
import hashlib
import types
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import pandas as pd

_DEPTH = 5


def exact_digest(text: Any, arrays: Iterable[np.ndarray]) -> str:
    """Hash a plain description, and arrays down to their dtypes and last bits."""
    sha = hashlib.sha256(repr(text).encode())
    for array in arrays:
        sha.update(f"{array.dtype.str}{array.shape}".encode())
        sha.update(array.tobytes())
    return sha.hexdigest()


def data_in(thing: Any) -> Iterator[np.ndarray]:
    """Yield the arrays, tables and floats in a user's function, or in an object's attributes.

    Integers, lists, dicts, private attributes and further objects are left out: as often as not
    they count calls, keep a log or hold a cache, and so differ between true reruns.
    """
    owner = getattr(thing, "__self__", thing)
    public = (v for k, v in getattr(owner, "__dict__", {}).items() if not k.startswith("_"))
    return _data_in((thing, *public), _DEPTH)


def _data_in(thing: Any, depth: int) -> Iterator[np.ndarray]:
    if not isinstance(thing, float | np.generic | np.ndarray):
        for part in _parts(thing) if depth else ():
            yield from _data_in(part, depth - 1)
    elif not np.asarray(thing).dtype.hasobject:
        yield np.asarray(thing)


def _parts(thing: Any) -> Iterable[Any]:
    if isinstance(thing, tuple):
        return thing
    if isinstance(thing, pd.DataFrame | pd.Series):
        return (column.to_numpy() for _, column in pd.DataFrame(thing).items())
    if isinstance(thing, functools.partial):
        return thing.func, *thing.args, *thing.keywords.values()
    if isinstance(thing, types.FunctionType):
        cells = [c.cell_contents for c in thing.__closure__ or () if c != types.CellType()]
        return *cells, *(thing.__defaults__ or ()), *(thing.__kwdefaults__ or {}).values()
    if type(thing).__module__.startswith("scipy.stats") and hasattr(thing, "kwds"):
        return map(np.asarray, (*thing.args, *thing.kwds.values()))
    return ()
