"""One table of every target's estimates."""

from __future__ import annotations

import sys
from collections.abc import Callable, Collection, Hashable
from numbers import Real
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from ..error.bins import flat
from ..error.estimates import COLUMNS, estimate
from ..threads import thread_map
from ..words import names_in, suggestion
from .compat import tail_probability
from .entry import Entry
from .groups import Group
from .record import Record
from .tables import two_levels

T = TypeVar("T")
_ADDED_BY = {
    "posterior_predictive": "pmr.sample_posterior_predictive(fit, models)",
    "predictions": "pmr.sample_posterior_predictive(fit, models, predictions=True)",
    "log_likelihood": "pmr.compute_log_likelihood(fit, models)",
}


def over_groups(
    record: Record, name: str, work: Callable[[Hashable, Group], T], phase: str
) -> tuple[dict[Hashable, T], list[str]]:
    """Do ``work`` on that group of each target that has it, and let go of the group again.

    Return the results by key, and the names of all the groups' variables.
    """

    def of_target(key: Hashable) -> tuple[T, list[str]] | None:
        group = draws_of(record.entries[key], name)
        return (work(key, group), list(group.arrays)) if group else None

    keys = list(record.entries)
    results = zip(keys, thread_map(of_target, keys, record.cores, phase), strict=True)
    if not (found := {key: own for key, own in results if own}):
        raise no_such_group(name)
    known = dict.fromkeys(variable for _, own in found.values() for variable in own)
    return {key: own[0] for key, own in found.items()}, list(known)


def draws_of(entry: Entry, name: str) -> Group | None:
    """Return that group of an entry, if it has one and it holds draws."""
    group = entry.group(name)
    return group if group and group.leading and group.arrays else None


def no_such_group(name: str) -> ValueError:
    if name in _ADDED_BY:
        return ValueError(f"The fit has no {name} group. Add it with `fit = {_ADDED_BY[name]}`.")
    known = ["posterior", "sample_stats", *_ADDED_BY]
    return ValueError(
        f"group must name a group of draws, such as {known}, and no target has a {name!r} one."
        + suggestion(name, known)
    )


def check_variables(names: Collection[str], known: list[str], argument: str, group: str) -> None:
    for name in (name for name in names if name not in known):
        raise ValueError(
            f"{argument} names {name!r}, but no target's {group} has such a variable. Choose from "
            f"{known[:20]}.{suggestion(name, known)}"
        )


def estimates(record: Record, var_names: Any, group: str, prob: Any, kind: Any) -> pd.DataFrame:
    if not (isinstance(prob, Real) and 0 < float(prob) < 1):
        raise ValueError(f"ci_prob must lie between 0 and 1, such as 0.94, not {prob!r}.")
    if kind not in ("eti", "hdi"):
        raise ValueError(f"ci_kind must be 'eti' or 'hdi', not {kind!r}.")
    names, tail = names_in("var_names", var_names), tail_probability()

    def rows(_: Hashable, own: Group) -> tuple[list[str], np.ndarray]:
        arrays, labels = own.arrays, own.labels()
        chosen = [n for n in names or arrays if n in arrays and arrays[n].dtype.kind in "biuf"]
        table = estimate([arrays[name] for name in chosen], float(prob), kind, tail)
        return [sys.intern(str(label)) for name in chosen for label in labels[name]], table

    found, known = over_groups(record, group, rows, "Estimates")
    check_variables(names or (), known, "var_names", group)
    found = {key: own for key, own in found.items() if own[0]}
    index = two_levels(list(found), [x[0] for x in found.values()], "variable")
    tables = [np.empty((0, len(COLUMNS))), *(x[1] for x in found.values())]
    return pd.DataFrame(np.concatenate(tables), index, COLUMNS)


def of_one_element(record: Record, label: str, group: str, prob: float) -> pd.DataFrame:
    """Return the estimates of one element, by the position of each target that has it."""

    def row(_: Hashable, own: Group) -> np.ndarray | list[str]:
        """Return the target's row or, if it lacks the element, some labels that it does have."""
        for name, labels in (every := own.labels()).items():
            if label in labels or (label == name and len(labels) == 1):
                values = flat(own.arrays[name])[..., labels.index(label) if labels[1:] else 0]
                return estimate([values], prob, "eti", 0.05)
        return [known for labels in every.values() for known in labels[:20]]

    found = record.by_position(over_groups(record, group, row, "Estimates")[0])
    if not (rows := {t: own for t, own in found.items() if isinstance(own, np.ndarray)}):
        seen = dict.fromkeys(known for own in found.values() for known in own)
        raise ValueError(
            f"var_name must be one element of the {group}, such as {list(seen)[:8]}, and no target "
            f"has {label!r} as one.{suggestion(label, seen)}"
        )
    return pd.DataFrame(np.concatenate(list(rows.values())), list(rows), COLUMNS)
