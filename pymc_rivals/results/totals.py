"""`Fit.total`: sum a variable over the targets, matching its elements by their labels."""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..stats import coupling
from ..util.threads import thread_map
from ..util.words import names_in, suggestion
from .derived import total_record
from .entry import BuiltEntry, Entry
from .estimates import draws_of, no_such_group
from .labelling import key_index, label_index
from .plain_groups import Group
from .record import Record
from .spacing import evenly_spaced
from .tables import keys_by_level
from .troubles import Trouble, in_words, some_keys

_PAST = "posterior_predictive"
_FEWEST_OCCASIONS = 5
_OR_INDEPENDENT = "or pass independent=True if the targets share no shocks."
_AT_ONCE = 64
"""The targets whose draws are in memory together."""


class Axis(NamedTuple):
    dim: str
    labels: pd.Index
    is_labelled: bool
    """False if the labels only count the elements, as the model gave the axis no dim."""


class Outline(NamedTuple):
    """What is known of one target before its draws are added up."""

    axes: list[Axis]
    chains: int
    draws: int
    sd: float
    """The typical standard deviation of an element."""
    observed: pd.Series | None
    """Its observations without gaps, by label, if they are of the variable that is summed."""
    residuals: pd.Series | None
    """Its standardised residuals by label, unless the targets are taken to be independent."""


def total(
    record: Record, var_name: Any, by: Any, group: str, independent: bool
) -> tuple[Record, str]:
    """Return the record of the totals, and the text of a warning."""
    if not isinstance(var_name, str):
        raise TypeError(f"var_name must be the name of one variable, not {var_name!r}.")
    if not isinstance(independent, bool | np.bool_):
        raise TypeError(f"independent must be True or False, not {independent!r}.")
    if record.failures:
        raise ValueError(
            f"A total would lack the targets that failed: {some_keys(list(record.failures))}. "
            "Sample them again, or leave them out with fit.select(list(fit))."
        )
    levels = names_in("by", by)
    members, keys = _members(record, levels), list(record.entries)
    if not any(entry.has(group) for entry in record.entries.values()):
        raise no_such_group(group)
    needs_past = {key: not independent and len(own) > 1 for own in members.values() for key in own}

    def outline(key: Hashable) -> Outline:
        return _outline(key, record.entries[key], var_name, group, needs_past[key])

    outlines = dict(zip(keys, thread_map(outline, keys, record.cores, "Residuals"), strict=True))
    adding = _Adding(record, var_name, group, outlines)
    entries = {name: adding.entry(own) for name, own in members.items()}
    return total_record(record, members, entries, levels, adding.shape), adding.warning()


def _members(record: Record, levels: Sequence[str] | None) -> dict[Hashable, list[Hashable]]:
    """Return the keys of the targets in each total."""
    if not levels:
        return {"total": list(record.keys)}
    groups = keys_by_level(record.keys, record.key_names, levels)
    return {values if values[1:] else values[0]: keys for values, keys in groups.items()}


def _outline(key: Hashable, entry: Entry, name: str, group_name: str, needs_past: bool) -> Outline:
    if not (group := draws_of(entry, group_name)) or name not in group.arrays:
        known = list(group.arrays) if group else []
        raise ValueError(
            f"Target {key!r} has no {name!r} in a group {group_name!r}, only {known[:20]}. Check "
            f"var_name, or leave that target out with fit.select(keys).{suggestion(name, known)}"
        )
    draws = group.arrays[name]
    if not np.isfinite(draws).all():
        raise ValueError(
            f"Some of the {group_name} of {name!r} are not finite in target {key!r}, and would "
            "spoil the total. Mend its model, or leave it out with fit.select(keys)."
        )
    sd = math.sqrt(draws.var(axis=(0, 1)).mean())
    observed = entry.observations(name)
    return Outline(
        _axes(group, name),
        draws.shape[0],
        draws.shape[1],
        sd,
        None if observed is None else _by_label(observed, name, observed.arrays[name]),
        _residuals(key, entry, name) if needs_past else None,
    )


def _axes(group: Group, name: str) -> list[Axis]:
    shape = group.arrays[name].shape[len(group.leading) :]
    return [
        Axis(dim, label_index(group.coords.get(dim, range(n))), dim != f"{name}_dim_{i}")
        for i, (dim, n) in enumerate(zip(group.fitting_dims()[0][name], shape, strict=True))
    ]


def _by_label(group: Group, name: str, values: np.ndarray) -> pd.Series:
    """Label the ``values`` of a variable's elements, and leave out those that are NaN.

    Along an axis without labels, only targets of one length can be matched. So the label of such
    an element is its position together with that length.
    """
    axes = [
        axis.labels if axis.is_labelled else key_index([(i, axis.labels.size) for i in axis.labels])
        for axis in _axes(group, name)
    ]
    flat = axes[0] if len(axes) == 1 else pd.MultiIndex.from_product(axes or [[0]]).to_flat_index()
    names = [axis.dim if axis.is_labelled else None for axis in _axes(group, name)]
    return pd.Series(values.ravel(), flat, float, names[0] if len(names) == 1 else None).dropna()


def _residuals(key: Hashable, entry: Entry, name: str) -> pd.Series:
    """Return a target's residuals in the variable that is summed, or else its only observed one."""
    past, data = draws_of(entry, _PAST), entry.group("observed_data")
    if past is None:
        raise ValueError(
            f"Target {key!r} has no {_PAST} group, whose residuals show the shocks that targets "
            f"share. Add it with `fit = pmr.sample_posterior_predictive(fit, models)` for the "
            f"fitted models, {_OR_INDEPENDENT}"
        )
    names = [own.removesuffix("_observed") for own in (data.arrays if data else ())]
    name = names[0] if len(names) == 1 else name
    observed, draws = entry.observations(name), past.arrays.get(name)
    if observed is None or draws is None or draws.shape[2:] != observed.arrays[name].shape:
        raise ValueError(
            f"Target {key!r} needs {name!r} both observed and in its {_PAST}, for the same rows. "
            f"It has observed {names}. Predict that with the fitted models, {_OR_INDEPENDENT}"
        )
    flat = draws.reshape(math.prod(draws.shape[:2]), -1)
    residuals = coupling.standardised_residuals(observed.arrays[name].ravel(), flat)
    own = _by_label(observed, name, residuals)
    if own.index.is_unique:
        return own
    repeated = own.groupby(own.index.to_flat_index(), sort=False)
    return repeated.sum() / np.sqrt(repeated.size())


class _Adding:
    """Adds up the targets of one total after another."""

    def __init__(
        self, record: Record, name: str, group: str, outlines: Mapping[Hashable, Outline]
    ) -> None:
        self._record, self._name, self._group, self._outlines = record, name, group, outlines
        chains = min(own.chains for own in outlines.values())
        self.shape = chains, min(own.chains * own.draws for own in outlines.values()) // chains
        """The chains and the draws of every total."""
        pasts = [own.residuals.index for own in outlines.values() if own.residuals is not None]
        self._occasions = _in_order(pasts[0].append(pasts[1:]).unique()) if pasts else pd.Index([])
        self._lacking: list[Hashable] = []
        self._positions = {key: i for i, key in enumerate(outlines)}

    def entry(self, keys: Sequence[Hashable]) -> Entry:
        axes, shock = self._shared_axes(keys), self._shock(keys)
        summed = self._coupled_sum(keys, axes, shock)
        dims, coords = {self._name: [a.dim for a in axes]}, {a.dim: a.labels for a in axes}
        values = summed.reshape(*self.shape, *(len(axis.labels) for axis in axes))
        attrs = {"targets": len(keys), "correlation": shock.correlation if shock else 0.0}
        groups = {self._group: Group({self._name: values}, dims, coords, attrs=attrs)}
        if observed := self._observed(keys):
            groups["observed_data"] = observed
        return BuiltEntry(partial(dict, {name: own.dataset() for name, own in groups.items()}))

    def warning(self) -> str:
        lacking = Trouble(
            self._lacking,
            f"lack labels of {self._name!r} that other targets have, so their total omits those",
            "It would be too low there. Predict the same labels for all targets.",
        )
        return in_words([lacking], len(self._outlines))

    def _coupled_sum(
        self, keys: Sequence[Hashable], axes: Sequence[Axis], shock: coupling.Shock | None
    ) -> np.ndarray:
        """Return the draws of a total, as (draw, element)."""
        shape = math.prod(self.shape), math.prod(len(axis.labels) for axis in axes)

        def sum_of(reorder: Callable[[Hashable, np.ndarray, Any], np.ndarray]) -> np.ndarray:
            def part(key: Hashable) -> np.ndarray:
                rng = np.random.default_rng([1, self._positions[key]])
                return reorder(key, self._draws(key, axes).reshape(shape), rng)

            summed: Any = 0
            for start in range(0, len(keys), _AT_ONCE):
                some = keys[start : start + _AT_ONCE]
                summed = sum(thread_map(part, some, self._record.cores, "Total"), summed)
            return summed

        correlation = shock.correlation if shock else 0.0
        if shock and correlation > 0:
            factor = coupling.common_factor(shock, shape, is_series=len(axes) == 1)
            if len(axes) == 1:  # it runs in the order of the labels, whatever that of the elements
                factor[:, _order(axes[0].labels)] = factor.copy()
            return sum_of(lambda _, draws, rng: coupling.coupled(draws, factor, correlation, rng))
        apart = sum_of(lambda _, draws, rng: draws)
        if not correlation:
            return apart
        sds = np.array([self._outlines[key].sd for key in keys])
        offsets = dict(zip(keys, coupling.offsets(sds, correlation), strict=True))
        return sum_of(lambda key, draws, rng: coupling.opposed(draws, apart, offsets[key], rng))

    def _shared_axes(self, keys: Sequence[Hashable]) -> list[Axis]:
        """Return the labels that all of the targets have, in the order of the first."""
        shared = self._outlines[keys[0]].axes
        for key in keys[1:]:
            own = self._outlines[key].axes
            if [a.dim for a in own] != [a.dim for a in shared] or not all(
                map(_may_match, own, shared)
            ):
                raise ValueError(
                    f"The elements of {self._name!r} in target {key!r}, {_described(own)}, cannot "
                    f"be matched with those of the targets before it, {_described(shared)}. Give "
                    "it the same dims in every model, with labels in common and none repeated."
                )
            shared = [
                a
                if a.labels.equals(b.labels)
                else a._replace(labels=a.labels[a.labels.isin(b.labels)])
                for a, b in zip(shared, own, strict=True)
            ]
        for i in range(len(shared)):
            each = [self._outlines[key].axes[i].labels for key in keys]
            count = len(each[0].append(each[1:]).unique())
            self._lacking += [key for key, own in zip(keys, each, strict=True) if len(own) < count]
        return shared

    def _shock(self, keys: Sequence[Hashable]) -> coupling.Shock | None:
        """Estimate what the targets' residuals have in common, unless they have none."""
        sums = coupling.Residuals(len(self._occasions))
        for key in keys:
            if (residuals := (own := self._outlines[key]).residuals) is None:
                return None
            sums.add(self._occasions.get_indexer(residuals.index), residuals.to_numpy(), own.sd)
        if (shock := sums.shock()).occasions < _FEWEST_OCCASIONS - 1e-6:
            raise ValueError(
                f"The observations of {some_keys(keys)} have fewer than {_FEWEST_OCCASIONS} labels "
                "in common, too few to tell which shocks they share. Give the observed variable a "
                f"dim whose labels mean the same in every target, such as dates, {_OR_INDEPENDENT}"
            )
        return shock

    def _draws(self, key: Hashable, axes: Sequence[Axis]) -> np.ndarray:
        """Return a target's draws of those labels, as (draw, ...) and as many as the total has."""
        group = draws_of(self._record.entries[key], self._group)
        assert group is not None
        draws = group.arrays[self._name]
        draws = draws.reshape(math.prod(draws.shape[:2]), *draws.shape[2:])
        draws = draws[evenly_spaced(len(draws), math.prod(self.shape))]
        for i, (axis, own) in enumerate(zip(axes, self._outlines[key].axes, strict=True), 1):
            if not own.labels.equals(axis.labels):
                draws = draws.take(own.labels.get_indexer(axis.labels), i)
        return draws.astype(float if draws.dtype.kind == "f" else np.int64)

    def _observed(self, keys: Sequence[Hashable]) -> Group | None:
        """Return the observed total along one dim, at the labels where no target has a gap."""
        summed = None
        for key in keys:
            own = self._outlines[key].observed
            if own is None or own.name is None or not own.index.is_unique:
                return None
            summed = own if summed is None else (summed + own).dropna()
        if summed is None or summed.empty or summed.name is None:
            return None
        dim = str(summed.name)
        return Group({self._name: summed.to_numpy()}, {self._name: [dim]}, {dim: summed.index}, ())


def _may_match(one: Axis, other: Axis) -> bool:
    if one.labels.equals(other.labels):
        return True
    are_distinct = one.is_labelled and one.labels.is_unique and other.labels.is_unique
    return are_distinct and bool(one.labels.isin(other.labels).any())


def _described(axes: Sequence[Axis]) -> str:
    found = (f"{len(a.labels)} along {a.dim!r} ({some_keys(a.labels.tolist())})" for a in axes)
    return " by ".join(found) or "a single one"


def _order(labels: pd.Index) -> np.ndarray:
    """Return the positions that sort numbers or dates. Other labels have the order given."""
    is_text = labels.inferred_type in ("string", "mixed", "mixed-integer")
    return np.arange(len(labels)) if is_text else labels.argsort()


def _in_order(labels: pd.Index) -> pd.Index:
    return labels[_order(labels)]
