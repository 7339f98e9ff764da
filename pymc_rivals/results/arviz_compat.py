"""What differs between ArviZ 0.x, with its InferenceData, and ArviZ 1.x, with xarray's DataTree."""

from __future__ import annotations

import contextlib
import re
from collections.abc import Mapping
from functools import cache
from importlib.metadata import version
from typing import Any

import xarray as xr

from ..storage.netcdf.storable import escaped

_ROOT = "/"


def uses_datatree() -> bool:
    return _release("arviz") >= (1,)


def loo_ddof() -> int:
    """Return the ``ddof`` of the variance from which ``az.loo`` gets its standard error."""
    if not uses_datatree():
        return 0
    return int(_release("arviz-stats") >= (1, 3, 2))


@cache
def _release(package: str) -> tuple[int, ...]:
    return tuple(map(int, re.findall(r"\d+", version(package))[:3]))


def inference_data(groups: Mapping[str, xr.Dataset]) -> Any:
    """Make what ``pm.sample`` returns on this stack, from groups by their paths."""
    return _tree(groups) if uses_datatree() else _flat(groups)


def _tree(groups: Mapping[str, xr.Dataset]) -> xr.DataTree:
    groups = {path: _without_slashes(data) for path, data in groups.items()}
    if not any({"", ".", ".."} & {*path.split("/")} for path in groups if path != _ROOT):
        with contextlib.suppress(ValueError, KeyError):
            if any("/" in path for path in groups):
                return xr.DataTree.from_dict(groups)
            tree = xr.DataTree()  # `from_dict` would copy each node, which takes a sixth longer
            tree.children = {name: xr.DataTree(data) for name, data in groups.items()}
            return tree
    # The groups of an InferenceData need not align, nor have names that are paths.
    tree = xr.DataTree.from_dict({escaped(path): data for path, data in groups.items()})
    tree.attrs = groups[_ROOT].attrs if _ROOT in groups else {}
    return tree


def _flat(groups: Mapping[str, xr.Dataset]) -> Any:
    """Make an InferenceData. A nested group is named by its path, and the root is the group "/"."""
    import arviz

    named = {_ROOT * _is_taken(path) + path: data for path, data in groups.items()}
    root = named.pop(_ROOT, xr.Dataset())
    if root.variables:
        named[_ROOT] = xr.Dataset(root.data_vars, root.coords)
    entry = arviz.InferenceData(attrs=root.attrs, **named)
    for name, data in named.items():
        if name not in entry:  # the constructor drops a group that has no variables
            entry[name] = data
    return entry


def _is_taken(name: str) -> bool:
    """Return whether an InferenceData has another use for this name."""
    import arviz

    others = ("self", "save_warmup", "warn_on_custom_groups", "_attrs", "_groups", "_groups_warmup")
    return name in others or hasattr(arviz.InferenceData, name)


def _without_slashes(data: xr.Dataset) -> xr.Dataset:
    """Escape the slashes in names, which a DataTree would take for paths."""
    texts = (name for name in (*data.variables, *data.dims) if isinstance(name, str))
    names = {name: name.replace("/", "%2F") for name in texts if "/" in name}
    return data.rename(names) if names else data


def groups_of(data: Any) -> dict[str, xr.Dataset]:
    """Return an entry's groups by their paths, undoing `inference_data`."""
    if isinstance(data, xr.DataTree):
        groups = {node.relative_to(data): node.to_dataset() for node in data.descendants}
        root = data.to_dataset()
    else:
        # `entry.name = dataset` adds a group that ArviZ does not list.
        unlisted = [name for name, value in vars(data).items() if isinstance(value, xr.Dataset)]
        groups = {
            name[1:] if name[:1] == _ROOT and _is_taken(name[1:]) else name: getattr(data, name)
            for name in (*data.groups(), *unlisted)
        }
        root = groups.pop(_ROOT, xr.Dataset()).assign_attrs(data.attrs)
    return groups | {_ROOT: root} if root.variables or root.attrs else groups


def nodes_of(data: Any) -> list[tuple[str, Any]]:
    """Return an entry's groups themselves, of which `groups_of` may give copies."""
    if isinstance(data, xr.DataTree):
        return [(node.path, node) for node in data.subtree]
    return [(name, value) for name, value in vars(data).items() if isinstance(value, xr.Dataset)]


def take_apart(data: Any) -> None:
    """Break a tree's reference cycles, which would keep its arrays until a full collection."""
    if isinstance(data, xr.DataTree):
        data.children = {}


def is_inference_data(data: Any) -> bool:
    return isinstance(data, xr.DataTree) or (
        hasattr(data, "groups") and hasattr(data, "add_groups")
    )


def tail_probability() -> float:
    """Return the probability in the tail that ``az.ess(method="tail")`` looks at."""
    if not uses_datatree():
        return 0.05
    from arviz_base import rcParams

    return min(rcParams["stats.ci_prob"], 1 - rcParams["stats.ci_prob"])
