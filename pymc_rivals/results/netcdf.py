"""Datasets as the groups of a netCDF-4 file.

This goes to HDF5 directly, since xarray's engines take ten times as long over thousands of small
groups. It keeps to netCDF's and CF's conventions, so that those engines read what it writes.
"""

from __future__ import annotations

import json
from pathlib import Path
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr

from ..run.codec import decode, encode
from .labelling import multi_coords

_INDEX = "pymc_rivals_index"
_BARE_DIMENSION = "This is a netCDF dimension but not a netCDF variable."
_TIME_UNITS = {"s": "seconds", "ms": "milliseconds", "us": "microseconds", "ns": "nanoseconds"}
_LARGEST_CHUNK = 1 << 26


class _File:
    def __init__(self, path: Path, mode: str, **options: Any) -> None:
        import h5py

        self._file = h5py.File(path, mode, **options)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self._file.close()


class Writer(_File):
    def __init__(self, path: Path) -> None:
        super().__init__(path, "w", libver=("v110", "v110"), track_order=True)

    def write(self, name: str, data: xr.Dataset) -> None:
        group = self._file if name == "/" else self._file.create_group(name, track_order=True)
        levels = {
            str(dim): list(index.names)
            for dim, index in data.indexes.items()
            if isinstance(index, pd.MultiIndex) and dim in data.dims
        }
        data = data.reset_index(list(levels)) if levels else data
        index, written = [], {}
        for key, variable in data.variables.items():
            values, kind, conventions = _storable(variable)
            written[key] = _create(group, _escaped(key), values)
            attrs = {k: _attribute(v) for k, v in variable.attrs.items()}
            written[key].attrs.update(attrs | conventions)
            index.append([key, variable.dims, kind, key in data.coords, list(attrs)])
        scales = {dim: _scale(group, dim, n, written.get(dim)) for dim, n in data.sizes.items()}
        for key, variable in data.variables.items():
            for axis, dim in enumerate(variable.dims if key not in scales else ()):
                written[key].dims[axis].attach_scale(scales[dim])
        group.attrs.update({k: _attribute(v) for k, v in data.attrs.items()})
        if extra := [_escaped(key) for key in data.coords if key not in scales]:
            group.attrs["coordinates"] = " ".join(extra)
        if index:
            group.attrs[_INDEX] = json.dumps({"variables": index, "levels": levels})


class Reader(_File):
    def __init__(self, path: Path) -> None:
        super().__init__(path, "r")

    def children(self, name: str) -> list[str]:
        return list(self._file[name])

    def read(self, name: str) -> xr.Dataset:
        group = self._file[name]
        attrs = {k: _plain(v) for k, v in group.attrs.items() if k != "coordinates"}
        index = json.loads(attrs.pop(_INDEX, '{"variables": [], "levels": {}}'))
        variables: dict[str, Any] = {}
        coords: dict[str, Any] = {}
        for key, dims, kind, is_coord, own in index["variables"]:
            stored = group[_escaped(key)]
            own_attrs = {k: _plain(stored.attrs[k]) for k in own}
            (coords if is_coord else variables)[key] = (dims, _restored(stored, kind), own_attrs)
        nested = [
            multi_coords(
                pd.MultiIndex.from_arrays([coords.pop(n)[1] for n in names], names=names), dim
            )
            for dim, names in index["levels"].items()
        ]
        data = xr.Dataset(variables, coords, attrs)
        for levels in nested:
            data = data.assign_coords(levels)
        return data


def _create(group: Any, name: str, values: np.ndarray) -> Any:
    import h5py

    if values.dtype == object:
        return group.create_dataset(name, data=values, dtype=h5py.string_dtype())
    if values.size < 2:
        return group.create_dataset(name, data=values)
    chunks = values.shape if values.nbytes <= _LARGEST_CHUNK else True
    return group.create_dataset(name, data=values, chunks=chunks, fletcher32=True)


def _scale(group: Any, dim: Any, length: int, labels: Any) -> Any:
    if labels is None:
        labels = group.create_dataset(_escaped(dim), (length,), "f4")
        labels.make_scale(f"{_BARE_DIMENSION}{length:10d}")
    else:
        labels.make_scale(_escaped(dim))
    return labels


def _storable(variable: xr.Variable) -> tuple[np.ndarray, str, dict[str, str]]:
    """Values that netCDF can hold, what to turn them back into, and CF's attributes for that."""
    dtype = variable.dtype
    kind = dtype.kind if isinstance(dtype, np.dtype) else "O"
    if kind in "iuf":
        return variable.values.astype("f4") if dtype == "f2" else variable.values, dtype.str, {}
    if kind == "b":
        return variable.values.astype("i1"), dtype.str, {"dtype": "bool"}
    if kind in "mM":
        units = _TIME_UNITS[np.datetime_data(dtype)[0]] + (
            " since 1970-01-01" if kind == "M" else ""
        )
        return variable.values.view("i8"), dtype.str, {"units": units}
    items = variable.to_index().tolist() if variable.ndim == 1 else variable.values.ravel().tolist()
    if all(type(item) is str and "\0" not in item for item in items):
        form = dtype.str if kind == "U" else "text"
    else:
        items, form = [json.dumps(_label(item)) for item in items], "json"
    return np.array(items, object).reshape(variable.shape), form, {}


def _restored(stored: Any, kind: str) -> Any:
    if kind == "json":
        items = [decode(json.loads(text)) for text in np.ravel(stored.asstr()[()])]
        if stored.ndim == 1:
            return pd.Index(items, tupleize_cols=False)
        return np.fromiter(items, object).reshape(stored.shape)
    dtype = np.dtype(object if kind == "text" else kind)
    return np.asarray(stored.asstr()[()] if dtype.kind in "OU" else stored[()]).astype(
        dtype, copy=False
    )


def _label(value: Any) -> Any:
    try:
        return encode(value)
    except TypeError:
        return str(value)


def _attribute(value: Any) -> Any:
    if isinstance(value, list | tuple) and value and all(isinstance(x, str) for x in value):
        return list(map(str, value))
    if isinstance(value, bool | np.bool_):
        return int(value)
    numeric = isinstance(value, int | float | np.number | np.ndarray)
    return value if numeric and np.asarray(value).dtype.kind in "iuf" else str(value)


def _plain(value: Any) -> Any:
    is_text = isinstance(value, np.ndarray) and value.dtype == object
    return value.tolist() if is_text or isinstance(value, np.generic) else value


def _escaped(name: Any) -> str:
    return str(name).replace("%", "%25").replace("/", "%2F")
