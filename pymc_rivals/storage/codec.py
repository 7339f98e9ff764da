"""Keys, labels and sampler states as JSON and plain arrays. Decoding imports and runs nothing."""

from __future__ import annotations

import collections
import dataclasses
import datetime
import decimal
import enum
import math
import sys
import uuid
import zoneinfo
from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd
from numpy.lib.format import descr_to_dtype, dtype_to_descr


def _zone(moment: Any) -> str | None:
    return getattr(moment.tzinfo, "key", None) or getattr(moment.tzinfo, "zone", None)


def _timestamp(text: str, zone: str | None, unit: str) -> Any:
    moment = pd.Timestamp(text).as_unit(unit)
    return moment.tz_convert(zone) if zone else moment


def _datetime(text: str, zone: str | None) -> datetime.datetime:
    moment = datetime.datetime.fromisoformat(text)
    return moment.astimezone(zoneinfo.ZoneInfo(zone)) if zone else moment


def _array_parts(array: np.ndarray) -> tuple[Any, ...]:
    if type(array) is not np.ndarray:  # a subclass holds more, such as a mask
        raise TypeError(f"A {type(array).__name__} cannot be stored")
    content = array.ravel().tolist() if array.dtype.hasobject else array.tobytes()
    return describe_dtype(array.dtype), array.shape, content


def _array(descr: Any, shape: tuple[int, ...], content: Any) -> np.ndarray:
    dtype = read_dtype(descr)
    if dtype.hasobject:
        return np.fromiter(content, object).astype(dtype).reshape(shape)
    return np.ndarray(shape, dtype, content).copy()


_PLAIN = frozenset([type(None), bool, int, str])
_Form = tuple[type, Callable[[Any], Sequence[Any]], Callable[..., Any]]
# A subclass comes before its base. The tags are part of the file formats.
_FORMS: dict[str, _Form] = {
    "NaT": (type(pd.NaT), lambda x: (), lambda: pd.NaT),
    "NA": (type(pd.NA), lambda x: (), lambda: pd.NA),
    "timestamp": (pd.Timestamp, lambda x: (x.isoformat(), _zone(x), x.unit), _timestamp),
    "duration": (pd.Timedelta, lambda x: (x.to_timedelta64(),), pd.Timedelta),
    "period": (
        pd.Period,
        lambda x: (x.ordinal, x.freqstr),
        lambda n, f: pd.Period(ordinal=n, freq=f),
    ),
    "interval": (pd.Interval, lambda x: (x.left, x.right, x.closed), pd.Interval),
    "datetime": (datetime.datetime, lambda x: (x.isoformat(), _zone(x)), _datetime),
    "date": (datetime.date, lambda x: (x.isoformat(),), datetime.date.fromisoformat),
    "time": (datetime.time, lambda x: (x.isoformat(),), datetime.time.fromisoformat),
    "timedelta": (
        datetime.timedelta,
        lambda x: (x.days, x.seconds, x.microseconds),
        datetime.timedelta,
    ),
    "decimal": (decimal.Decimal, lambda x: (str(x),), decimal.Decimal),
    "uuid": (uuid.UUID, lambda x: (x.hex,), uuid.UUID),
    "numpy_str": (np.str_, lambda x: (str(x),), np.str_),
    "ndarray": (np.ndarray, _array_parts, _array),
    "record": (np.void, lambda x: (np.asarray(x),), lambda array: array[()]),
    "numpy": (
        np.generic,
        lambda x: (x.dtype.str, x.tobytes()),
        lambda dtype, raw: _array(dtype, (), raw)[()],
    ),
    "float": (
        float,
        lambda x: (repr(float(x)),),
        lambda text: np.nan if text == "nan" else float(text),
    ),
    "complex": (complex, lambda x: (x.real, x.imag), complex),
    "range": (range, lambda x: (x.start, x.stop, x.step), range),
    "bytes": (bytes, lambda x: (x.hex(),), bytes.fromhex),
    "tuple": (tuple, tuple, lambda *items: items),
    "list": (list, tuple, lambda *items: list(items)),
    "frozenset": (frozenset, lambda x: sorted(x, key=repr), lambda *items: frozenset(items)),
    "set": (set, lambda x: sorted(x, key=repr), lambda *items: set(items)),
    "dict": (dict, lambda x: tuple(x.items()), lambda *items: dict(items)),
}


def encode(value: Any, arrays: list[np.ndarray] | None = None) -> Any:
    """Return a form of ``value`` for JSON. Arrays are added to ``arrays``, and cited by index."""
    cls: Any = type(value)
    if cls in _PLAIN or (cls is float and math.isfinite(value)):
        return value
    if arrays is not None and cls is dict and {*map(type, value)} <= {str}:
        return {key: encode(part, arrays) for key, part in value.items()}
    if arrays is not None and isinstance(value, np.ndarray) and not value.dtype.hasobject:
        arrays.append(value)
        return ["array", len(arrays) - 1]
    if (tag := _tag_of(cls)) in _FORMS:
        parts = _FORMS[tag][1](value)
        return [tag, *[x if type(x) in _PLAIN else encode(x, arrays) for x in parts]]
    if tag == "enum":
        return [tag, cls.__module__, cls.__qualname__, value.name, encode(value.value)]
    if tag == "namedtuple":
        fields = dict(zip(value._fields, value, strict=True))
    else:
        fields = {field.name: getattr(value, field.name) for field in dataclasses.fields(cls)}
    return [tag, cls.__module__, cls.__qualname__, encode(fields, arrays)]


@lru_cache(maxsize=256)
def _tag_of(cls: type) -> str:
    if issubclass(cls, enum.Enum):
        return "enum"
    if issubclass(cls, tuple) and hasattr(cls, "_fields"):
        return "namedtuple"
    if dataclasses.is_dataclass(cls):
        return "dataclass"
    for tag, (kind, _, _) in _FORMS.items():
        if issubclass(cls, kind):
            return tag
    raise TypeError(f"A {cls.__name__} cannot be stored")


def decode(form: Any, arrays: Sequence[np.ndarray] = ()) -> Any:
    if isinstance(form, dict):
        return {key: decode(part, arrays) for key, part in form.items()}
    if not isinstance(form, list):
        return form
    tag, *parts = form
    parts = [decode(part, arrays) for part in parts]
    if tag == "array":
        return arrays[parts[0]]
    if tag in _FORMS:
        return _FORMS[tag][2](*parts)
    return _instance(tag, _loaded_class(*parts[:2]), *parts[2:])


def _loaded_class(module: str, name: str) -> Any:
    found: Any = sys.modules.get(module)
    for part in name.split("."):
        found = getattr(found, "__dict__", {}).get(part)
    return found if isinstance(found, type) else object


def _instance(tag: str, cls: Any, *parts: Any) -> Any:
    """Rebuild an enum or a record. If its class is not imported, a plain one stands in."""
    if tag == "enum":
        return getattr(cls, "__members__", {}).get(*parts)
    (fields,) = parts
    if tag == "namedtuple":
        if getattr(cls, "_fields", None) != tuple(fields):
            return collections.namedtuple("Record", fields, rename=True)(*fields.values())
        return tuple.__new__(cls, fields.values())
    if not dataclasses.is_dataclass(cls):
        cls = dataclasses.make_dataclass("Record", list(fields), unsafe_hash=True)
    instance = object.__new__(cls)
    for name, value in fields.items():
        object.__setattr__(instance, name, value)
    return instance


@lru_cache(maxsize=256)
def describe_dtype(dtype: np.dtype) -> Any:
    return "T" if dtype.kind == "T" else dtype_to_descr(dtype)


def read_dtype(descr: Any) -> np.dtype:
    """The inverse of `describe_dtype`, even after JSON has made lists of its tuples."""
    if isinstance(descr, str):
        return np.dtype(descr)
    fields: list[Any] = [
        (name, describe_dtype(read_dtype(kind)), *map(tuple, rest)) for name, kind, *rest in descr
    ]
    return descr_to_dtype(fields)


def describe_array(array: np.ndarray) -> list[Any]:
    """Return the array's dtype and shape for JSON, to go with its bytes in C order."""
    return [describe_dtype(array.dtype), array.shape]


def read_array(description: list[Any], buffer: np.ndarray, at: int) -> np.ndarray:
    descr, shape = description
    return np.frombuffer(buffer, read_dtype(descr), math.prod(shape), at).reshape(shape)
