"""Datasets as the groups of a netCDF-4 file.

This goes to HDF5 directly, since xarray's engines take ten times as long over thousands of small
groups. It keeps to netCDF's and CF's conventions, so that those engines read what it writes. What
the conventions cannot say is in each group's index.
"""

from __future__ import annotations

import json
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from .. import migration
from ..codec import decode, encode
from . import xarray_compat
from .storable import Lost, escaped, native, restored, stored, to_json

_INDEX = "pymc_rivals_index"
_LARGEST_CHUNK = 1 << 26


def write(parent: Any, name: str, data: xr.Dataset, lost: Lost) -> None:
    """Add a group to the h5py group ``parent``."""
    from h5py import h5ds

    if not isinstance(data, xr.Dataset):
        raise TypeError(f"it is a {type(data).__name__}. Make it an xarray.Dataset")
    group = parent.create_group(escaped(name), track_order=True)
    levels, indexed = _indexes(data, lost)
    variables = {key: x for key, x in data.variables.items() if key not in levels}
    sizes, coords = data.sizes, set(data.coords)
    rows, scales, arrays, extra = [], {}, [], []
    for key, variable in variables.items():
        try:
            is_scale = variable.dims == (key,)
            link = xarray_compat.NOT_A_DIMENSION * (key in sizes and not is_scale) + escaped(key)
            dims = [encode(dim) for dim in variable.dims]
            array, kind, attrs = _write_variable(group, link, variable, _about(lost, repr(key)))
        except (TypeError, ValueError, RuntimeError) as error:
            raise TypeError(
                f"its variable {key!r} cannot be held ({error}). Give it a NumPy array and "
                "strings for names, or drop it"
            ) from error
        rows.append([encode(key), link, dims, kind, key in coords, attrs])
        if is_scale:
            scales[key] = array
            array.make_scale(link)
        else:
            arrays.append((array, variable.dims))
            extra += [escaped(key)] * (key in coords)
    for dim in (dim for dim in sizes if dim not in scales):
        scales[dim] = group.create_dataset(escaped(dim), (sizes[dim],), "f4")
        scales[dim].make_scale(f"{xarray_compat.BARE_DIMENSION}{sizes[dim]:10d}")
    for array, own in arrays:
        for axis, dim in enumerate(own):
            h5ds.attach_scale(array.id, scales[dim].id, axis)
    index = {
        "variables": rows,
        "levels": [
            [encode(dim), encode(names), _exact(data.variables[dim].attrs, _about(lost, repr(dim)))]
            for dim, names in levels.items()
        ],
        "indexed": encode(indexed),
        "attrs": _exact(data.attrs, lost),
    }
    listed = {"coordinates": " ".join(extra)} if extra else {}
    group.attrs.update(native(data.attrs) | listed | {_INDEX: json.dumps(index)})


def read(group: Any, version: int, coords_only: bool = False) -> xr.Dataset:
    """Read an h5py group of a file of that format, or just its coords."""
    index = (
        migration.netcdf_index(group, _INDEX) if version == 1 else json.loads(group.attrs[_INDEX])
    )
    variables: dict[Any, xr.Variable] = {}
    coords: dict[Any, xr.Variable] = {}
    for key, link, dims, (form, dtype), is_coord, attrs in index["variables"]:
        if coords_only and not is_coord:
            continue
        array = group[link]
        raw = np.asarray(array[()]) if form == "numbers" else np.asarray(array.asstr()[()], object)
        values = restored(raw, form, dtype)
        is_exact = version > 1 and isinstance(values, np.ndarray)
        make = xarray_compat.variable_as_it_is if is_exact else xr.Variable
        variable = make([*map(decode, dims)], values, _attrs(attrs))
        (coords if is_coord else variables)[decode(key)] = variable
    nested = []
    for dim, names, attrs in index["levels"]:
        dim, parts = decode(dim), {name: coords.pop(name) for name in decode(names)}
        levels = pd.MultiIndex.from_arrays([x.data for x in parts.values()], names=list(parts))
        own = {name: x.attrs for name, x in parts.items()} | {dim: _attrs(attrs)}
        nested.append((xr.Coordinates.from_pandas_multiindex(levels, dim), own))
    data = xr.Dataset(variables, coords, _attrs(index["attrs"]))
    for levels, own in nested:
        data = data.assign_coords(levels)
        for name, attrs in own.items():
            data.variables[name].attrs = attrs
    for name in decode(index["indexed"]):
        data = data.drop_indexes(name) if name in data.xindexes else data.set_xindex([name])
    return data


def _indexes(data: xr.Dataset, lost: Lost) -> tuple[dict[Any, list[Any]], list[Any]]:
    """Return the levels of each MultiIndex, and the coords that are not indexed as by default."""
    levels = {}
    plain: set[Any] = set()
    for index, coords in xarray_compat.indexes_of(data):
        if type(index) is xarray_compat.PandasMultiIndex:
            levels[index.dim] = list(index.index.names)
        elif type(index) is xarray_compat.PandasIndex:
            plain.update(coords)
        else:
            lost(f"the {type(index).__name__} of {list(coords)} is saved as its labels alone")
    variables = ((key, x) for key, x in data.variables.items() if key not in levels)
    return levels, [key for key, x in variables if (x.dims == (key,)) != (key in plain)]


def _write_variable(group: Any, link: str, variable: xr.Variable, lost: Lost) -> tuple[Any, ...]:
    import h5py

    values, kind, conventions = stored(variable, lost)
    options: dict[str, Any] = {}
    if values.dtype == object:
        options = {"dtype": h5py.string_dtype()}
    elif values.size > 1:
        chunks = values.shape if values.nbytes <= _LARGEST_CHUNK else True
        options = {"chunks": chunks, "fletcher32": True}
    array = group.create_dataset(link, data=values, **options)
    if shown := native(variable.attrs) | conventions:
        array.attrs.update(shown)
    return array, kind, _exact(variable.attrs, lost)


def _about(lost: Lost, item: str) -> Lost:
    return lambda what: lost(f"{item}: {what}")


def _exact(attrs: Mapping[Any, Any], lost: Lost) -> list[Any]:
    return [
        [to_json(part, _about(lost, f"attribute {name!r}")) for part in (name, value)]
        for name, value in attrs.items()
    ]


def _attrs(pairs: list[Any]) -> dict[Any, Any]:
    return {decode(name): decode(value) for name, value in pairs}
