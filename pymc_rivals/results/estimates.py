"""One table of every target's estimates."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from ..error.bins import flat
from ..error.estimates import COLUMNS, estimate
from ..words import names_in, suggestion
from .compat import tail_probability
from .groups import Group, group_of
from .record import Record
from .tables import for_targets, two_levels

_ADDED_BY = {
    "posterior_predictive": "pmr.sample_posterior_predictive(fit, models)",
    "predictions": "pmr.sample_posterior_predictive(fit, models, predictions=True)",
    "log_likelihood": "pmr.compute_log_likelihood(fit, models)",
}


def groups_named(record: Record, name: str) -> dict[int, Group]:
    """That group of each target that has it, of which there must be one."""
    found = {t: group_of(build, name) for t, build in sorted(record.builders.items())}
    groups = {t: group for t, group in found.items() if group and group.leading and group.arrays}
    if groups:
        return groups
    if name in _ADDED_BY:
        raise ValueError(f"The fit has no {name} group. Add it with `fit = {_ADDED_BY[name]}`.")
    known = ["posterior", "sample_stats", *_ADDED_BY]
    raise ValueError(
        f"group must name a group of draws, such as {known}, and no target has a {name!r} one."
        + suggestion(name, known)
    )


def check_variables(
    names: Collection[str], groups: Mapping[int, Group], argument: str, group: str
) -> None:
    known = list(dict.fromkeys(name for own in groups.values() for name in own.arrays))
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
    names = names_in("var_names", var_names)
    groups, tail = groups_named(record, group), tail_probability()
    check_variables(names or (), groups, "var_names", group)

    def rows(target: int) -> tuple[list[str], np.ndarray]:
        arrays, labels = groups[target].arrays, groups[target].labels()
        chosen = [n for n in names or arrays if n in arrays and arrays[n].dtype.kind in "biuf"]
        table = estimate([arrays[name] for name in chosen], float(prob), kind, tail)
        return [label for name in chosen for label in labels[name]], table

    found = {t: own for t, own in for_targets(rows, list(groups), "Estimates").items() if own[0]}
    index = two_levels([record.keys[t] for t in found], [x[0] for x in found.values()], "variable")
    tables = [np.empty((0, len(COLUMNS))), *(x[1] for x in found.values())]
    return pd.DataFrame(np.concatenate(tables), index, COLUMNS)


def of_one_element(record: Record, label: str, group: str, prob: float) -> pd.DataFrame:
    """The estimates of one element, by the position of each target that has it."""
    groups, found = groups_named(record, group), {}
    seen: dict[str, None] = {}
    for target, own in groups.items():
        for name, labels in own.labels().items():
            seen |= dict.fromkeys(labels[:20])
            if label in labels or (label == name and len(labels) == 1):
                found[target] = flat(own.arrays[name])[
                    ..., labels.index(label) if labels[1:] else 0
                ]
    if not found:
        raise ValueError(
            f"var_name must be one element of the {group}, such as {list(seen)[:8]}, and no target "
            f"has {label!r} as one.{suggestion(label, seen)}"
        )
    rows = for_targets(lambda t: estimate([found[t]], prob, "eti", 0.05), list(found), "Estimates")
    return pd.DataFrame(np.concatenate(list(rows.values())), list(rows), COLUMNS)
