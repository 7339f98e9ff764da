"""Write and read the groups of one open netCDF file, with any labels that a model can have."""

from __future__ import annotations

import json
from pathlib import Path
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr
from xarray.backends import H5NetCDFStore

from ..run.codec import decode, encode
from .labelling import multi_coords

_LABELS, _LEVELS, _NAMES = "pymc_rivals_labels", "pymc_rivals_levels", "pymc_rivals_names"


class _File:
    mode: str

    def __init__(self, path: Path) -> None:
        import h5netcdf

        self._file = h5netcdf.File(path, self.mode, decode_vlen_strings=True)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self._file.close()

    def _store(self, group: str) -> H5NetCDFStore:
        return H5NetCDFStore(self._file, group=group, mode="a" if self.mode == "w" else "r")


class Writer(_File):
    mode = "w"

    def write(self, group: str, data: xr.Dataset) -> None:
        data = _storable(data)
        # Checksums let a damaged file be told from a sound one.
        encoding = {
            name: {"fletcher32": True}
            for name, x in data.data_vars.items()
            if x.dtype.kind in "biuf" and x.size > 1
        }
        data.dump_to_store(self._store(group), encoding=encoding)


class Reader(_File):
    mode = "r"

    def children(self, group: str) -> list[str]:
        return list((self._file if group == "/" else self._file[group]).groups)

    def read(self, group: str) -> xr.Dataset:
        data = xr.open_dataset(self._store(group), engine="store").load()
        data.set_close(None)
        return _restored(data.drop_encoding())


def _storable(data: xr.Dataset) -> xr.Dataset:
    """Turn what netCDF cannot hold into text: MultiIndexes, labels of other types, slashes."""
    data = data.drop_encoding()
    attrs = {name: _attribute(value) for name, value in data.attrs.items()}
    levels = {
        str(dim): list(index.names)
        for dim, index in data.indexes.items()
        if isinstance(index, pd.MultiIndex) and dim in data.dims
    }
    if levels:
        data, attrs[_LEVELS] = data.reset_index(list(levels)), json.dumps(levels)
    for name, variable in list(data.variables.items()):
        kind = variable.dtype.kind if isinstance(variable.dtype, np.dtype) else "O"
        if variable.ndim == 1 and kind == "O":
            labels = variable.to_index().tolist() if name in data.coords else list(variable.values)
            plain = all(type(x) is str and "\0" not in x for x in labels)
            text = np.array(labels if plain else [json.dumps(_label(x)) for x in labels], object)
            new = {name: xr.Variable(variable.dims, text, {} if plain else {_LABELS: "json"})}
            data = data.assign_coords(new) if name in data.coords else data.assign(new)
    names = {str(n): _escaped(str(n)) for n in {*data.variables, *data.dims} if "/" in str(n)}
    if names:
        data, attrs[_NAMES] = data.rename(names), json.dumps(names)
    data.attrs = attrs
    return data


def _restored(data: xr.Dataset) -> xr.Dataset:
    if names := json.loads(data.attrs.pop(_NAMES, "{}")):
        data = data.rename({escaped: name for name, escaped in names.items()})
    for name, variable in list(data.variables.items()):
        if variable.attrs.get(_LABELS):
            labels = pd.Index([decode(json.loads(x)) for x in variable.values], tupleize_cols=False)
            new = {name: (variable.dims, labels)}
            data = data.assign_coords(new) if name in data.coords else data.assign(new)
    for dim, levels in json.loads(data.attrs.pop(_LEVELS, "{}")).items():
        index = pd.MultiIndex.from_arrays([data[name].values for name in levels], names=levels)
        data = data.drop_vars(levels).assign_coords(multi_coords(index, dim))
    return data


def _label(value: Any) -> Any:
    try:
        return encode(value)
    except TypeError:
        return str(value)


def _attribute(value: Any) -> Any:
    if isinstance(value, bool | np.bool_):
        return int(value)
    return (
        value
        if isinstance(value, str | int | float | list | np.ndarray | np.number)
        else str(value)
    )


def _escaped(name: str) -> str:
    return name.replace("%", "%25").replace("/", "%2F")
