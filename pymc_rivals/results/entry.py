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

from ..run.report import Result, group_arrays, group_names
from ..run.tape import Tape
from ..targets.protocol import POSTERIOR, Draws, Layout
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


def tape_group(
    tape: Tape,
    length: int,
    name: str,
    seconds: float,
    created_at: datetime,
    draws: Draws | None = None,
) -> Group | None:
    """Any but ``mc_error``. ``draws`` are the tape's, if they have been read already."""
    layout, about = tape.layout, tape.about
    if name not in group_names(tape):
        return data_group(name, layout, created_at)
    arrays = group_arrays(tape, draws or tape.stored(length, others=name != POSTERIOR), name)
    attrs: dict[str, Any] = {"sampling_time": seconds, "tuning_steps": about.tune}
    if about.has_target_accept:
        attrs["target_accept"] = tape.target_accept or 0.8
    attrs |= tape.attrs
    if tape.restarts:
        attrs["restarted_chains"] = len(set(tape.restarts))
    if name == POSTERIOR and (omitted := [n for n in layout.free if n not in arrays]):
        attrs[OMITTED] = omitted
    return draws_group(name, arrays, layout, created_at, **attrs)


class RunEntry(Entry):
    """What it builds has copies of the run's draws. All that are in use at once share them."""

    def __init__(self, result: Result) -> None:
        self._result = result
        self._copies: WeakValueDictionary[tuple[str, str], np.ndarray] | None = None

    def __call__(self) -> dict[str, xr.Dataset]:
        tape, groups = self._result.tape, {}
        draws = tape.stored(self._result.length)
        for name in (*group_names(tape), *tape.layout.data, "mc_error"):
            if group := self.group(name, draws):
                own = {key: self._copy(name, key, x) for key, x in group.arrays.items()}
                groups[name] = replace(group, arrays=own).dataset()
        return groups

    def group(self, name: str, draws: Draws | None = None) -> Group | None:
        result = self._result
        layout, tape, scheme = result.layout, result.tape, result.scheme
        if name != "mc_error":
            return tape_group(tape, result.length, name, result.seconds, result.created_at, draws)
        shapes = {n: tape.shapes[POSTERIOR, n] for n in (*scheme.bins, *scheme.monitored)}
        errors = mc_error.error_arrays(result.quality.errors, shapes, scheme)
        return mc_error.write(errors, scheme, tape.thin // tape.stride, layout.dims, layout.coords)

    def _copy(self, group: str, name: str, values: np.ndarray) -> np.ndarray:
        if self._copies is None:
            self._copies = WeakValueDictionary()
        known = self._copies.get((group, name))
        return self._copies.setdefault((group, name), values.copy()) if known is None else known
