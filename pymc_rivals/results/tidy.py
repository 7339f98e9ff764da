"""The flat form of a table of estimates, with the keys and the labels in columns of their own."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from .labelling import key_columns, label_index
from .plain_groups import Group
from .record import Record

_WITH_GAPS = {"i": "Int64", "u": "UInt64", "b": "boolean"}
"""The dtypes in which integers and booleans stay what they are beside missing values."""


class Labelled(NamedTuple):
    """Some elements of one variable, with each one's label along each dim."""

    variable: str
    size: int
    labels: dict[str, pd.Index]


def labelled(group: Group, positions: Mapping[str, np.ndarray]) -> list[Labelled]:
    """Find the labels of the elements at these flat positions. A MultiIndex gives its levels."""
    found, dims = [], group.fitting_dims()[0]
    for variable, flat in positions.items():
        shape, labels = group.arrays[variable].shape[len(group.leading) :], {}
        places = np.unravel_index(flat, shape) if shape else ()
        for dim, length, at in zip(dims[variable], shape, places, strict=True):
            index = label_index(group.coords.get(dim, range(length))).take(at)
            if isinstance(index, pd.MultiIndex):
                for i, name in enumerate(index.names):
                    labels[str(name or f"{dim}_level_{i}")] = index.get_level_values(i)
            else:
                labels[dim] = index
        found.append(Labelled(variable, len(flat), labels))
    return found


def tidy_table(
    record: Record, rows: Mapping[Hashable, Sequence[Labelled]], figures: pd.DataFrame
) -> pd.DataFrame:
    """Put the columns that say what each row is in front of its ``figures``."""
    keys, parts = record.keys, [part for own in rows.values() for part in own]
    sizes = [part.size for part in parts]
    of_target = np.repeat(range(len(keys)), [sum(x.size for x in rows.get(k, ())) for k in keys])
    named = key_columns(keys, record.key_names, ["variable", *figures])
    columns = {name: x.take(of_target) for name, x in named.items()}
    columns["variable"] = pd.Index([part.variable for part in parts]).repeat(sizes)
    starts, pieces = np.cumsum([0, *sizes]), dict[str, dict[int, pd.Index]]()
    for start, part in zip(starts.tolist(), parts, strict=False):
        for dim, labels in part.labels.items():
            pieces.setdefault(dim, {})[start] = labels
    for dim, own in pieces.items():
        while dim in columns or dim in figures:
            dim += "_"
        columns[dim] = _column(own, len(figures))
    return pd.concat([pd.DataFrame(columns), figures], axis=1)


def _column(pieces: Mapping[int, pd.Index], length: int) -> pd.Series:
    """Join the labels that start at these rows. Other rows, which lack the dim, are missing."""
    first, *rest = pieces.values()
    rows = np.concatenate([start + np.arange(len(own)) for start, own in pieces.items()])
    column = pd.Series(first.append(rest), rows)
    if len(column) < length and isinstance(column.dtype, np.dtype):
        column = column.astype(_WITH_GAPS.get(column.dtype.kind, column.dtype))
    return column.reindex(range(length))
