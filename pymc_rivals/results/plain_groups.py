"""An entry's groups as plain arrays, since xarray takes longer than most work on them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from itertools import product
from typing import Any

import numpy as np
import xarray as xr

from .labelling import SAMPLE_DIMS, dataset, fitting_dims, label_texts


@dataclass(frozen=True)
class Group:
    """One group of an entry, such as its posterior."""

    arrays: Mapping[str, np.ndarray]
    dims: Mapping[str, Sequence[str | None]]
    """The dims of each array, after the ``leading`` ones."""
    coords: Mapping[str, Any]
    leading: Sequence[str] = SAMPLE_DIMS
    attrs: Mapping[str, Any] = field(default_factory=dict)

    @classmethod
    def of(cls, data: xr.Dataset) -> Group:
        """Take a Dataset's arrays. If it has draws, take only the arrays that are draws."""
        leading = SAMPLE_DIMS if set(SAMPLE_DIMS) <= set(data.dims) else ()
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
        """Return what ArviZ calls each element of each array, such as ``beta[price]``."""
        found = {}
        for name, dims in self.fitting_dims()[0].items():
            lengths = zip(dims, self.arrays[name].shape[len(self.leading) :], strict=True)
            axes = [label_texts(self.coords.get(dim, range(n))) for dim, n in lengths]
            found[name] = [f"{name}[{', '.join(at)}]" for at in product(*axes)] if dims else [name]
        return found
