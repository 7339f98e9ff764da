"""Make the groups that ``pm.sample`` would have returned from a target's trace."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace
from datetime import datetime
from functools import cache
from importlib.metadata import version
from typing import Any

import numpy as np
import pandas as pd

from ..nuts import chain
from ..samplers.protocol import (
    IMPORTANCE,
    LOG_WEIGHTS,
    MODE,
    MODE_SHARES,
    POSTERIOR,
    STATS,
    Draws,
    Layout,
)
from ..storage.trace import Trace
from . import mc_error
from .arviz_compat import uses_datatree
from .entry import Datasets, Entry
from .labelling import SAMPLE_DIMS
from .plain_groups import Group

OMITTED = "omitted_variables"
"""The attribute of a posterior that names the free variables which ``var_names`` left out."""


class TraceEntry(Entry):
    """The first ``length`` transitions of a trace, from a run or from a checkpoint.

    ``trace`` returns the trace, so that a folder reads none before it is needed.
    """

    def __init__(self, trace: Callable[[], Trace], length: int, created_at: datetime) -> None:
        self.trace, self.length, self._created_at = trace, length, created_at

    def datasets(self) -> Datasets:
        trace, found = self.trace(), {}
        draws, of_draws = trace.stored(self.length, copy=True), _groups_of_draws(trace)
        for name in (*of_draws, *trace.layout.data, "mc_error"):
            if group := self._group(trace, name, draws):
                if name not in of_draws:
                    group = replace(group, arrays={k: x.copy() for k, x in group.arrays.items()})
                found[name] = group.dataset()
        return found

    def group(self, name: str) -> Group | None:
        return self._group(self.trace(), name)

    def has(self, name: str) -> bool:
        trace = self.trace()
        return name in (*_groups_of_draws(trace), "mc_error") or bool(trace.layout.data.get(name))

    def draw_labels(self) -> pd.Index:
        return pd.RangeIndex(self.length // self.trace().tuning.stride)

    def _group(self, trace: Trace, name: str, draws: Draws | None = None) -> Group | None:
        if name == "mc_error":
            return _error_group(trace, self.length)
        if name not in _groups_of_draws(trace):
            return data_group(name, trace.layout, self._created_at)
        draws = draws or trace.stored(self.length, others=name != POSTERIOR)
        arrays = _arrays(draws, name, trace.description.shown)
        if name == STATS[0] and _has_one_mode(trace, draws):
            del arrays[MODE]
        attrs: dict[str, Any] = {"sampling_time": trace.seconds_for(self.length)}
        attrs |= trace.attributes
        if name == POSTERIOR and (omitted := [n for n in trace.layout.free if n not in arrays]):
            attrs[OMITTED] = omitted
        if name == IMPORTANCE:
            found = trace.assess(self.length)
            attrs |= {"ess": found.diagnostics.ess_bulk, "pareto_k": found.pareto_k}
        return draws_group(name, arrays, trace.layout, self._created_at, **attrs)


@cache
def own_version() -> str:
    return version("pymc-rivals")


def draws_group(
    name: str, arrays: Mapping[str, np.ndarray], layout: Layout, created_at: datetime, **more: Any
) -> Group:
    """Label arrays with the axes (chain, draw, ...). ``more`` are further attributes."""
    dims = {} if name == "sample_stats" else {**layout.dims, **layout.group_dims.get(name, {})}
    if uses_datatree():
        more["sample_dims"] = list(SAMPLE_DIMS)
    return Group(arrays, dims, layout.coords, SAMPLE_DIMS, _origin(layout, created_at) | more)


def data_group(name: str, layout: Layout, created_at: datetime) -> Group | None:
    """Return a group of the model's data, such as ``observed_data``, or None if it has none."""
    shaped = np.atleast_1d if name == "observed_data" and not uses_datatree() else np.asarray
    arrays = {key: shaped(values) for key, values in layout.data.get(name, {}).items()}
    attrs = _origin(layout, created_at)
    return Group(arrays, layout.dims, layout.coords, (), attrs) if arrays else None


def _origin(layout: Layout, created_at: datetime) -> dict[str, Any]:
    return {
        "created_at": created_at.isoformat(),
        "inference_library": "pymc_rivals",
        "inference_library_version": own_version(),
        **layout.attrs,
    }


def _has_one_mode(trace: Trace, draws: Draws) -> bool:
    """Tell whether our NUTS made the draws, and knows of no other mode."""
    is_ours = STATS in draws and draws[STATS].dtype == chain.STATS
    return is_ours and MODE_SHARES not in trace.tuning.attrs


def _groups_of_draws(trace: Trace) -> list[str]:
    others = (group for group, _ in trace.shapes if group != STATS[0])
    return list(dict.fromkeys([POSTERIOR, *others, STATS[0]]))


def _arrays(draws: Draws, name: str, shown: tuple[str, ...]) -> dict[str, np.ndarray]:
    """Pick one group out of ``draws``. Its arrays may be views of them."""
    if name in (POSTERIOR, IMPORTANCE):
        variables = shown if name == POSTERIOR else (*shown, LOG_WEIGHTS[1])
        return {variable: draws[name, variable] for variable in variables}
    arrays = {
        variable: values.astype(object) if values.dtype.kind == "U" else values
        for (group, variable), values in draws.items()
        if group == name and (group, variable) != STATS
    }
    if name != STATS[0]:
        return arrays
    if (stats := draws.get(STATS)) is None:  # ArviZ 0.x would drop an empty group
        stats = np.zeros(draws[POSTERIOR, shown[0]].shape[:2], [("diverging", bool)])
    # Statistics are stored narrow, and shown in the usual dtypes.
    wide = {"f": np.float64, "i": np.int64}
    return {
        stat: stats[stat].astype(wide.get(stats[stat].dtype.kind, stats[stat].dtype))
        for stat in stats.dtype.names or ()
    } | arrays


def _error_group(trace: Trace, length: int) -> Group:
    scheme, layout, tuning = trace.scheme, trace.layout, trace.tuning
    assert scheme is not None
    shapes = {name: trace.shapes[POSTERIOR, name] for name in (*scheme.bins, *scheme.monitored)}
    errors = mc_error.error_arrays(trace.assess(length).errors, shapes, scheme)
    return mc_error.write(errors, scheme, tuning.thin // tuning.stride, layout.dims, layout.coords)
