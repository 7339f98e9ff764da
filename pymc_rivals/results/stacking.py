"""Many targets' posteriors as one."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Sequence

import numpy as np
import pandas as pd
import xarray as xr

from .labelling import key_index, key_text


def stack(
    entries: Iterable[tuple[Hashable, xr.Dataset]], var_names: str | Sequence[str] | None
) -> xr.Dataset:
    """Join posteriors along a dim ``target``, holding only the variables that are asked for."""
    names: list[Hashable] | None = None
    if var_names is not None:
        names = [var_names] if isinstance(var_names, str) else list(var_names)
    posteriors, seen = {}, dict[Hashable, None]()
    for key, whole in entries:
        seen.update(dict.fromkeys(whole.data_vars))
        others = [name for name in whole.data_vars if names is not None and name not in names]
        posteriors[key] = whole.drop_vars(others).copy(deep=True) if others else whole
    if not posteriors:
        raise ValueError("No target has any draws to stack.")
    known = list(seen)
    if names is None:
        names = [name for name in known if all(name in p for p in posteriors.values())]
    if not names or not set(names) <= set(known):
        problem = (
            f"No target has {set(names) - set(known)}" if names else "The targets share no variable"
        )
        raise ValueError(f"{problem}. Choose var_names from {known}.")
    length = min(p.sizes["draw"] for p in posteriors.values())
    thinned = [
        p[[name for name in names if name in p]]
        .isel(draw=np.arange(length) * p.sizes["draw"] // length, missing_dims="ignore")
        .assign_coords(draw=np.arange(length))
        for p in posteriors.values()
    ]
    stacked = xr.concat(thinned, "target", join="outer", data_vars="all", combine_attrs="drop")
    return stacked.assign_coords(target=_labels(list(posteriors))).transpose(
        "chain", "draw", "target", ...
    )


def _labels(keys: list[Hashable]) -> pd.Index:
    """Make labels of one plain type, as ArviZ's plots need. Tuples and mixtures become text."""
    index = key_index(keys)
    if index.dtype != object or all(isinstance(key, str) for key in keys):
        return index
    text = [key_text(key) for key in keys]
    return pd.Index(text if len(set(text)) == len(text) else list(map(repr, keys)), name="target")
