"""Open a saved fit: its summary now, and an entry when it is asked for."""

from __future__ import annotations

import json
import logging
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ..storage.codec import decode
from ..storage.sealed import Sealed
from . import failures, netcdf
from .groups import Entry, Group, group_in
from .labelling import key_index
from .record import Record
from .saving import FORMAT, VERSION
from .storable import escaped

logger = logging.getLogger("pymc_rivals")


def load(path: Path) -> Record:
    path.stat()
    saved = _SavedFit(path)
    if saved.version is None:
        raise ValueError(f"{path} was not written by Fit.save. Try az.from_netcdf.")
    if saved.version not in range(1, FORMAT + 1):
        raise ValueError(
            f"{path} has format {saved.version}, which is newer than this version of pymc-rivals "
            f"reads ({FORMAT}). Upgrade pymc-rivals."
        )
    if saved.version > 1 and saved.content.checksums is None:
        logger.warning(
            "%s has lost the checksums at its end, so only its arrays are checked.", path
        )
    with saved.opened() as file:
        return _record(saved, file)


class _SavedFit:
    def __init__(self, path: Path) -> None:
        self.path = path
        with self._explaining_damage():
            self.content = Sealed(path)
        with self.opened() as file:
            self.version: Any = file.attrs.get(VERSION)

    @contextmanager
    def opened(self) -> Iterator[Any]:
        """For one read, so that nothing of HDF5's outlasts it."""
        import h5py

        with self._explaining_damage(), h5py.File(self.content.reader(), "r") as file:
            yield file

    @contextmanager
    def _explaining_damage(self) -> Iterator[None]:
        try:
            yield
        except (MemoryError, PermissionError):
            raise
        except Exception as error:
            raise ValueError(
                f"{self.path} is damaged, or is not a netCDF file ({error})."
            ) from error


class _SavedEntry(Entry):
    def __init__(self, saved: _SavedFit, name: str) -> None:
        self._saved, self._name = saved, name

    def __call__(self) -> dict[str, xr.Dataset]:
        return self._read(None)

    def group(self, name: str) -> Group | None:
        return group_in(self._read(name), name)

    def _read(self, only: str | None) -> dict[str, xr.Dataset]:
        version = self._saved.version
        with self._saved.opened() as file:
            entry = file[self._name]
            if version == 1:
                links = {name: name for name in entry}
            else:
                links = {path: escaped(path) for path in json.loads(entry.attrs["groups"])}
            wanted = (path for path in links if only in (None, path))
            return {path: netcdf.read(entry[links[path]], version) for path in wanted}


def _record(saved: _SavedFit, file: Any) -> Record:
    root = file.attrs
    columns, history = (
        _arrays(netcdf.read(file[n], saved.version)) for n in ("summary", "history")
    )
    keys = tuple(decode(json.loads(text)) for text in columns.pop("key"))
    errors = {t: failures.revive(text) for t, text in enumerate(columns.pop("failure")) if text}
    return Record(
        keys,
        {t: _SavedEntry(saved, f"target_{t}") for t in range(len(keys)) if t not in errors},
        {t: _SavedEntry(saved, f"target_{t}") for t in errors if f"target_{t}" in file},
        errors,
        pd.DataFrame({k: v.tolist() for k, v in columns.items()}, index=key_index(keys)),
        history,
        float(root["loss"]),
        root["stopped_by"] or None,
        json.loads(root["settings"]),
        on_disk=True,
    )


def _arrays(group: xr.Dataset) -> dict[str, np.ndarray]:
    return {str(name): variable.to_numpy() for name, variable in group.variables.items()}
