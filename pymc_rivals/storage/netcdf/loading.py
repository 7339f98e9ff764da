"""Open a saved fit: its tables now, and a target's groups when they are asked for."""

from __future__ import annotations

import json
import logging
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from ..codec import decode
from ..failures import revive
from . import groups
from .saving import FORMAT, VERSION
from .sealed import Sealed
from .storable import escaped

logger = logging.getLogger("pymc_rivals")


class SavedFit:
    """A file that `saving.save` wrote. Its attributes give back that function's arguments."""

    def __init__(self, path: Path) -> None:
        path.stat()  # a file that is missing is not damaged
        self._path = path
        with self._explaining_damage():
            self._content = Sealed(path)
        with self._opened() as file:
            self._format: Any = file.attrs.get(VERSION)
        self._check_format()
        with self._opened() as file:
            self.attrs = {name: file.attrs[name] for name in ("loss", "stopped_by", "settings")}
            self.summary, self.history = self._table(file["summary"]), self._table(file["history"])
            self.keys = tuple(decode(json.loads(text)) for text in self.summary.pop("key"))
            texts = self.summary.pop("failure")
            self.failures = {position: revive(text) for position, text in enumerate(texts) if text}
            self.with_draws = [
                position
                for position in range(len(self.keys))
                if position not in self.failures or f"target_{position}" in file
            ]

    def paths(self, position: int) -> list[str]:
        """Return the paths of a target's groups, without reading any."""
        with self._opened() as file:
            return list(self._links(file[f"target_{position}"]))

    def read(
        self, position: int, only: str | None = None, coords_only: bool = False
    ) -> dict[str, xr.Dataset]:
        """Return a target's groups by their paths: all of them, or ``only`` that one."""
        with self._opened() as file:
            entry = file[f"target_{position}"]
            return {
                path: groups.read(entry[link], self._format, coords_only)
                for path, link in self._links(entry).items()
                if only in (None, path)
            }

    def _links(self, entry: Any) -> dict[str, str]:
        """Return the name in the file of each of an entry's groups, by its path."""
        if self._format == 1:
            return {name: name for name in entry}
        return {path: escaped(path) for path in json.loads(entry.attrs["groups"])}

    def _table(self, group: Any) -> dict[str, np.ndarray]:
        columns = groups.read(group, self._format).variables
        return {str(name): column.to_numpy() for name, column in columns.items()}

    def _check_format(self) -> None:
        path, found = self._path, self._format
        if found is None:
            raise ValueError(f"{path} was not written by Fit.save. Try az.from_netcdf.")
        if found not in range(1, FORMAT + 1):
            raise ValueError(
                f"{path} has format {found}, which is newer than this version of pymc-rivals "
                f"reads ({FORMAT}). Upgrade pymc-rivals."
            )
        if found > 1 and self._content.checksums is None:
            logger.warning(
                "%s has lost the checksums at its end, so only its arrays are checked.", path
            )

    @contextmanager
    def _opened(self) -> Iterator[Any]:
        """Open the file for one read, so that no handle of HDF5's outlasts it."""
        import h5py

        with self._explaining_damage(), h5py.File(self._content.reader(), "r") as file:
            yield file

    @contextmanager
    def _explaining_damage(self) -> Iterator[None]:
        try:
            yield
        except (MemoryError, PermissionError):
            raise
        except Exception as error:
            raise ValueError(
                f"{self._path} is damaged, or is not a netCDF file ({error})."
            ) from error
