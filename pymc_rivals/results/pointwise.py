"""Tables with a row for each target and observation: how they are made, and read back."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from itertools import product

import numpy as np
import pandas as pd

from ..util.keys import ByKey
from .labelling import key_index
from .plain_groups import Group
from .tables import two_levels

LEVELS = ["target", "observation"]


def observation_labels(group: Group, names: Sequence[str], with_name: bool) -> list[Hashable]:
    """Label each element of those arrays by its coordinate, or by a tuple if it has several.

    ``with_name`` puts the variable's name first in that tuple, to tell several variables apart.
    """
    dims, found = group.fitting_dims()[0], list[Hashable]()
    for name in names:
        lengths = zip(dims[name], group.arrays[name].shape[len(group.leading) :], strict=True)
        axes = [key_index(list(group.coords.get(dim, range(n)))) for dim, n in lengths] or [[0]]
        axes = [[name], *axes] if with_name else axes
        found.extend(product(*axes) if len(axes) > 1 else axes[0])
    return found


def pointwise_table(
    found: Mapping[Hashable, tuple[Sequence[Hashable], Sequence[np.ndarray]]],
    columns: Sequence[str],
) -> pd.DataFrame:
    """Make the table from each target's labels, and its values in each of the ``columns``."""
    index = two_levels(list(found), [labels for labels, _ in found.values()], LEVELS[1])
    values = [np.empty((len(columns), 0)), *(np.asarray(own) for _, own in found.values())]
    return pd.DataFrame(np.concatenate(values, axis=1).T, index, columns)


def rows_by_target(table: pd.DataFrame) -> ByKey[np.ndarray]:
    """Return the positions of each target's rows, with the targets in order of appearance."""
    codes, keys = table.index.codes[0], [*table.index.levels[0], np.nan]  # NaN has the code -1
    rows = pd.Series(codes).groupby(codes).indices
    return ByKey((keys[code], rows[code]) for code in pd.unique(codes))
