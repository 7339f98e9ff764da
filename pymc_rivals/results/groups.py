"""An entry's groups as plain arrays, since xarray takes longer than most work on them."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import product
from typing import Any

import numpy as np
import xarray as xr

from ..storage.blobs import Scratch
from .labelling import SAMPLE_DIMS, dataset, fitting_dims, label_texts

Builder = Callable[[], dict[str, xr.Dataset]]
"""Makes an entry's groups, by path. What the entry holds itself, if anything, is under "/"."""


@dataclass(frozen=True)
class Group:
    arrays: Mapping[str, np.ndarray]
    dims: Mapping[str, Sequence[str | None]]
    """Each array's, after the leading ones."""
    coords: Mapping[str, Any]
    leading: Sequence[str] = SAMPLE_DIMS
    attrs: Mapping[str, Any] = field(default_factory=dict)

    @classmethod
    def of(cls, data: xr.Dataset, leading: Sequence[str]) -> Group:
        """The variables that have the ``leading`` dims."""
        found = {
            str(name): data.variables[name].transpose(*leading, ...)
            for name in data.data_vars
            if set(leading) <= set(data.variables[name].dims)
        }
        return cls(
            {name: x.to_numpy() for name, x in found.items()},
            {name: list(map(str, x.dims[len(leading) :])) for name, x in found.items()},
            {str(dim): data.indexes[dim] for dim in data.dims if dim in data.indexes},
            leading,
            data.attrs,
        )

    def dataset(self) -> xr.Dataset:
        return dataset(self.arrays, self.dims, self.coords, self.leading, dict(self.attrs))

    def fitting_dims(self) -> tuple[dict[str, list[str]], list[str]]:
        shapes = {name: x.shape[len(self.leading) :] for name, x in self.arrays.items()}
        return fitting_dims(shapes, self.dims, self.coords)

    def labels(self) -> dict[str, list[str]]:
        """What ArviZ calls each element of each array, such as ``beta[price]``."""
        found = {}
        for name, dims in self.fitting_dims()[0].items():
            lengths = zip(dims, self.arrays[name].shape[len(self.leading) :], strict=True)
            axes = [label_texts(self.coords.get(dim, range(n))) for dim, n in lengths]
            found[name] = [f"{name}[{', '.join(at)}]" for at in product(*axes)] if dims else [name]
        return found


class Entry(ABC):
    """A `Builder` that can give one group without building any."""

    @abstractmethod
    def __call__(self) -> dict[str, xr.Dataset]: ...

    @abstractmethod
    def group(self, name: str) -> Group | None:
        """Its arrays are for reading only."""


def group_of(build: Builder, name: str) -> Group | None:
    if isinstance(build, Entry):
        return build.group(name)
    return group_in(build(), name)


def group_in(groups: Mapping[str, xr.Dataset], name: str) -> Group | None:
    if (data := groups.get(name)) is None:
        return None
    return Group.of(data, SAMPLE_DIMS if set(SAMPLE_DIMS) <= set(data.dims) else ())


class Spilled:
    """A group whose arrays are on disk."""

    def __init__(self, group: Group, scratch: Scratch) -> None:
        self._bare, self._arrays = replace(group, arrays={}), scratch.put(dict(group.arrays))

    def read(self) -> Group:
        return replace(self._bare, arrays=self._arrays.read())


class Amended(Entry):
    """Another entry, with some groups added or replaced, and those that are None taken away."""

    def __init__(self, base: Builder, changes: Mapping[str, Group | Spilled | None]) -> None:
        if isinstance(base, Amended):  # so that what is replaced can be let go
            changes = {**base.changes, **changes}
            base = base.base
        elif not isinstance(base, Entry):  # the user may go on changing these
            base = _copies(base()).copy
        self.base: Builder = base
        self.changes: Mapping[str, Group | Spilled | None] = changes

    def __call__(self) -> dict[str, xr.Dataset]:
        kept = {name: data for name, data in self.base().items() if name not in self.changes}
        added = {name: self.group(name) for name in self.changes}
        return _copies(kept) | {name: new.dataset() for name, new in added.items() if new}

    def group(self, name: str) -> Group | None:
        new = self.changes[name] if name in self.changes else group_of(self.base, name)
        return new.read() if isinstance(new, Spilled) else new


def _copies(groups: Mapping[str, xr.Dataset]) -> dict[str, xr.Dataset]:
    """They share their arrays, and nothing else."""
    return {name: data.copy() for name, data in groups.items()}
