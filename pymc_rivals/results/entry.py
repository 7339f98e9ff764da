"""Where the entries of a `Fit` come from. An entry is built only when it is asked for."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np
import pandas as pd
import xarray as xr

from ..samplers.protocol import POSTERIOR
from ..storage.blobs import Scratch
from ..storage.netcdf.loading import SavedFit
from .plain_groups import Group

Datasets = dict[str, xr.Dataset]
"""An entry's groups by their paths. What the entry holds itself, if anything, is under "/"."""


class Entry(ABC):
    """The source of one target's InferenceData."""

    @abstractmethod
    def datasets(self) -> Datasets:
        """Return all groups. They belong to the caller, and share no array with anything else."""

    @abstractmethod
    def group(self, name: str) -> Group | None:
        """Return one group, if possible without building the rest. Do not write to its arrays."""

    def dataset(self, name: str) -> xr.Dataset | None:
        """Return one group as `group` does, but as a Dataset with all of its coords."""
        return None if (group := self.group(name)) is None else group.dataset()

    @abstractmethod
    def has(self, name: str) -> bool:
        """Return whether the entry has that group, without reading any draws."""

    @abstractmethod
    def draw_labels(self) -> pd.Index | None:
        """Return the posterior's labels along ``draw``, if it has any, without reading draws."""

    def observations(self, name: str) -> Group | None:
        """Return a group that has a variable's observations, with NaN in any gaps."""
        data = self.group("observed_data")
        return data if data and name in data.arrays else self.with_gaps(name)

    def with_gaps(self, name: str) -> Group | None:
        """Return a variable's observations with NaN in its gaps, or None if that cannot be told.

        PyMC keeps the observed values without their places. In the posterior they are those that
        never change.
        """
        data = self.group("observed_data")
        if not data or (values := data.arrays.get(f"{name}_observed")) is None:
            return None
        if not (posterior := self.group(POSTERIOR)) or name not in posterior.arrays:
            return None
        draws = posterior.arrays[name]
        is_fixed = (draws == draws[0, 0]).all(axis=(0, 1))
        if is_fixed.sum() != values.size:
            return None
        whole = {name: np.where(is_fixed, draws[0, 0], np.nan)}
        return Group(whole, posterior.dims, posterior.coords, ())

    def frozen(self) -> Entry:
        """Return an entry with the present content of this one, which nobody can change."""
        return self


class _OfDatasets(Entry):
    """An entry whose groups are Datasets to begin with, so that it overrides `dataset`."""

    def group(self, name: str) -> Group | None:
        return None if (data := self.dataset(name)) is None else Group.of(data)


class BuiltEntry(_OfDatasets):
    """An entry whose Datasets are in memory already."""

    def __init__(self, read: Callable[[], Datasets]) -> None:
        self._read = read

    def datasets(self) -> Datasets:
        return {name: _copy(data) for name, data in self._read().items()}

    def dataset(self, name: str) -> xr.Dataset | None:
        return self._read().get(name)

    def has(self, name: str) -> bool:
        return name in self._read()

    def draw_labels(self) -> pd.Index | None:
        return _draw_labels(self.dataset(POSTERIOR))


class SavedEntry(_OfDatasets):
    """An entry in a netCDF file."""

    def __init__(self, file: SavedFit, position: int) -> None:
        self._file, self._position = file, position

    def datasets(self) -> Datasets:
        return self._file.read(self._position)

    def dataset(self, name: str) -> xr.Dataset | None:
        return self._file.read(self._position, only=name).get(name)

    def has(self, name: str) -> bool:
        return name in self._file.paths(self._position)

    def draw_labels(self) -> pd.Index | None:
        labels = _draw_labels(self._file.read(self._position, POSTERIOR, True).get(POSTERIOR))
        # If the user has dropped that coord, only the draws themselves tell how many there are.
        return _draw_labels(self.dataset(POSTERIOR)) if labels is None else labels


class SpilledGroup:
    """A group whose arrays are in a temporary file."""

    def __init__(self, group: Group, scratch: Scratch) -> None:
        self._bare, self._arrays = replace(group, arrays={}), scratch.put(dict(group.arrays))

    def read(self) -> Group:
        return replace(self._bare, arrays=self._arrays.read())


Changes = Mapping[str, Group | SpilledGroup | Entry | None]
"""Groups to add or replace, by name. An entry gives its group of that name. None takes one away."""


class AmendedEntry(Entry):
    """Another entry with some changes, such as predictions."""

    def __init__(self, base: Entry, changes: Changes) -> None:
        base = base.frozen()
        if isinstance(base, AmendedEntry):  # so that what is replaced can be let go
            changes = {**base.changes, **changes}
            base = base.base
        self.base: Entry = base
        self.changes: Changes = changes

    def datasets(self) -> Datasets:
        kept = {name: x for name, x in self.base.datasets().items() if name not in self.changes}
        added = {name: self.dataset(name) for name in self.changes}
        return kept | {name: _copy(new) for name, new in added.items() if new is not None}

    def group(self, name: str) -> Group | None:
        if isinstance(new := self.changes.get(name, self.base), Entry):
            return new.group(name)
        return new.read() if isinstance(new, SpilledGroup) else new

    def dataset(self, name: str) -> xr.Dataset | None:
        new = self.changes.get(name, self.base)
        return new.dataset(name) if isinstance(new, Entry) else super().dataset(name)

    def has(self, name: str) -> bool:
        new = self.changes.get(name, self.base)
        return new.has(name) if isinstance(new, Entry) else new is not None

    def draw_labels(self) -> pd.Index | None:
        return self.base.draw_labels()


def _draw_labels(posterior: xr.Dataset | None) -> pd.Index | None:
    return (
        posterior.get_index("draw") if posterior is not None and "draw" in posterior.dims else None
    )


def _copy(data: xr.Dataset) -> xr.Dataset:
    try:
        return data.copy(deep=True)
    except TypeError:  # the user has added an object that cannot be copied, such as an open file
        return data.copy(data={name: x.data.copy() for name, x in data.data_vars.items()})
