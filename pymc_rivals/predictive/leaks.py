"""Find out whether a forecast depends on the very outcomes that it is to forecast.

Those are changed in the table, and the model is built again. Nothing that its forecast reads may
then differ, except a predictor of later rows, such as a lag.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd
from pandas.api.types import is_bool_dtype, is_integer_dtype, is_numeric_dtype

from .reading import Reading

Reader = Callable[[pd.DataFrame], Reading | None]
"""A function that builds a model of some rows and reads it, or returns None if either fails."""


def outcome_column(
    read: Reader, reading: Reading, rows: pd.DataFrame, fitted: int, labels: Sequence[str]
) -> str | None:
    """Return the one column that the observed values are made from, if there is just one."""
    found = []
    for name in rows.columns[~rows.columns.duplicated(keep=False)].difference(labels, sort=False):
        if is_numeric_dtype(rows[name]) and (other := read(_changed(rows, name, fitted))):
            ours, theirs = (own.query.held_out for own in (reading, other))
            assert ours is not None
            assert theirs is not None
            if not _is_same(ours.values, theirs.values):
                found.append(name)
    return found[0] if len(found) == 1 else None


def reads_outcomes(
    read: Reader, reading: Reading, rows: pd.DataFrame, outcome: str, fitted: int, lagged: int
) -> bool:
    """Tell whether the forecast changes with the held-out values of the column ``outcome``.

    The predictors of the last ``lagged`` rows may do so, as some held-out times come before them.
    """
    other = read(_changed(rows, outcome, fitted))
    if not (other and other.forecast and reading.forecast):
        return False
    ours, theirs = reading.forecast.data_read(), other.forecast.data_read()
    if len(ours) != len(theirs):
        return False
    for one, two in zip(ours, theirs, strict=True):
        is_along_rows = one.ndim > 0 and fitted // 2 + lagged < len(one) <= len(rows)
        if is_along_rows and one.shape == two.shape:
            one, two = one[: len(one) - lagged], two[: len(one) - lagged]
        if not _is_same(one, two):
            return True
    return False


def _changed(rows: pd.DataFrame, name: str, fitted: int) -> pd.DataFrame:
    """Give a column other values after the ``fitted`` rows, of a kind that is likely valid."""
    column = rows[name]
    if is_bool_dtype(column):
        other = ~column
    elif column.dropna().isin([0, 1]).all():
        other = 1 - column
    else:
        step = (column.max() - column.min()) or 1
        other = column + (step if is_integer_dtype(column) else np.ceil(step))
    return rows.assign(**{name: column.where(np.arange(len(rows)) < fitted, other.array)})


def _is_same(one: np.ndarray, other: np.ndarray) -> bool:
    return one.shape == other.shape and np.allclose(one, other, 1e-9, 0, equal_nan=True)
