"""A `Fit` as one netCDF file. ``docs/formats.md`` describes it."""

from __future__ import annotations

import builtins
import contextlib
import json
import os
import warnings
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ..storage.codec import decode, encode
from ..storage.files import atomic
from . import hdf5, netcdf
from .entry import own_version
from .groups import Builder
from .labelling import key_index
from .record import Record
from .storable import escaped

FORMAT = 2
_VERSION = "pymc_rivals_format"
_LOSSES_SHOWN = 5


def save(record: Record, path: str | os.PathLike[str]) -> None:
    path = Path(path).expanduser()
    if not path.parent.is_dir():
        raise FileNotFoundError(f"Cannot save to {path}: there is no folder {path.parent}.")
    try:
        keys = [json.dumps(encode(key)) for key in record.keys]
    except TypeError as error:
        raise TypeError(
            f"Cannot save the keys. {error}: use strings, numbers, dates or tuples."
        ) from None
    failures = [_describe(record.failures.get(target)) for target in range(len(keys))]
    columns = {name: column.to_numpy() for name, column in record.summary.items()}
    columns |= {"key": np.array(keys, object), "failure": np.array(failures, object)}
    root = {
        _VERSION: FORMAT,
        "pymc_rivals_version": own_version(),
        "loss": record.loss,
        "stopped_by": record.stopped_by or "",
        "settings": json.dumps(dict(record.settings)),
    }
    losses: dict[str, None] = {}

    def write(parent: Any, name: str, data: xr.Dataset, owner: str = "the fit") -> None:
        where = f"{owner}, group {name!r}"
        try:
            netcdf.write(parent, name, data, lambda what: losses.setdefault(f"{where}, {what}"))
        except TypeError as error:
            raise TypeError(f"Cannot save {where}: {error}.") from error
        check()

    try:
        with atomic(path) as draft, hdf5.create(draft) as (file, check):
            netcdf.label(file, root)
            write(file, "summary", xr.Dataset({k: ("target", v) for k, v in columns.items()}))
            write(file, "history", xr.Dataset({k: ("look", v) for k, v in record.history.items()}))
            for target, build in sorted({**record.builders, **record.salvaged}.items()):
                groups, entry = build(), file.create_group(f"target_{target}", track_order=True)
                netcdf.label(entry, {"key": keys[target], "groups": json.dumps(list(groups))})
                for name, group in groups.items():
                    write(entry, name, group, f"target {record.keys[target]!r}")
            if losses:  # here, so that a warning made an error leaves the old file
                warnings.warn(_loss_warning(list(losses)), stacklevel=3)
    except OSError as error:
        if error.errno is None:
            raise OSError(f"Cannot save to {path}: {error}") from error
        raise OSError(error.errno, f"Cannot save the fit: {error.strerror}", str(path)) from error


def _loss_warning(losses: list[str]) -> str:
    more = len(losses) - _LOSSES_SHOWN
    return (
        "Not everything will come back as it is. Use numbers, strings, dates, NumPy arrays, or "
        "lists and dicts of those; or pickle the Fit.\n  "
    ) + "\n  ".join(losses[:_LOSSES_SHOWN] + [f"and {more} more"] * (more > 0))


def load(path: str | os.PathLike[str]) -> Record:
    import h5py

    path = Path(path).expanduser()
    path.stat()
    try:
        with h5py.File(path, "r") as file:
            version = file.attrs.get(_VERSION)
            record = _read(file, version) if version in range(1, FORMAT + 1) else None
    except (OSError, KeyError, ValueError, TypeError, RuntimeError) as error:
        raise ValueError(f"{path} is damaged, or is not a netCDF file ({error}).") from error
    if version is None:
        raise ValueError(f"{path} was not written by Fit.save. Try az.from_netcdf.")
    if record is None:
        raise ValueError(
            f"{path} has format {version}, which is newer than this version of pymc-rivals reads "
            f"({FORMAT}). Upgrade pymc-rivals."
        )
    return record


def _read(file: Any, version: int) -> Record:
    root = file.attrs
    columns, history = (_arrays(netcdf.read(file[n], version)) for n in ("summary", "history"))
    keys = tuple(decode(json.loads(text)) for text in columns.pop("key"))
    failures = {t: _revive(text) for t, text in enumerate(columns.pop("failure")) if text}
    builders: dict[int, Builder] = {}
    salvaged: dict[int, Builder] = {}
    for target in range(len(keys)):
        name = f"target_{target}"
        if target not in failures or name in file:
            groups = _groups(file[name], version)
            (salvaged if target in failures else builders)[target] = partial(dict, groups)
    return Record(
        keys,
        builders,
        salvaged,
        failures,
        pd.DataFrame({k: v.tolist() for k, v in columns.items()}, index=key_index(keys)),
        history,
        float(root["loss"]),
        root["stopped_by"] or None,
        json.loads(root["settings"]),
    )


def _groups(entry: Any, version: int) -> dict[str, xr.Dataset]:
    if version == 1:
        return {name: netcdf.read(group, version) for name, group in entry.items()}
    paths = json.loads(entry.attrs["groups"])
    return {path: netcdf.read(entry[escaped(path)], version) for path in paths}


def _arrays(group: xr.Dataset) -> dict[str, np.ndarray]:
    return {str(name): variable.to_numpy() for name, variable in group.variables.items()}


def _describe(error: Exception | None) -> str:
    return "" if error is None else json.dumps([type(error).__name__, str(error)])


def _revive(text: str) -> Exception:
    """A built-in exception keeps its class. Any other becomes a RuntimeError that names it."""
    name, message = json.loads(text)
    cls = vars(builtins).get(name)
    if isinstance(cls, type) and issubclass(cls, Exception):
        with contextlib.suppress(TypeError):
            return cls(message)
    return RuntimeError(f"{name}: {message}")
