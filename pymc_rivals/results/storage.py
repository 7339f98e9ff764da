"""A `Fit` as one netCDF file. ``docs/formats.md`` describes it."""

from __future__ import annotations

import builtins
import contextlib
import json
import os
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from ..run.codec import decode, encode
from ..run.files import atomic
from . import netcdf
from .entry import own_version
from .labelling import key_index
from .record import Builder, Record

FORMAT = 1
_VERSION = "pymc_rivals_format"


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
    with atomic(path) as draft, netcdf.Writer(draft) as file:
        file.write("/", xr.Dataset(attrs=root))
        file.write("summary", xr.Dataset({k: ("target", v) for k, v in columns.items()}))
        file.write("history", xr.Dataset({k: ("look", v) for k, v in record.history.items()}))
        for target, build in sorted({**record.builders, **record.salvaged}.items()):
            file.write(f"target_{target}", xr.Dataset(attrs={"key": keys[target]}))
            for name, group in build().items():
                file.write(f"target_{target}/{name}", group)


def load(path: str | os.PathLike[str]) -> Record:
    path = Path(path).expanduser()
    path.stat()
    try:
        with netcdf.Reader(path) as file:
            version = file.read("/").attrs.get(_VERSION)
            record = _read(file) if version == FORMAT else None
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


def _read(file: netcdf.Reader) -> Record:
    root = file.read("/").attrs
    columns, history = (_arrays(file.read(name)) for name in ("summary", "history"))
    keys = tuple(decode(json.loads(text)) for text in columns.pop("key"))
    failures = {t: _revive(text) for t, text in enumerate(columns.pop("failure")) if text}
    builders: dict[int, Builder] = {}
    salvaged: dict[int, Builder] = {}
    present = set(file.children("/"))
    for target in range(len(keys)):
        name = f"target_{target}"
        if target not in failures or name in present:
            groups = {child: file.read(f"{name}/{child}") for child in file.children(name)}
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
