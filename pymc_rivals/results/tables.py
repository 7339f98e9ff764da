"""The index of a table: with several rows for each target, and with its keys' own names."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from ..util.keys import comparable
from ..util.words import suggestion
from .labelling import key_columns, key_index

Table = TypeVar("Table", bound=pd.DataFrame | pd.Series)


def two_levels(
    keys: Sequence[Hashable],
    labels: Sequence[Sequence[Hashable]],
    name: str,
    order: Sequence[Hashable] = (),
) -> pd.MultiIndex:
    """Pair each key with each of its labels, in their order. A tuple stays one label."""
    codes = {label: code for code, label in enumerate(order)}
    inner = [codes.setdefault(label, len(codes)) for own in labels for label in own]
    outer = np.repeat(np.arange(len(keys)), [len(own) for own in labels])
    levels = [key_index(keys), key_index(list(codes))]
    # Verifying makes every label that pandas reads as missing into NaN, which `loc` can then find.
    # Several such labels would become one.
    verify = all(level.isna().sum() < 2 for level in levels)
    return pd.MultiIndex(levels, [outer, inner], names=["target", name], verify_integrity=verify)


def with_key_names(table: Table, names: Sequence[str] | None) -> Table:
    """Replace the first level of a table's index, ``target``, with one for each of ``names``."""
    if not names:
        return table
    index = table.index
    inner = [index.get_level_values(i) for i in range(1, index.nlevels)]
    taken = [*index.names[1:], *getattr(table, "columns", ())]
    codes, keys = index.get_level_values(0).factorize(use_na_sentinel=False)
    parts = key_columns(list(keys), names, taken).items()
    levels = [*(own.take(codes).rename(name) for name, own in parts), *inner]
    return table.set_axis(pd.MultiIndex.from_arrays(levels) if levels[1:] else levels[0])


def keys_by_level(
    keys: Sequence[Hashable], names: Sequence[str] | None, by: Sequence[str]
) -> dict[tuple[Hashable, ...], list[Hashable]]:
    """Group keys, whose levels have those ``names``, by their values in the levels ``by``."""
    columns, groups = key_columns(keys, names), dict[Any, list[Hashable]]()
    for name in (name for name in by if name not in columns):
        raise ValueError(
            f"by names {name!r}, but the fit's keys have the levels {list(columns)}."
            + suggestion(name, columns)
        )
    for key, *values in zip(keys, *(columns[name] for name in by), strict=True):
        groups.setdefault(comparable(tuple(values)), []).append(key)
    return groups


def with_whole_keys(table: pd.DataFrame) -> tuple[pd.DataFrame, list[str] | None]:
    """Undo `with_key_names` in a table with one further level. Also return the names."""
    index = table.index
    if (names := list(index.names[:-1])) == ["target"]:
        return table, None
    keys = index.droplevel(-1).to_flat_index().rename("target")
    return table.set_axis(pd.MultiIndex.from_arrays([keys, index.get_level_values(-1)])), names
