"""Choose the same few draws of every target, so that xarray can align what is made from them."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from .plain_groups import Group
from .record import Record


def evenly_spaced(length: int, count: int) -> np.ndarray:
    """Return ``count`` positions among ``length`` draws. They repeat if there are too few."""
    return np.arange(count) * length // count


def shared_draws(record: Record, count: int) -> pd.Index | None:
    """Return at most ``count`` evenly spaced ``draw`` labels that every posterior has.

    Return None if no target has a posterior.
    """
    shared = None
    for key, entry in record.entries.items():
        if (own := entry.draw_labels()) is None:
            continue
        shared = own if shared is None else shared.intersection(own)
        if shared.empty:
            raise ValueError(
                f"draws={count} takes the same draws of every target, but the posterior of {key!r} "
                "has none of the `draw` labels that the targets before it share. Leave out "
                "`draws`, or take such targets apart with fit.select(keys)."
            )
    return None if shared is None else shared[evenly_spaced(len(shared), min(count, len(shared)))]


def at_draws(group: Group, labels: pd.Index) -> Group:
    """Take the draws of a group that have these labels."""
    own = pd.Index(group.coords.get("draw", range(next(iter(group.arrays.values())).shape[1])))
    if (wanted := own.isin(labels)).all():
        return group
    arrays = {name: x[:, wanted] for name, x in group.arrays.items()}
    return replace(group, arrays=arrays, coords={**group.coords, "draw": own[wanted].to_numpy()})
