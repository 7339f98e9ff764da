"""Write a `Fit` as one netCDF file. ``docs/formats.md`` describes it."""

from __future__ import annotations

import json
import os
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from ..storage.codec import encode
from ..storage.files import atomic
from ..storage.sealed import seal
from . import failures, hdf5, netcdf
from .entry import own_version
from .record import Record

FORMAT = 2
VERSION = "pymc_rivals_format"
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
    errors = [failures.describe(record.failures.get(target)) for target in range(len(keys))]
    columns = {name: column.to_numpy() for name, column in record.summary.items()}
    columns |= {"key": np.array(keys, object), "failure": np.array(errors, object)}
    root = {
        VERSION: FORMAT,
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
        with atomic(path) as draft:
            with hdf5.create(draft) as (file, check):
                netcdf.label(file, root)
                write(file, "summary", xr.Dataset({k: ("target", v) for k, v in columns.items()}))
                write(
                    file, "history", xr.Dataset({k: ("look", v) for k, v in record.history.items()})
                )
                for target, build in sorted({**record.builders, **record.salvaged}.items()):
                    groups, entry = build(), file.create_group(f"target_{target}", track_order=True)
                    netcdf.label(entry, {"key": keys[target], "groups": json.dumps(list(groups))})
                    for name, group in groups.items():
                        write(entry, name, group, f"target {record.keys[target]!r}")
            seal(draft)
            if losses:  # here, so that a warning made an error leaves the old file
                warnings.warn(_loss_warning(list(losses)), stacklevel=3)
    except OSError as error:
        if error.errno is None:
            raise type(error)(f"Cannot save to {path}: {error}") from error
        raise OSError(error.errno, f"Cannot save the fit: {error.strerror}", str(path)) from error


def _loss_warning(losses: list[str]) -> str:
    more = len(losses) - _LOSSES_SHOWN
    return (
        "Not everything will come back as it is. Use numbers, strings, dates, NumPy arrays, or "
        "lists and dicts of those; or pickle the Fit.\n  "
    ) + "\n  ".join(losses[:_LOSSES_SHOWN] + [f"and {more} more"] * (more > 0))
