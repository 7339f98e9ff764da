"""The internal names of xarray and of the netCDF library that saving a fit needs."""

from typing import Any

import numpy as np
import xarray as xr
from xarray.indexes import PandasIndex, PandasMultiIndex

__all__ = ["PandasIndex", "PandasMultiIndex"]

BARE_DIMENSION = "This is a netCDF dimension but not a netCDF variable."
"""How netCDF names the scale of a dimension that has no labels."""
NOT_A_DIMENSION = "_nc4_non_coord_"
"""The prefix that netCDF gives a variable which shares a dimension's name without being it."""


def variable_as_it_is(dims: list[Any], values: np.ndarray, attrs: dict[Any, Any]) -> xr.Variable:
    """Wrap an array without letting xarray guess what an array of objects stands for."""
    return xr.Variable(dims, values, attrs, fastpath=True)


def indexes_of(data: xr.Dataset) -> list[tuple[Any, Any]]:
    """Return each index of a Dataset with its coordinates."""
    return data.xindexes.group_by_index()
