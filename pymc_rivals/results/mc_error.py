"""The ``mc_error`` group: each monitored variable's error, and how it was scored."""

from __future__ import annotations

import json
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from ..stats.bins import Bins
from ..stats.tally import JOINT, Scheme
from .labelling import dims_of
from .plain_groups import Group

GRID, EDGES = "__grid", "__edges"


def error_arrays(
    errors: Mapping[str, np.ndarray], shapes: Mapping[str, tuple[int, ...]], scheme: Scheme
) -> dict[str, np.ndarray]:
    """Give errors their variables' shapes. Variables scored jointly all hold the joint error."""
    if scheme.joint:
        joint = errors[JOINT][0]
        return {n: np.full(() if n in scheme.varying else s, joint) for n, s in shapes.items()}
    return {name: np.reshape(errors.get(name, ()), shape) for name, shape in shapes.items()}


def write(
    errors: Mapping[str, np.ndarray],
    scheme: Scheme,
    thin: int,
    dims: Mapping[str, Any],
    coords: Mapping[str, Any],
) -> Group:
    """Make the group from `error_arrays`. Every ``thin``-th stored draw was scored."""
    arrays, dims = dict(errors), dict(dims)
    for name, bins in scheme.bins.items():
        if bins.grid is not None:
            shape = errors[name].shape
            arrays[name + GRID] = bins.grid.reshape(*shape, 3).copy()
            dims[name + GRID] = [*dims_of(name, len(shape), dims), "grid__"]
        elif bins.edges is not None:
            arrays[name + EDGES] = bins.edges.copy()
    attrs = {
        "thin": thin,
        "joint": int(scheme.joint),
        "independent": int(not scheme.markov),
        "autocorrelation": int(scheme.corrected),
        "variables": json.dumps(
            {
                "monitored": scheme.monitored,
                "binned": list(scheme.bins),
                "varying": scheme.varying,
                "moving": scheme.moving,
            }
        ),
    }
    return Group(arrays, dims, {**coords, "grid__": ["start", "width", "count"]}, (), attrs)


def read(group: xr.Dataset, posterior: xr.Dataset) -> tuple[Scheme, int]:
    """Return the scheme and the thinning. Bins follow any selection made of the posterior."""
    variables, bins = json.loads(group.attrs["variables"]), {}
    for name in variables["binned"]:
        if name + GRID in group:
            bins[name] = Bins(grid=_aligned(group[name + GRID], posterior.get(name)))
        else:
            edges = group.get(name + EDGES)
            bins[name] = Bins(edges=None if edges is None else edges.to_numpy())
    scheme = Scheme(
        bins,
        tuple(variables["monitored"]),
        joint=bool(group.attrs["joint"]),
        varying=tuple(variables["varying"]),
        markov=not group.attrs["independent"],
        corrected=bool(group.attrs["autocorrelation"]),
        moving=tuple(map(tuple, variables["moving"])),
    )
    return scheme, int(group.attrs["thin"])


def _aligned(grid: xr.DataArray, draws: xr.DataArray | None) -> np.ndarray:
    if draws is not None:
        for dim in grid.dims[:-1]:
            if dim in draws.coords and not grid[dim].variable.equals(draws[dim].variable):
                grid = grid.sel({dim: draws[dim].to_numpy()})
        grid = grid.transpose(*(dim for dim in draws.dims if dim in grid.dims), ...)
    return np.ascontiguousarray(grid.to_numpy().reshape(-1, 3), float)
