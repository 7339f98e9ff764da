"""What the tables over all targets have in common."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import numpy as np
import pandas as pd

from ..run.progress import ProgressBar
from .labelling import key_index

T = TypeVar("T")
_PATIENCE = 2.0
"""The seconds after which progress is shown."""


def for_targets(work: Callable[[int], T], targets: Sequence[int], phase: str) -> dict[int, T]:
    """``work`` on each target, on all cores."""
    import loky

    found: dict[int, T] = {}
    threads = ThreadPoolExecutor(loky.cpu_count(), "pymc-rivals")
    try:
        with ProgressBar(True, _PATIENCE) as display:
            for target, result in zip(targets, threads.map(work, targets), strict=True):
                found[target] = result
                display.counting(phase, len(found), len(targets))
    finally:
        threads.shutdown(cancel_futures=True)
    return found


def two_levels(
    keys: Sequence[Hashable],
    labels: Sequence[Sequence[Hashable]],
    name: str,
    order: Sequence[Hashable] = (),
) -> pd.MultiIndex:
    """Each key with each of its labels. A tuple stays one label, and the order stays too."""
    codes = {label: code for code, label in enumerate(order)}
    inner = [codes.setdefault(label, len(codes)) for own in labels for label in own]
    outer = np.repeat(np.arange(len(keys)), [len(own) for own in labels])
    levels = [_level(keys), _level(codes)]
    # Verifying makes every label that pandas reads as missing into NaN, which `loc` can then find.
    # Several such labels would become one.
    verify = all(level.isna().sum() < 2 for level in levels)
    return pd.MultiIndex(levels, [outer, inner], names=["target", name], verify_integrity=verify)


def _level(labels: Iterable[Hashable]) -> pd.Index:
    index = key_index(list(labels), None)
    return index.to_flat_index() if isinstance(index, pd.MultiIndex) else index
