"""The index of a table that has several rows for each target."""

from __future__ import annotations

from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd

from .labelling import key_index


def two_levels(
    keys: Sequence[Hashable],
    labels: Sequence[Sequence[Hashable]],
    name: str,
    order: Sequence[Hashable] = (),
) -> pd.MultiIndex:
    """Pair each key with each of its labels, in their order. A tuple stays one label."""
    codes = {label: code for code, label in enumerate(order)}
    inner = [codes.setdefault(label, len(codes)) for own in labels for label in own]
    outer = np.repeat(np.arange(len(keys)), [len(own) for own in labels])
    levels = [key_index(keys), key_index(list(codes))]
    # Verifying makes every label that pandas reads as missing into NaN, which `loc` can then find.
    # Several such labels would become one.
    verify = all(level.isna().sum() < 2 for level in levels)
    return pd.MultiIndex(levels, [outer, inner], names=["target", name], verify_integrity=verify)
