"""One group of many targets as one Dataset."""

from __future__ import annotations

from collections.abc import Collection, Hashable, Iterator, Mapping, Sequence
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ..util.words import names_in
from .entry import Entry
from .estimates import no_such_group
from .labelling import SAMPLE_DIMS, key_columns, key_index, key_text
from .record import Record
from .spacing import evenly_spaced
from .troubles import Trouble, in_words, some_keys


def stack(record: Record, var_names: Any, group: str, draws: Any) -> tuple[xr.Dataset, str]:
    """Join the targets' ``group`` along a dim ``target``. Also return a warning on any left out."""
    is_count = isinstance(draws, Integral) and not isinstance(draws, bool) and int(draws) > 0
    if draws is not None and not is_count:
        raise ValueError(f"draws must be an integer of at least 1, or None, not {draws!r}.")
    if not record.entries:
        raise ValueError("No target has any draws to stack.")
    parts = _read(record, group, names_in("var_names", var_names))
    _check_chains_and_names(parts)
    _check_dims(parts)
    _check_labels(parts)
    lengths = [part.sizes["draw"] for part in parts.values() if "draw" in part.sizes]
    length = draws or min(lengths, default=0)
    stacked = xr.concat(
        [_of_length(part, length) for part in _with_all_dims(parts.values())],
        "target",
        join="outer",
        data_vars="all",
        combine_attrs="drop",
    )
    stacked = stacked.transpose(*SAMPLE_DIMS, "target", ..., missing_dims="ignore")
    stacked = _with_keys(stacked, list(parts), record.key_names)
    lacking = [key for key in record.entries if key not in parts]
    remedy = "A total over the targets does not include them."
    troubles = [
        Trouble(list(record.failures), "failed, and so are not in the stack", remedy),
        Trouble(lacking, f"have no {group} group, and so are not in the stack", remedy),
    ]
    return stacked, in_words(troubles, len(record.keys))


def _read(record: Record, group: str, names: list[str] | None) -> dict[Hashable, xr.Dataset]:
    """Return each target's group, holding only the variables that are to be stacked."""
    parts, known = {}, dict[Hashable, None]()
    for key, entry in record.entries.items():
        if (whole := entry.dataset(group)) is not None:
            if group == "observed_data":
                whole = _with_gaps_in_place(key, entry, whole, names)
            known.update(dict.fromkeys(whole.data_vars))
            others = [name for name in whole.data_vars if names is not None and name not in names]
            parts[key] = whole.drop_vars(others).copy(deep=True) if others else whole
    if not parts:
        raise no_such_group(group)
    chosen: Sequence[Hashable] = names or [
        name for name in known if all(name in part for part in parts.values())
    ]
    if not chosen or (unknown := set(chosen) - set(known)):
        problem = f"No target has {unknown}" if chosen else "The targets share no variable"
        raise ValueError(f"{problem}. Choose var_names from {list(known)}.")
    return {key: _only(part, [n for n in chosen if n in part]) for key, part in parts.items()}


def _with_gaps_in_place(
    key: Hashable, entry: Entry, observed: xr.Dataset, names: list[str] | None
) -> xr.Dataset:
    """Add each variable that had gaps, of which PyMC keeps only the part ``y_observed``."""
    for name in [str(part).removesuffix("_observed") for part in observed.data_vars]:
        if name in observed:
            continue
        if (whole := entry.with_gaps(name)) is not None:
            observed = observed.assign(whole.dataset())
        elif name in (names or ()):
            raise ValueError(
                f"Target {key!r} has only '{name}_observed', and its posterior does not tell where "
                f"the gaps in {name!r} are. Stack the other targets with fit.select(keys)."
            )
    return observed


def _with_all_dims(parts: Collection[xr.Dataset]) -> Iterator[xr.Dataset]:
    """Lend each part the labels of the dims that it lacks, without which xarray may not join."""
    labels = {dim: part[dim].coords for part in parts for dim in part.dims if dim in part.indexes}
    for part in parts:
        for dim in labels.keys() - part.dims:
            part = part.assign_coords(labels[dim])
        yield part


def _only(part: xr.Dataset, names: list[Any]) -> xr.Dataset:
    """Pick some variables. Keep the chains and draws even if that is none of them."""
    return part[[*names, *(dim for dim in SAMPLE_DIMS if dim in part.coords)]]


def _check_chains_and_names(parts: Mapping[Hashable, xr.Dataset]) -> None:
    by_chains: dict[int, list[Hashable]] = {}
    for key, part in parts.items():
        if "target" in part.dims or "target" in part.variables:
            raise ValueError(
                f"Target {key!r} has a dim or a variable named 'target', which is the name of the "
                "new dim. Rename it in the model, or leave it out with var_names."
            )
        if "chain" in part.sizes:
            by_chains.setdefault(part.sizes["chain"], []).append(key)
    if len(by_chains) > 1:
        counts = "; ".join(f"{n} for {some_keys(keys)}" for n, keys in by_chains.items())
        raise ValueError(
            f"The targets differ in their number of chains ({counts}), so their draws cannot be "
            "stacked. Sample them with the same `chains`, or stack some with fit.select(keys)."
        )


def _check_dims(parts: Mapping[Hashable, xr.Dataset]) -> None:
    """Refuse a variable whose dims differ. xarray would repeat its values, and inflate a total."""
    first: dict[Hashable, tuple[Hashable, tuple[Hashable, ...]]] = {}
    for key, part in parts.items():
        for name in part.data_vars:
            dims = part.variables[name].dims
            other, theirs = first.setdefault(name, (key, dims))
            if set(dims) != set(theirs):
                raise ValueError(
                    f"{name!r} has the dims {theirs} in target {other!r}, but {dims} in target "
                    f"{key!r}, so their elements cannot be matched. Give it the same `dims` in "
                    "every model, leave it out with var_names, or stack some targets with "
                    "fit.select(keys)."
                )


def _check_labels(parts: Mapping[Hashable, xr.Dataset]) -> None:
    """Refuse a label that repeats, unless all targets have the very same labels along its dim."""
    by_dim: dict[Hashable, dict[Hashable, pd.Index]] = {}
    for key, part in parts.items():
        for dim in (dim for dim in part.dims if dim != "draw"):
            by_dim.setdefault(dim, {})[key] = part.get_index(dim)
    for dim, indexes in by_dim.items():
        if not (repeating := [key for key, own in indexes.items() if not own.is_unique]):
            continue
        labels = indexes[repeating[0]]
        if not all(labels.equals(own) for own in indexes.values()):
            twice = some_keys(labels[labels.duplicated()].unique().tolist())
            raise ValueError(
                f"Labels along {dim!r} repeat in {len(repeating)} of {len(parts)} targets, so "
                f"their elements cannot be matched with the others': {some_keys(repeating)}. The "
                f"first has {twice} more than once. Make those coords unique, or leave out the "
                "variables with that dim through var_names."
            )


def _of_length(part: xr.Dataset, length: int) -> xr.Dataset:
    if "draw" not in part.sizes:
        return part
    chosen = part.isel(draw=evenly_spaced(part.sizes["draw"], length))
    return chosen.assign_coords(draw=np.arange(length))


def _with_keys(
    stacked: xr.Dataset, keys: list[Hashable], names: Sequence[str] | None
) -> xr.Dataset:
    """Label the targets. One name becomes the dim's, and several become coords along it."""
    parts = key_columns(keys, names, {*stacked.variables, *stacked.dims} - {"target"})
    stacked = stacked.assign_coords(target=_labels(keys))
    if len(parts) == 1 and (names or "target" in parts):
        return stacked.rename(target=next(iter(parts)))
    return stacked.assign_coords(
        {name: ("target", x.to_numpy()) for name, x in parts.items() if name != "target"}
    )


def _labels(keys: list[Hashable]) -> pd.Index:
    """Make labels of one plain type, as ArviZ's plots need. Tuples and mixtures become text."""
    index = key_index(keys)
    if index.dtype != object or all(isinstance(key, str) for key in keys):
        return index
    text = [key_text(key) for key in keys]
    return pd.Index(text if len(set(text)) == len(text) else list(map(repr, keys)), name="target")
