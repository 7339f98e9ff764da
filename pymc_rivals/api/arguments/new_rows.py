"""Check the arguments that say what is new in a prediction or a score."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import pandas as pd

from ...util.keys import ByKey, comparable
from ...util.words import suggestion
from . import values
from .grouped_models import checked_columns, key_names_of, rows_by_key


def checked_data(
    data: Any, keys: Sequence[Hashable], models: Any
) -> pd.DataFrame | ByKey[pd.DataFrame] | None:
    """Check ``data``: one DataFrame for all targets, or one for each of some of the ``keys``.

    A table with the columns by which ``models`` are grouped is split in the same way.
    """
    if data is None:
        return None
    if isinstance(data, pd.DataFrame):
        if not ((by := key_names_of(models)) and set(by) & set(_frame("data", data).columns)):
            return _frame("data", data)
        groups = rows_by_key(data, checked_columns("by", by, data))
        data = {key: data.take(own) for key, own in groups.items()}
    if not isinstance(data, Mapping):
        raise TypeError(
            "data must be a pandas DataFrame of new rows, or a mapping from the targets' keys to "
            f"such, not a {type(data).__name__}."
        )
    known = set(map(comparable, keys))
    for key in (key for key in data if comparable(key) not in known):
        raise ValueError(
            f"data has the key {key!r}, but the fit has no such target. Its keys begin "
            f"{list(keys[:5])}. For columns that all targets share, pass a DataFrame."
            + suggestion(key, keys)
        )
    return ByKey((key, _frame(f"data of target {key!r}", frame)) for key, frame in data.items())


def allows_new_groups(sample_new_groups: Any, data: Any) -> bool:
    allowed = sample_new_groups is not None and values.flag("sample_new_groups", sample_new_groups)
    if allowed and data is None:
        raise ValueError(
            "sample_new_groups applies to the new rows of Bambi models. Pass those in data. In a "
            "PyMC model, give the effect of a new group a new name."
        )
    return allowed


def drawn_and_kept(sample_vars: Any, freeze_vars: Any) -> tuple[frozenset[str], frozenset[str]]:
    """Check ``sample_vars`` and ``freeze_vars``, which may be empty, as PyMC allows."""
    drawn, kept = _some("sample_vars", sample_vars), _some("freeze_vars", freeze_vars)
    if both := sorted(drawn & kept):
        raise ValueError(f"sample_vars and freeze_vars both name {both}. Keep it in one of them.")
    return drawn, kept


def _some(argument: str, names: Any) -> frozenset[str]:
    is_empty = isinstance(names, list | tuple | set) and not names
    return values.names(argument, None if is_empty else names) or frozenset()


def _frame(name: str, frame: Any) -> pd.DataFrame:
    if not isinstance(frame, pd.DataFrame):
        raise TypeError(f"{name} must be a pandas DataFrame, not a {type(frame).__name__}.")
    if not len(frame):
        raise ValueError(f"{name} has no rows. Give it some, or leave its model out of models.")
    return frame
