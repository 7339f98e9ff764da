"""Arrays and attributes in forms that netCDF can hold, and back."""

from __future__ import annotations

import contextlib
import json
import re
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ..codec import decode, describe_dtype, encode, read_dtype

Lost = Callable[[str], None]
"""A function to call with a description of each thing that will not come back as it was."""

_TIME_UNITS = {"s": "seconds", "ms": "milliseconds", "us": "microseconds", "ns": "nanoseconds"}
_NOT_TEXT = re.compile("[\0\ud800-\udfff]")
_NOT_IN_A_NAME = re.compile("[%/\0\ud800-\udfff]|^\\.")
# HDF5, netCDF or a reader that follows CF would act on these.
_RESERVED = re.compile(
    "_.*|pymc_rivals_index|CLASS|NAME|(DIMENSION|REFERENCE)_.*|coordinates|dtype|scale_factor"
    "|add_offset|missing_value|bounds|calendar|"
)
_LARGEST_ATTRIBUTE = 1 << 15


def escaped(name: Any) -> str:
    """Return a name that HDF5 and DataTree accept, and that no other name gives."""
    if not isinstance(name, str):
        return "%-" + escaped(json.dumps(encode(name)))
    return _NOT_IN_A_NAME.sub(lambda match: f"%{ord(match[0]):02X}", name) or "%"


def to_json(value: Any, lost: Lost) -> Any:
    """Return a value's form for JSON, or else its text."""
    try:
        form = encode(value)
        decode(form)  # what cannot be read would cost the whole file
    except Exception:
        lost(f"its {type(value).__name__} is saved as text")
        return str(value)
    return form


def native(attrs: Mapping[Any, Any]) -> dict[str, Any]:
    """Return the attributes that netCDF can hold as they are, for its other readers."""
    shown: dict[str, Any] = {}
    for name, value in attrs.items():
        if not _is_text(name) or _RESERVED.fullmatch(name) or len(name) > 256:
            continue
        if name == "units" and (not _is_text(value) or "since" in value):
            continue
        items = value if isinstance(value, list | tuple) else [value]
        if _is_text(value):
            shown[name] = value
        elif items and all(map(_is_text, items)):
            shown[name] = list(items)
        elif isinstance(value, np.ndarray) or all(map(np.isscalar, items)):
            array = np.asarray(value)
            if array.ndim < 2 and array.dtype.kind in "biuf" and array.size:
                shown |= {name: _numbers(array)} if array.nbytes < _LARGEST_ATTRIBUTE else {}
    return shown


def stored(variable: xr.Variable, lost: Lost) -> tuple[np.ndarray, list[Any], dict[str, str]]:
    """Return values that netCDF can hold, how to restore them, and CF's attributes for that."""
    dtype = variable.dtype
    if isinstance(dtype, np.dtype) and dtype.kind in "biufcmM":
        values = variable.values
        return _numbers(values), ["numbers", dtype.str], _conventions(values)
    is_index = isinstance(variable, xr.IndexVariable) and dtype.kind == "O"
    data = variable.to_index() if is_index else variable.data
    items = (np.asarray(data) if isinstance(data.dtype, np.dtype) else data).ravel().tolist()
    form = "text" if all(map(_is_text, items)) else "json"
    if form == "json":
        items = [json.dumps(to_json(item, lost)) for item in items]
    return np.array(items, object).reshape(variable.shape), [form, _describe(data.dtype, lost)], {}


def restored(values: np.ndarray, form: str, dtype: Any) -> Any:
    """Undo `stored`. If ``dtype`` is None, pandas infers one."""
    if form == "json":
        items = (decode(json.loads(text)) for text in values.ravel())
        values = np.fromiter(items, object).reshape(values.shape)
    if dtype is None:
        return pd.Index(values.tolist(), tupleize_cols=False) if values.ndim == 1 else values
    if isinstance(dtype, dict):
        array = pd.array(values, dtype=_pandas_dtype(**dtype))
        # xarray keeps a time zone only in an index.
        return pd.Index(array) if isinstance(array.dtype, pd.DatetimeTZDtype) else array
    return values.astype(read_dtype(dtype), copy=False)


def _is_text(value: Any) -> bool:
    return type(value) is str and not _NOT_TEXT.search(value)


def _numbers(values: np.ndarray) -> np.ndarray:
    if values.dtype.kind in "bmM":
        return values.astype("i1" if values.dtype == bool else "i8")
    return values.astype("f4") if values.dtype == "f2" else values


def _conventions(values: np.ndarray) -> dict[str, str]:
    if values.dtype.kind not in "mM":
        return {"dtype": "bool"} if values.dtype == bool else {}
    units = _TIME_UNITS.get(np.datetime_data(values.dtype)[0])
    # xarray refuses a whole file over one time that it cannot count in nanoseconds.
    if not units or (abs(values[~np.isnat(values)].view("i8")) > _nanosecond_limit(values)).any():
        return {}
    return {"units": units + " since 1970-01-01" * (values.dtype.kind == "M")}


def _nanosecond_limit(times: np.ndarray) -> int:
    largest = np.array(np.iinfo("i8").max, f"{times.dtype.kind}8[ns]")
    return int(largest.astype(times.dtype).view("i8"))


def _describe(dtype: Any, lost: Lost) -> Any:
    if isinstance(dtype, np.dtype):
        return describe_dtype(dtype)
    if isinstance(dtype, pd.CategoricalDtype):
        labels = [json.dumps(to_json(label, lost)) for label in dtype.categories]
        categories = [labels, _describe(dtype.categories.dtype, lost)]
        return {"name": "category", "categories": categories, "ordered": bool(dtype.ordered)}
    with contextlib.suppress(TypeError, ValueError, NotImplementedError):
        if _pandas_dtype(str(dtype)) == dtype:
            return {"name": str(dtype)}
    lost(f"its dtype {dtype} is not saved")
    return None


def _pandas_dtype(name: str, categories: Any = None, ordered: bool = False) -> Any:
    if categories is not None:
        labels = restored(np.array(categories[0], object), "json", categories[1])
        return pd.CategoricalDtype(pd.Index(labels, dtype=labels.dtype), ordered)
    # Before pandas 3, "str" meant NumPy's strings.
    dtype = pd.api.types.pandas_dtype(name)
    return object if isinstance(dtype, np.dtype) else dtype
