"""What differs between ArviZ 0.x, with its InferenceData, and ArviZ 1.x, with xarray's DataTree."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cache
from importlib.metadata import version
from typing import Any

import xarray as xr


@cache
def uses_datatree() -> bool:
    return not version("arviz").startswith("0.")


def inference_data(groups: Mapping[str, xr.Dataset]) -> Any:
    """What ``pm.sample`` returns on this stack."""
    if uses_datatree():
        return xr.DataTree.from_dict(
            {name: _without_slashes(data) for name, data in groups.items()}
        )
    import arviz

    return arviz.InferenceData(**groups)


def _without_slashes(data: xr.Dataset) -> xr.Dataset:
    """A DataTree would take them for paths."""
    names = {n: str(n).replace("/", "%2F") for n in (*data.variables, *data.dims) if "/" in str(n)}
    return data.rename(names) if names else data


def groups_of(data: Any) -> dict[str, xr.Dataset]:
    if isinstance(data, xr.DataTree):
        return {name: node.to_dataset() for name, node in data.children.items()}
    return {name: data[name] for name in data.groups()}


def is_inference_data(data: Any) -> bool:
    return isinstance(data, xr.DataTree) or (
        hasattr(data, "groups") and hasattr(data, "add_groups")
    )


def tail_probability() -> float:
    """The tail that ``az.ess(method="tail")`` looks at."""
    if not uses_datatree():
        return 0.05
    from arviz_base import rcParams

    return min(rcParams["stats.ci_prob"], 1 - rcParams["stats.ci_prob"])
