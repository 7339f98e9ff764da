"""Recognise a target by the data that it holds."""

import functools
import hashlib
import types
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import pandas as pd

_DEPTH = 4


def exact_digest(text: Any, arrays: Iterable[np.ndarray]) -> str:
    """Hash a plain description, and arrays down to their dtypes and last bits."""
    sha = hashlib.sha256(repr(text).encode())
    for array in arrays:
        sha.update(f"{array.dtype.str}{array.shape}".encode())
        sha.update(array.tobytes())
    return sha.hexdigest()


def data_in(thing: Any, depth: int = _DEPTH) -> Iterator[np.ndarray]:
    """The arrays, tables and floats in the user's object or function.

    Integers, lists and dicts are left out: as often as not they count calls, or keep a log.
    """
    if isinstance(thing, pd.DataFrame | pd.Series):
        thing = tuple(column.to_numpy() for _, column in pd.DataFrame(thing).items())
    if isinstance(thing, float | np.generic | np.ndarray):
        if not np.asarray(thing).dtype.hasobject:
            yield np.asarray(thing)
        return
    for part in _parts(thing) if depth else ():
        yield from data_in(part, depth - 1)


def _parts(thing: Any) -> Iterable[Any]:
    if isinstance(thing, tuple):
        return thing
    if isinstance(thing, functools.partial):
        return thing.func, *thing.args, *thing.keywords.values()
    if isinstance(thing, types.MethodType):
        return thing.__self__, thing.__func__
    if isinstance(thing, types.FunctionType):
        cells = [c.cell_contents for c in thing.__closure__ or () if c != types.CellType()]
        return *cells, *(thing.__defaults__ or ()), *(thing.__kwdefaults__ or {}).values()
    if isinstance(thing, type | types.ModuleType):
        return ()
    # What an object works out for itself, and caches, mostly has a private name.
    own = [v for k, v in getattr(thing, "__dict__", {}).items() if not k.startswith("_")]
    if hasattr(thing, "kwds"):  # a frozen SciPy distribution
        own += map(np.asarray, (*thing.args, *thing.kwds.values()))
    return own
