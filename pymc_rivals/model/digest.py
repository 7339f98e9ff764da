"""A digest of a model's graphs, data and constants that is the same in every process."""

from __future__ import annotations

import dataclasses
import hashlib
import types
from collections.abc import Hashable, Sequence
from functools import lru_cache
from typing import Any

import numpy as np
from pymc.logprob.transforms import Transform
from pytensor.graph.op import HasInnerGraph, Op
from pytensor.graph.type import Type

from ..samplers.data_digest import data_in, exact_digest
from .identity import ByIdentity
from .signature import Signature

_LITERAL = (str, bytes, int, float, slice, np.generic, np.dtype, type(None))


def content_of(signatures: Sequence[Signature], settings: Any) -> str:
    # The user's ops may hold data, which can change from one call to the next.
    structures = [(_text if t.opaque else structure_digest)(t.tokens) for t in signatures]
    parts = [part for signature in signatures for part in signature.nested()]
    dtypes = [getattr(kind, "dtype", None) for part in parts for kind in part.variable_types]
    leaves = [leaf for signature in signatures for leaf in signature.data()]
    return exact_digest((structures, dtypes, _text(settings)), leaves)


@lru_cache(maxsize=64)
def structure_digest(tokens: Hashable) -> str:
    """Hash tokens that hold no op of the user's."""
    return hashlib.sha256(_text(tokens).encode()).hexdigest()


def _text(thing: Any) -> str:
    """Describe an object as ``repr`` does, but in full and without memory addresses."""
    if isinstance(thing, _LITERAL):
        return repr(thing)
    if isinstance(thing, tuple | list):
        return f"({', '.join(map(_text, thing))})"
    if isinstance(thing, dict | set | frozenset):
        return repr(sorted(map(_text, thing.items() if isinstance(thing, dict) else thing)))
    if isinstance(thing, type):
        return thing.__qualname__
    if isinstance(thing, Type):
        return _text([type(thing), *(getattr(thing, n, None) for n in ("dtype", "shape", "dims"))])
    if isinstance(thing, types.CodeType):
        return thing.co_qualname
    if isinstance(thing, ByIdentity):
        held = () if isinstance(thing.thing, HasInnerGraph) else data_in(thing.thing)
        return exact_digest(_text(thing.thing), held)
    if isinstance(thing, HasInnerGraph):
        inner = Signature([*thing.inner_inputs, *thing.inner_outputs])
        return content_of([inner], [type(thing), getattr(thing, "info", None)])
    if isinstance(thing, Op):
        names = (*getattr(thing, "__props__", ()), "scalar_op")
        return _text([type(thing), *(getattr(thing, name, None) for name in names)])
    if dataclasses.is_dataclass(thing) or isinstance(thing, Transform):
        return _text([type(thing), vars(thing)])
    if isinstance(thing, types.FunctionType):  # as in a transform, where it holds the bounds
        cells = [cell.cell_contents for cell in thing.__closure__ or ()]
        return thing.__qualname__ + _text([x for x in cells if isinstance(x, _LITERAL)])
    return _text(type(thing)) + exact_digest("", data_in(thing))
