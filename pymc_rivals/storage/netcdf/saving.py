"""Write a fit as one netCDF file. ``docs/formats.md`` describes it."""

from __future__ import annotations

import json
import warnings
from collections.abc import Hashable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from ..codec import encode
from ..failures import describe
from ..files import atomic
from . import groups, hdf5
from .sealed import seal

FORMAT = 4
VERSION = "pymc_rivals_format"
_LOSSES_SHOWN = 5


def save(
    path: Path,
    keys: Sequence[Hashable],
    failures: Mapping[Hashable, Exception],
    entries: Iterable[tuple[int, Mapping[str, xr.Dataset]]],
    summary: Mapping[str, np.ndarray],
    history: Mapping[str, np.ndarray],
    attrs: Mapping[str, Any],
) -> None:
    """Write the whole file, or leave the old one as it is.

    ``entries`` gives the position and the groups of one target at a time. ``summary`` and
    ``history`` are tables by column, and ``attrs`` are the attributes of the file's root.
    """
    if not path.parent.is_dir():
        raise FileNotFoundError(f"Cannot save to {path}: there is no folder {path.parent}.")
    try:
        texts = [json.dumps(encode(key)) for key in keys]
    except TypeError as error:
        raise TypeError(
            f"Cannot save the keys. {error}: use strings, numbers, dates or tuples."
        ) from None
    errors = [describe(failures.get(key)) for key in keys]
    columns = {**summary, "key": np.array(texts, object), "failure": np.array(errors, object)}
    losses: dict[str, None] = {}

    def write(parent: Any, name: str, data: xr.Dataset, owner: str = "the fit") -> None:
        where = f"{owner}, group {name!r}"
        try:
            groups.write(parent, name, data, lambda what: losses.setdefault(f"{where}, {what}"))
        except TypeError as error:
            raise TypeError(f"Cannot save {where}: {error}.") from error
        check()

    try:
        with atomic(path) as draft:
            with hdf5.create(draft) as (file, check):
                file.attrs.update({VERSION: FORMAT, **attrs})
                write(file, "summary", xr.Dataset({k: ("target", v) for k, v in columns.items()}))
                write(file, "history", xr.Dataset({k: ("look", v) for k, v in history.items()}))
                for position, own in entries:
                    entry = file.create_group(f"target_{position}", track_order=True)
                    entry.attrs.update({"key": texts[position], "groups": json.dumps(list(own))})
                    for name, data in own.items():
                        write(entry, name, data, f"target {keys[position]!r}")
            seal(draft)
            if losses:  # here, so that a warning made an error leaves the old file
                warnings.warn(_loss_warning(list(losses)), stacklevel=4)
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
