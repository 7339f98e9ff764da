"""One target's draws, as ``pm.sample`` would have returned them."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from datetime import datetime
from functools import cache
from importlib.metadata import version
from typing import Any
from weakref import WeakValueDictionary

import numpy as np
import xarray as xr

from ..run.report import Result
from ..targets.protocol import POSTERIOR, Layout
from . import mc_error
from .compat import uses_datatree
from .groups import Entry, Group
from .labelling import SAMPLE_DIMS

OMITTED = "omitted_variables"
"""The attribute of a posterior that names the free variables which ``var_names`` left out."""


@cache
def own_version() -> str:
    return version("pymc-rivals")


def draws_group(
    name: str, arrays: Mapping[str, np.ndarray], layout: Layout, created_at: datetime, **more: Any
) -> Group:
    dims = {} if name == "sample_stats" else {**layout.dims, **layout.group_dims.get(name, {})}
    if uses_datatree():
        more["sample_dims"] = list(SAMPLE_DIMS)
    return Group(arrays, dims, layout.coords, SAMPLE_DIMS, _made(layout, created_at) | more)


def data_group(name: str, layout: Layout, created_at: datetime) -> Group | None:
    shaped = np.atleast_1d if name == "observed_data" and not uses_datatree() else np.asarray
    arrays = {key: shaped(values) for key, values in layout.data.get(name, {}).items()}
    made = _made(layout, created_at)
    return Group(arrays, layout.dims, layout.coords, (), made) if arrays else None


def _made(layout: Layout, created_at: datetime) -> dict[str, Any]:
    return {
        "created_at": created_at.isoformat(),
        "inference_library": "pymc_rivals",
        "inference_library_version": own_version(),
        **layout.attrs,
    }


class RunEntry(Entry):
    """What it builds has copies of the run's draws. All that are in use at once share them."""

    def __init__(self, result: Result) -> None:
        self._result = result
        self._copies: WeakValueDictionary[tuple[str, str], np.ndarray] = WeakValueDictionary()

    def __call__(self) -> dict[str, xr.Dataset]:
        result, groups = self._result, {}
        for name in (*result.group_names, *result.layout.data, "mc_error"):
            if group := self.group(name):
                own = {key: self._copy(name, key, x) for key, x in group.arrays.items()}
                groups[name] = replace(group, arrays=own).dataset()
        return groups

    def group(self, name: str) -> Group | None:
        result = self._result
        layout, tape, scheme = result.layout, result.tape, result.scheme
        if name == "mc_error":
            shapes = {n: result.variable_shape(n) for n in (*scheme.bins, *scheme.monitored)}
            errors = mc_error.error_arrays(result.errors, shapes, scheme)
            thin = tape.thin // tape.stride
            return mc_error.write(errors, scheme, thin, layout.dims, layout.coords)
        if name not in result.group_names:
            return data_group(name, layout, result.created_at)
        arrays = result.group(name)
        attrs: dict[str, Any] = {"sampling_time": result.seconds, "tuning_steps": tape.tune}
        if tape.sampler.has_target_accept:
            attrs["target_accept"] = tape.target_accept or 0.8
        attrs |= tape.sampler.settings(tape.states)
        if tape.restarts:
            attrs["restarted_chains"] = len(set(tape.restarts))
        if name == POSTERIOR and (omitted := [n for n in layout.free if n not in arrays]):
            attrs[OMITTED] = omitted
        return draws_group(name, arrays, layout, result.created_at, **attrs)

    def _copy(self, group: str, name: str, values: np.ndarray) -> np.ndarray:
        known = self._copies.get((group, name))
        return self._copies.setdefault((group, name), values.copy()) if known is None else known
