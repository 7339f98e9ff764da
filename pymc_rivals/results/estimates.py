"""One table of every target's estimates."""

from __future__ import annotations

import math
import sys
import warnings
from collections.abc import Callable, Collection, Hashable, Iterable
from functools import partial
from numbers import Real
from typing import Any, NamedTuple, TypeVar

import numpy as np
import pandas as pd

from ..stats.bins import flat
from ..stats.moments import COLUMNS, MoreColumns, estimate, is_binary
from ..util.threads import thread_map
from ..util.words import checked_ci_prob, names_in, suggestion
from .arviz_compat import tail_probability
from .elements import choose
from .entry import Entry
from .plain_groups import Group
from .record import Record
from .tables import two_levels
from .tidy import labelled, tidy_table
from .troubles import Trouble, in_words

T = TypeVar("T")
_ADDED_BY = {
    **dict.fromkeys(["prior", "prior_predictive"], "pmr.sample_prior_predictive(models, fit=fit)"),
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
    if name == "posterior":
        return ValueError("The fit has no posterior. For draws of the prior, pass group='prior'.")
    if name in _ADDED_BY:
        return ValueError(f"The fit has no {name} group. Add it with `fit = {_ADDED_BY[name]}`.")
    known = ["posterior", "sample_stats", *_ADDED_BY]
    return ValueError(
        f"group must name a group of draws, such as {known}, and no target has a {name!r} one."
        + suggestion(name, known)
    )


def _warn_of_lacking(record: Record, found: Collection[Hashable], group: str) -> None:
    """Warn the caller of a public function of the entries that are not among those ``found``."""
    remedy = (
        f"`extend` and a new `pmr.sample` do not carry it over. Add it with `{_ADDED_BY[group]}`."
        if group in _ADDED_BY
        else "To do without them, use fit.select(keys)."
    )
    keys = [key for key in record.entries if key not in found]
    lacking = Trouble(keys, f"have no {group} group, and so are left out", remedy)
    if warning := in_words([lacking], len(record.keys)):
        warnings.warn(warning, stacklevel=4)


def check_variables(names: Collection[str], known: list[str], argument: str, group: str) -> None:
    for name in (name for name in names if name not in known):
        raise ValueError(
            f"{argument} names {name!r}, but no target's {group} has such a variable. Choose from "
            f"{known[:20]}.{suggestion(name, known)}"
        )


def more_columns(quantiles: Any, ref_val: Any, rope: Any) -> MoreColumns:
    """Check the arguments of `Fit.estimates` that add columns."""
    asked = list(quantiles) if isinstance(quantiles, Iterable) else [quantiles]
    asked = [] if quantiles is None else asked
    if not all(_is_number(p) and 0 <= p <= 1 for p in asked):
        raise ValueError(
            f"quantiles must lie between 0 and 1, such as [0.1, 0.9], not {quantiles!r}."
        )
    if ref_val is not None and not _is_number(ref_val):
        raise ValueError(f"ref_val must be a number, such as 0, not {ref_val!r}.")
    if rope is not None:
        ends = list(rope) if isinstance(rope, Iterable) else []
        if len(ends) != 2 or not all(map(_is_number, ends)):
            raise ValueError(f"rope must be a pair of numbers (low, high), not {rope!r}.")
        if ends[0] > ends[1]:
            raise ValueError(
                f"rope must be (low, high), but {rope!r} is the wrong way round. Pass "
                f"({ends[1]}, {ends[0]})."
            )
        rope = float(ends[0]), float(ends[1])
    return MoreColumns(tuple(dict.fromkeys(map(float, asked))), ref_val, rope)


def _is_number(value: Any) -> bool:
    return isinstance(value, Real) and not math.isnan(value)


class _Rows(NamedTuple):
    """One target's part of the table."""

    labels: list[Any]
    """Each row's label as text or, for a tidy table, the `Labelled` of each variable."""
    figures: np.ndarray
    matched: set[str]
    some_elements: list[str]
    """The labels of a few elements, for the message on one that is misspelt."""


def estimates(
    record: Record,
    var_names: Any,
    group: str,
    prob: Any,
    kind: Any,
    more: MoreColumns,
    tidy: bool,
) -> pd.DataFrame:
    prob = checked_ci_prob(prob)
    if kind not in ("eti", "hdi"):
        raise ValueError(f"ci_kind must be 'eti' or 'hdi', not {kind!r}.")
    names, tail = names_in("var_names", var_names), tail_probability()

    def rows(literal: Collection[str], _: Hashable, own: Group) -> _Rows:
        arrays, texts = own.arrays, own.labels()
        positions, matched = choose(names, texts, literal)
        positions = {n: at for n, at in positions.items() if arrays[n].dtype.kind in "biuf"}
        draws = [_elements(arrays[name], at) for name, at in positions.items()]
        labels: list[Any] = (
            labelled(own, positions)
            if tidy
            else [sys.intern(str(texts[name][i])) for name, at in positions.items() for i in at]
        )
        unmatched = [name.lstrip("~") for name in names or () if name not in matched]
        some = [x for name in unmatched for x in texts.get(name.partition("[")[0], [])[:20]]
        return _Rows(labels, estimate(draws, prob, kind, tail, more), matched, some)

    found: dict[Hashable, _Rows] = {}
    if record.entries:
        found, known = over_groups(record, group, partial(rows, ()), "Estimates")
        if literal := [name for name in names or () if name.startswith("~") and name in known]:
            found, known = over_groups(record, group, partial(rows, literal), "Estimates")
        _check_matched(names or (), found.values(), known, group)
        _warn_of_lacking(record, found, group)
    labels = {key: own.labels for key, own in found.items() if own.labels}
    columns = [*COLUMNS, *more.names]
    figures = np.concatenate([np.empty((0, len(columns))), *(x.figures for x in found.values())])
    if tidy:
        return tidy_table(record, labels, pd.DataFrame(figures, columns=columns))
    return pd.DataFrame(figures, two_levels(list(labels), [*labels.values()], "variable"), columns)


def _elements(draws: np.ndarray, positions: np.ndarray) -> np.ndarray:
    """Return (chain, draw, element) values, with no copy if all are asked for in their order."""
    every = flat(draws)
    return every if np.array_equal(positions, range(every.shape[2])) else every[..., positions]


def _check_matched(
    names: Iterable[str], found: Collection[_Rows], known: list[str], group: str
) -> None:
    for name in (name for name in names if not any(name in own.matched for own in found)):
        name = name.removeprefix("~")
        start = name.partition("[")[0] + "["
        seen = dict.fromkeys(x for own in found for x in own.some_elements if x.startswith(start))
        if seen:
            raise ValueError(
                f"var_names names {name!r}, but no target's {group} has such an element. Its "
                f"elements begin {list(seen)[:8]}.{suggestion(name, seen)}"
            )
        check_variables([name], known, "var_names", group)


def of_one_element(record: Record, label: str, group: str, prob: float) -> pd.DataFrame:
    """Return the estimates of one element, by the position of each target that has it.

    The column ``is_binary`` is 1 where all draws are 0 or 1.
    """

    def row(_: Hashable, own: Group) -> np.ndarray | list[str]:
        """Return the target's row or, if it lacks the element, some labels that it does have."""
        for name, labels in (every := own.labels()).items():
            if label in labels or (label == name and len(labels) == 1):
                values = flat(own.arrays[name])[..., labels.index(label) if labels[1:] else 0]
                return np.append(estimate([values], prob, "eti", 0.05), is_binary(values))
        return [known for labels in every.values() for known in labels[:20]]

    by_key = over_groups(record, group, row, "Estimates")[0]
    found = record.by_position(by_key)
    if not (rows := {t: own for t, own in found.items() if isinstance(own, np.ndarray)}):
        seen = dict.fromkeys(known for own in found.values() for known in own)
        raise ValueError(
            f"var_name must be one element of the {group}, such as {list(seen)[:8]}, and no target "
            f"has {label!r} as one.{suggestion(label, seen)}"
        )
    _warn_of_lacking(record, by_key, group)
    return pd.DataFrame(np.array(list(rows.values())), list(rows), [*COLUMNS, "is_binary"])
