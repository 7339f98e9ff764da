"""One target's draws of a variable along its dim, and the observed data that go with them."""

from __future__ import annotations

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..results.entry import Entry
from ..results.estimates import draws_of
from ..results.labelling import key_index, key_text
from ..results.plain_groups import Group
from ..stats.moments import is_binary

_HISTORY, _HORIZONS = 40, 4
"""Before a forecast, show that many observations, or that many for each predicted value."""


class Series(NamedTuple):
    dim: str
    band: pd.DataFrame
    """``lower``, ``median`` and ``upper``, or for 0 or 1 the ``mean``, by number, date or name."""
    observed: pd.Series
    note: str
    """Why there are no observed data, if there are none."""

    @property
    def has_names(self) -> bool:
        return _kind(self.band.index) == "names"


def series_of(key: Hashable, entry: Entry, name: str, group_name: str, prob: float) -> Series:
    group = draws_of(entry, group_name)
    if not group or name not in group.arrays:
        raise ValueError(
            f"Target {key!r} has no {name!r} in a group {group_name!r}. It has "
            f"{list(group.arrays)[:20] if group else 'no such group'}. Check var_name and group, "
            "or leave it out of keys."
        )
    if not (along := _along(group, name)):
        raise ValueError(
            f"var_name must have one dim to plot along, but in target {key!r}, {name!r} has the "
            f"dims {group.fitting_dims()[0][name]} of shape {group.arrays[name].shape[2:]}. For "
            "one element use plot_estimates. For one row of a table, add it as a pm.Deterministic."
        )
    dim, labels = along
    draws = group.arrays[name].reshape(-1, len(labels)).astype(float)
    if is_binary(draws):
        band = pd.DataFrame({"mean": draws.mean(axis=0)}, labels)
    else:
        with np.errstate(invalid="ignore"):
            bounds = np.quantile(draws, [(1 - prob) / 2, 0.5, (1 + prob) / 2], axis=0)
        band = pd.DataFrame(bounds.T, labels, ["lower", "median", "upper"])
    observed, note = _observed(entry, name), ""
    is_numbered = labels.equals(pd.RangeIndex(len(labels)))
    if observed is None:
        note = f"There are no observed data of {name!r} to show."
    elif _kind(observed.index) != _kind(labels) or (is_numbered and group_name == "predictions"):
        note = "The observed data are left out, as no coords place these rows among them."
    if observed is None or note:
        observed = band.iloc[:0, 0]
    if _kind(labels) != "names":
        band, observed = band.sort_index(kind="stable"), observed.sort_index(kind="stable")
        earlier = int((observed.index < band.index[0]).sum())
        observed = observed.iloc[max(earlier - max(_HISTORY, _HORIZONS * len(band)), 0) :]
    return Series(dim, band, observed, note)


def _along(group: Group, name: str) -> tuple[str, pd.Index] | None:
    """Return the dim that holds all of a variable's elements, if one does, and its coords."""
    shape = group.arrays[name].shape[len(group.leading) :]
    for dim, n in zip(group.fitting_dims()[0][name], shape, strict=True):
        if n == np.prod(shape) > 0:
            return dim, _plottable(key_index(list(group.coords.get(dim, range(n)))))
    return None


def _observed(entry: Entry, name: str) -> pd.Series | None:
    data = entry.observations(name)
    if data and (along := _along(data, name)):
        return pd.Series(data.arrays[name].ravel(), along[1], float).dropna()
    return None


def _plottable(labels: pd.Index) -> pd.Index:
    """Return labels as numbers, as dates, or else as text."""
    if isinstance(labels, pd.PeriodIndex):
        return labels.to_timestamp()
    if labels.inferred_type in ("date", "datetime", "datetime64"):
        return pd.DatetimeIndex(labels)
    if labels.inferred_type in ("integer", "floating", "mixed-integer-float"):
        return pd.Index(labels.tolist())
    return pd.Index([key_text(label) for label in labels], object)


def _kind(labels: pd.Index) -> str:
    if isinstance(labels, pd.DatetimeIndex):
        return "dates" if labels.tz is None else "dates in a time zone"
    return "names" if labels.dtype == object else "numbers"
