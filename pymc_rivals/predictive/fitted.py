"""Read one target's groups in a fit, and tell whether a model has the rows it was fitted to."""

from __future__ import annotations

import json
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ..results.entry import Entry
from ..results.labelling import dims_of, label_texts
from ..results.observations import same_observations
from ..results.plain_groups import Group
from ..results.trace_entry import OMITTED
from ..samplers.protocol import POSTERIOR, Layout

GROUPS_READ = POSTERIOR, "observed_data", "constant_data", "mc_error"
"""All the groups that `Fitted` reads of an entry."""


class Axes(NamedTuple):
    """The shape of one variable, with its dims and their coords."""

    shape: tuple[int, ...]
    dims: Sequence[str]
    coords: Mapping[str, Any]

    @classmethod
    def in_group(cls, group: Group, name: str) -> Axes:
        shape = group.arrays[name].shape[len(group.leading) :]
        dims = dims_of(name, len(shape), group.dims)
        named = (dim for axis, dim in enumerate(dims) if dim != f"{name}_dim_{axis}")
        return cls(shape, dims, {dim: group.coords[dim] for dim in named if dim in group.coords})

    @classmethod
    def in_model(cls, layout: Layout, name: str, shape: tuple[int, ...]) -> Axes:
        return cls(shape, dims_of(name, len(shape), layout.dims), layout.coords)

    def labels(self, axis: int) -> list[str] | None:
        """Return the labels along an axis as text, or None if it has none."""
        labels = self.coords.get(self.dims[axis])
        return None if labels is None else label_texts(labels)

    def is_numbered(self, axis: int) -> bool:
        """Tell whether the labels along an axis, if any, only count from zero."""
        return self.labels(axis) in (None, list(map(str, range(self.shape[axis]))))

    def differs(self, other: Axes, axis: int) -> bool:
        """Tell whether two variables have other lengths or other labels along an axis."""
        if self.shape[axis] != other.shape[axis]:
            return True
        ours, theirs = self.labels(axis), other.labels(axis)
        return None not in (ours, theirs) and ours != theirs

    def is_like(self, other: Axes) -> bool:
        axes = range(len(self.shape))
        return self.shape == other.shape and not any(self.differs(other, axis) for axis in axes)


class Fitted:
    """The groups that a fit holds of one target. Any that it lacks is empty.

    PyMC splits an observed variable ``y`` that has gaps in two: ``y_observed`` is observed, and the
    free variable ``y_unobserved`` is imputed. ``y`` itself is then a deterministic.
    """

    def __init__(self, entry: Entry | None, with_posterior: bool) -> None:
        self._entry = entry
        self.posterior = self._group(POSTERIOR) if with_posterior else Group({}, {}, {})
        self._observed = self._group("observed_data")
        self.observed = self._observed.arrays

    @cached_property
    def constants(self) -> Group:
        return self._group("constant_data")

    @cached_property
    def attrs(self) -> Mapping[str, Any]:
        """The attributes that all groups from the run have, from the quickest one to read."""
        return (self._observed if self.observed else self._group(POSTERIOR)).attrs

    @cached_property
    def monitored(self) -> Sequence[str]:
        """The variables whose error was measured, which by default are the free ones."""
        errors = self._group("mc_error")
        return json.loads(errors.attrs["variables"])["monitored"] if errors.attrs else ()

    @cached_property
    def names(self) -> set[str]:
        """The variables that were fitted, with those that ``var_names`` left out."""
        omitted = self.posterior.attrs.get(OMITTED, ())
        return {*self.posterior.arrays, *omitted, *self.monitored}  # format 1 has no `omitted`

    @cached_property
    def with_gaps(self) -> list[str]:
        """The observed variables that had gaps."""
        wholes = (name[: -len("_observed")] for name in self.observed if name.endswith("_observed"))
        return [name for name in wholes if f"{name}_unobserved" in self.names]

    def rows(self, name: str) -> Axes | None:
        """Return the axes of an observed variable, gaps included, if the fit tells them."""
        if name in self.observed:
            return Axes.in_group(self._observed, name)
        if name in self.with_gaps and name in self.posterior.arrays:
            return Axes.in_group(self.posterior, name)
        return None

    def observations(self, name: str) -> Group | None:
        """Return what `Entry.observations` does, without reading a saved fit's group again."""
        if name in self.observed:
            return self._observed
        return self._entry.with_gaps(name) if self._entry else None

    def has_other_observations(self, layout: Layout) -> bool:
        """Tell whether a model observes other values in a variable that the fitted one observed."""
        now, before = _by_whole_name(layout.data["observed_data"]), _by_whole_name(self.observed)
        return any(not same_observations(now[name], before[name]) for name in now.keys() & before)

    def changed_data(self, layout: Layout) -> list[str]:
        """Name a model's ``pm.Data`` that have other values than they had in the fit."""
        now = layout.data["constant_data"]
        before = self.constants.arrays if now else {}
        return [k for k, x in now.items() if k in before and not same_observations(x, before[k])]

    def has_the_gaps_of(self, layout: Layout, name: str, present: np.ndarray) -> bool:
        """Tell whether a model has a variable's fitted rows, with the same missing values.

        ``present`` is a mask of where the model observes it.
        """
        if name not in self.with_gaps or self.has_other_observations(layout):
            return False
        now = layout.data["observed_data"]
        if self.changed_data(layout) or not any(now[k].size for k in now.keys() & self.observed):
            return False
        if (rows := self.rows(name)) is None:
            return True
        values = now[f"{name}_observed"]
        shape = present.shape + values.shape[1:]
        return rows.is_like(Axes.in_model(layout, name, shape)) and same_observations(
            self.posterior.arrays[name][0, 0][present], values
        )

    def _group(self, name: str) -> Group:
        return (self._entry and self._entry.group(name)) or Group({}, {}, {})


def _by_whole_name(observed: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Add each ``y_observed`` to the mapping under the name ``y`` too."""
    return {name.removesuffix("_observed"): x for name, x in observed.items()} | dict(observed)
