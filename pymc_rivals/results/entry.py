"""One target's draws, as ``pm.sample`` would have returned them."""

from __future__ import annotations

from functools import cache
from importlib.metadata import version
from typing import Any

import numpy as np
import xarray as xr

from ..run.report import Result
from . import mc_error
from .compat import uses_datatree
from .labelling import SAMPLE_DIMS, dataset


@cache
def own_version() -> str:
    return version("pymc-rivals")


def build_groups(result: Result) -> dict[str, xr.Dataset]:
    layout, tape, scheme = result.layout, result.tape, result.scheme
    made = {
        "created_at": result.created_at.isoformat(),
        "inference_library": "pymc_rivals",
        "inference_library_version": own_version(),
        **layout.attrs,
    }
    sampled: dict[str, Any] = made | {"sampling_time": result.seconds, "tuning_steps": tape.tune}
    if tape.sampler.has_target_accept:
        sampled["target_accept"] = tape.target_accept or 0.8
    sampled |= tape.sampler.settings(tape.states)
    if tape.restarts:
        sampled["restarted_chains"] = len(set(tape.restarts))
    if uses_datatree():
        sampled["sample_dims"] = list(SAMPLE_DIMS)
    groups = {}
    for name, arrays in result.groups().items():
        dims = {} if name == "sample_stats" else {**layout.dims, **layout.group_dims.get(name, {})}
        groups[name] = dataset(arrays, dims, layout.coords, SAMPLE_DIMS, sampled)
    for name, data in layout.data.items():
        if data:
            shaped = (
                np.atleast_1d if name == "observed_data" and not uses_datatree() else np.asarray
            )
            copies = {key: shaped(values.copy()) for key, values in data.items()}
            groups[name] = dataset(copies, layout.dims, layout.coords, attrs=made)
    shapes = {name: result.variable_shape(name) for name in (*scheme.bins, *scheme.monitored)}
    errors = mc_error.error_arrays(result.errors, shapes, scheme)
    thin = tape.thin // tape.stride
    groups["mc_error"] = mc_error.write(errors, scheme, thin, layout.dims, layout.coords)
    return groups
