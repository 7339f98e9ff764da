"""`Models`: a model for each group of a table's rows, built when it is needed."""

from __future__ import annotations

import copy
from collections.abc import Callable, Container, Hashable, Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ...util.keys import ByKey
from ...util.words import suggestion


class Models(Mapping[Any, Any]):
    """A mapping from each group of a DataFrame to the model that ``build`` makes of its rows.

    Pass it wherever models are asked for. It builds a model each time that one is needed, and keeps
    none. The tables and stacks of the resulting `Fit` name their keys after ``by``. If ``build``
    raises an error in such a call, only its own target fails.

    Parameters
    ----------
    build : callable
        Takes one group's rows, with all columns and in the table's order, and returns a
        ``pm.Model`` or a ``bmb.Model``. It may be called more than once for a group, and in other
        processes, so the same rows must give the same model.
    data : DataFrame
        A long table. It is copied, so later changes to it do not reach the models.
    by : str or list of str
        The column whose values are the keys, or several columns, for keys that are tuples. The keys
        are sorted. A category with no rows is left out, and rows with a missing value form a group
        whose key is NaN.

    Examples
    --------
    >>> import pandas as pd
    >>> import pymc as pm
    >>> import pymc_rivals as pmr
    >>> def build(rows):
    ...     with pm.Model() as model:
    ...         pm.Poisson("sold", pm.Exponential("rate", 0.1), observed=rows["sold"])
    ...     return model
    >>> sales = pd.DataFrame({"store": ["b", "a", "b", "a"], "sold": [9, 1, 12, 4]})
    >>> fit = pmr.sample(pmr.Models(build, sales, "store"), random_seed=1)
    >>> fit.estimates(tidy=True)[["store", "mean"]].round()
      store  mean
    0     a   3.0
    1     b  10.0
    """

    def __init__(
        self, build: Callable[[pd.DataFrame], Any], data: pd.DataFrame, by: str | Sequence[str]
    ) -> None:
        check_build(build)
        self.by = checked_columns("by", by, data)
        """The names of the columns that make the keys."""
        self._build, self._data, self._rows = build, data.copy(), rows_by_key(data, self.by)

    def __getitem__(self, key: Hashable) -> Any:
        return self._build(self._data.take(self._rows[key]))

    def __contains__(self, key: object) -> bool:
        return key in self._rows

    def __iter__(self) -> Iterator[Hashable]:
        return iter(self._rows)

    def __len__(self) -> int:
        return len(self._rows)

    def __eq__(self, other: object) -> bool:
        return self is other

    def __repr__(self) -> str:
        return f"Models of {len(self):,} groups by {list(self.by)}, from {len(self._data):,} rows"

    def _with_build(self, build: Callable[[pd.DataFrame], Any], keys: Container[Any]) -> Models:
        """Return the groups that are among ``keys``, with another ``build``."""
        other = copy.copy(self)
        other._build = build
        other._rows = ByKey((key, rows) for key, rows in self._rows.items() if key in keys)
        return other


def built(build: Callable[[Any], Any], argument: Any) -> Any:
    """Return a model, or the exception that building it raised, which fails only its target."""
    try:
        return build(argument)
    except Exception as error:
        return error


def check_build(build: Any) -> None:
    if not callable(build):
        raise TypeError(
            f"build must be a function of a group's rows, not a {type(build).__name__}. Pass the "
            "function itself, without calling it."
        )


def key_names_of(targets: Any) -> tuple[str, ...] | None:
    return targets.by if isinstance(targets, Models) else None


def checked_columns(argument: str, given: Any, data: Any) -> tuple[str, ...]:
    """Check that ``data`` is a table with rows, and that it has the columns that are ``given``."""
    if not isinstance(data, pd.DataFrame):
        raise TypeError(f"data must be a pandas DataFrame, not a {type(data).__name__}.")
    names = tuple(given) if isinstance(given, list | tuple) else (given,)
    if not (names and all(isinstance(name, str) for name in names)):
        raise TypeError(f"{argument} must name columns of data by strings, and not be {given!r}.")
    columns = list(data.columns)
    for name in names:
        if name not in columns:
            in_index = " Call data.reset_index() first." * (name in data.index.names)
            raise ValueError(
                f"{argument} names {name!r}, but data has no such column. It has {columns[:20]}."
                + (in_index or suggestion(name, columns))
            )
        if columns.count(name) > 1 or names.count(name) > 1:
            raise ValueError(f"{argument} or data has the column {name!r} twice. Keep one.")
    if data.empty:
        raise ValueError("data has no rows. Pass a table with at least one group.")
    return names


def rows_by_key(data: pd.DataFrame, by: Sequence[str]) -> ByKey[np.ndarray]:
    """Return the positions of each group's rows, with the keys in order."""
    table = data[list(by)].reset_index(drop=True)
    groups = table.groupby(list(by), dropna=False, observed=True).ngroup().to_numpy()
    order = np.argsort(groups, kind="stable")
    starts = np.flatnonzero(np.diff(groups[order], prepend=-1))
    firsts = table.take(order[starts]).astype(object)
    return ByKey(zip(map(key_from, firsts.to_numpy()), np.split(order, starts[1:]), strict=True))


def key_from(values: Iterable[Any]) -> Hashable:
    """Return the key of a row that has those values in the columns ``by``."""
    key = tuple(np.nan if pd.isna(x) is True else x for x in values)
    return key if key[1:] else key[0]
