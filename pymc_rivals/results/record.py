"""The content of a `Fit`, whether it came from a run or from a file."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

Builder = Callable[[], dict[str, xr.Dataset]]
"""Makes an entry's groups, by path. What the entry holds itself, if anything, is under "/"."""


@dataclass(frozen=True, eq=False)
class Record:
    """Targets go by their position in ``keys``."""

    keys: tuple[Hashable, ...]
    builders: Mapping[int, Builder]
    salvaged: Mapping[int, Builder]
    failures: Mapping[int, Exception]
    summary: pd.DataFrame
    history: dict[str, np.ndarray]
    loss: float
    stopped_by: str | None
    settings: Mapping[str, Any]

    def materialised(self) -> Record:
        """With every entry built, and so no tie to the run."""
        return replace(self, builders=_built(self.builders), salvaged=_built(self.salvaged))


def _built(builders: Mapping[int, Builder]) -> dict[int, Builder]:
    return {target: partial(dict, build()) for target, build in builders.items()}
