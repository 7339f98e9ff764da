"""Decide when two ops, or two transforms, are certain to do the same thing.

Each function returns a hashable token. Equal tokens must mean equal behaviour, because a wrong
merge gives a wrong posterior silently. So anything in doubt is equal only to itself.
"""

from __future__ import annotations

import sys
import types
from collections.abc import Hashable
from typing import Any

import numpy as np
from pymc.logprob.transforms import Transform
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.op import HasInnerGraph, Op
from pytensor.graph.type import Type
from scipy import sparse

_PLAIN = (str, bytes, bool, int, float, np.generic, np.dtype, Type, type(None), type(...))
_HOLDS_CALLBACK = {"FromFunctionOp", "DifferentialEquation", "Print"}


class ByIdentity:
    """The token of an object that we cannot see into. It keeps the object, and so its id, alive."""

    def __init__(self, thing: Any) -> None:
        self.thing = thing

    def __hash__(self) -> int:
        return id(self.thing)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, ByIdentity) and other.thing is self.thing


class Opaque(Exception):
    """A signal that an op or a transform holds the user's code, which cannot be compared."""


def _is_library(module: str | None) -> bool:
    return (module or "").partition(".")[0] in ("pymc", "pytensor")


def native_names(op: Any) -> list[str]:
    """Return the names of an op's classes. A user's subclass may do anything, so it has none."""
    return [cls.__name__ for cls in type(op).__mro__] if is_native(type(op)) else []


def is_native(cls: type) -> bool:
    """Tell whether PyMC or PyTensor define this class, and it wraps no function of the user's."""
    return (
        _is_library(cls.__module__)
        and getattr(sys.modules[cls.__module__], cls.__name__, None) is cls
        and cls.__name__ not in _HOLDS_CALLBACK
    )


def op_token(op: Any) -> Hashable:
    """Return a native op as its own token. A user's is `Opaque`: its ``==`` may ignore its data."""
    if not is_native(type(op)):
        raise Opaque
    for name in ("scalar_op", "core_op"):
        if hasattr(op, name):
            op_token(getattr(op, name))
    return op


def settings_token(settings: dict[str, Any]) -> Hashable:
    """Return the token of the attributes of a distribution or a transform, which may be graphs."""
    return tuple((name, _setting_token(settings[name])) for name in sorted(settings))


def transform_token(transform: Any) -> Any:
    """Return the token of a transform, which may hold constant expressions, as an LKJ's does."""
    if not is_native(type(transform)):
        return value_token(transform)
    return type(transform), settings_token(vars(transform))


def _setting_token(value: Any) -> Hashable:
    if isinstance(value, HasInnerGraph):  # its ``==`` may ignore its own settings
        raise Opaque
    if isinstance(value, Constant):
        return value.type, value_token(value.data)
    if isinstance(value, Variable) and (node := value.owner):
        return value.index, *map(_setting_token, (node.op, *node.inputs))
    return value_token(value)


def value_token(value: Any) -> Any:
    """Return the token of a transform, or of anything that one holds."""
    if isinstance(value, _PLAIN):
        return type(value), repr(value)
    if isinstance(value, np.ndarray) and not value.dtype.hasobject:
        return value.dtype, value.shape, value.tobytes()
    if sparse.issparse(value):
        entries = value.tocoo()
        return value.format, value.shape, value_token([entries.row, entries.col, entries.data])
    if isinstance(value, tuple | list):
        return tuple(map(value_token, value))
    if isinstance(value, slice):
        return slice, value_token((value.start, value.stop, value.step))
    if isinstance(value, dict):
        return dict, value_token(sorted(value.items()))
    if isinstance(value, types.FunctionType) and _is_library(value.__module__):
        cells = [cell.cell_contents for cell in value.__closure__ or ()]
        return value.__code__, value_token([cells, value.__defaults__, value.__kwdefaults__])
    if isinstance(value, Op):
        return op_token(value)
    if isinstance(value, Transform) and is_native(type(value)):
        return type(value), value_token(vars(value))
    raise Opaque
