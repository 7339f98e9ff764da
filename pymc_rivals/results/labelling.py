"""Give arrays their dims and coords, as PyMC does."""

from __future__ import annotations

from collections.abc import Collection, Hashable, Mapping, Sequence
from itertools import zip_longest
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

SAMPLE_DIMS = ("chain", "draw")


def key_index(keys: Sequence[Hashable], name: str | None = "target") -> pd.Index:
    """Make the index by which every table labels its targets, so that any two tables join.

    Each key keeps its type, and a tuple is one label.
    """
    alike = len({type(key) for key in keys}) == 1
    return pd.Index(list(keys), dtype=None if alike else object, name=name, tupleize_cols=False)


def key_columns(
    keys: Sequence[Hashable], names: Sequence[str] | None, taken: Collection[Hashable] = ()
) -> dict[str, pd.Index]:
    """Return keys as columns with those ``names``, to which "_" is added if they are ``taken``.

    Without names the column is ``target``, or for tuples ``target_0``, ``target_1`` and so on.
    """
    if names and not names[1:]:
        parts: list[Any] = [keys]
    else:
        parts = list(zip_longest(*(key if isinstance(key, tuple) else (key,) for key in keys)))
    if not names:
        has_tuples = any(isinstance(key, tuple) for key in keys)
        names = [f"target_{i}" for i in range(len(parts))] if has_tuples else ["target"]
    columns: dict[str, pd.Index] = {}
    for name, own in zip(names, parts or [()] * len(names), strict=True):
        while name in taken or name in columns:
            name += "_"
        columns[name] = key_index(own)
    return columns


def key_text(key: Any) -> str:
    """Return a key as people write it: 27 rather than np.int64(27)."""
    if isinstance(key, tuple):
        return f"({', '.join(map(key_text, key))})"
    return str(key).removesuffix(" 00:00:00")


def label_index(labels: Any) -> pd.Index:
    """Return a model's coords as the index that its entry has for them."""
    index = _index(labels)
    return index if isinstance(index, pd.Index) else pd.Index(index)


def label_texts(labels: Any) -> list[str]:
    """Return labels as text, which is the same for a model's coords and for their index."""
    index = _index(labels)
    return list(map(key_text, pd.Index(index) if index.dtype.kind in "mM" else index))


def dims_of(name: str, ndim: int, dims: Mapping[str, Sequence[str | None]]) -> list[str]:
    given = [*dims.get(name, ()), *[None] * ndim][:ndim]
    return [dim or f"{name}_dim_{axis}" for axis, dim in enumerate(given)]


def fitting_dims(
    shapes: Mapping[str, Sequence[int]],
    dims: Mapping[str, Sequence[str | None]],
    coords: Mapping[str, Any],
) -> tuple[dict[str, list[str]], list[str]]:
    """Return each array's dims, and a sentence on each that was replaced for its wrong length."""
    sizes = {dim: len(labels) for dim, labels in coords.items()}
    found, misfits = {}, []
    for name, shape in shapes.items():
        own = found[name] = dims_of(name, len(shape), dims)
        for axis, (dim, n) in enumerate(zip(own, shape, strict=True)):
            if sizes.setdefault(dim, n) != n:
                misfits.append(f"{name!r} has length {n} along {dim!r}, not {sizes[dim]}")
            if sizes[dim] != n or dim in own[:axis]:
                own[axis] = f"{name}_dim_{axis}"
    return found, misfits


def dataset(
    arrays: Mapping[str, np.ndarray],
    dims: Mapping[str, Sequence[str | None]],
    coords: Mapping[str, Any],
    leading: Sequence[str] = (),
    attrs: Mapping[str, Any] | None = None,
) -> xr.Dataset:
    """Label arrays as a Dataset. Where a dim has the wrong length, a new one takes its place."""
    shapes = {name: values.shape[len(leading) :] for name, values in arrays.items()}
    variables = {}
    used: dict[str, int] = {}
    for name, own in fitting_dims(shapes, dims, coords)[0].items():
        values = arrays[name]
        variables[name] = xr.Variable((*leading, *own), values)
        used.update(zip((*leading, *own), values.shape, strict=True))
    plain, nested = {}, []
    for dim, n in used.items():
        index = _index(coords[dim]) if dim in coords else np.arange(n)
        if isinstance(index, pd.MultiIndex):
            nested.append(xr.Coordinates.from_pandas_multiindex(index, dim))
        elif dim not in variables:
            plain[dim] = index
    result = xr.Dataset(variables, plain, attrs)
    for levels in nested:
        result = result.assign_coords(levels)
    return result


def _index(labels: Any) -> Any:
    if isinstance(labels, pd.Index):
        return labels
    labels = list(labels)
    if not all(isinstance(label, str) for label in labels) and not all(
        isinstance(label, int | float | np.number | np.datetime64) for label in labels
    ):
        return _nested_index(labels)
    return np.array(labels)


def _nested_index(labels: Sequence[Hashable]) -> pd.Index:
    """Make an index of a dim's labels, which is a MultiIndex if they are tuples of one length."""
    lengths = {len(label) if isinstance(label, tuple) else 0 for label in labels}
    if len(lengths) == 1 and min(lengths) > 1:
        index = pd.MultiIndex.from_tuples(labels)
        if index.is_unique or len(set(labels)) < len(labels):  # it reads None, NaT and NA as NaN
            return index
    return key_index(labels, None)
