"""The content of a `Fit`, whether it came from a run or from a file."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ..run.report import Report
from .entry import RunEntry
from .groups import Builder
from .summary import summarise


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


def record_of(report: Report) -> Record:
    return Record(
        report.keys,
        {target: RunEntry(result) for target, result in report.results.items()},
        {target: RunEntry(result) for target, result in report.salvaged.items()},
        report.failures,
        summarise(report),
        _history(report),
        report.loss,
        report.stopped_by,
        report.settings,
    )


def _history(report: Report) -> dict[str, np.ndarray]:
    """The looks, and a last one for each target that stopped within a block."""
    looks = report.history
    seen = np.zeros(len(report.keys), np.int64)
    np.maximum.at(seen, looks["target"], looks["draws"])
    late = [(t, r) for t, r in report.results.items() if r.length > seen[t]]
    return {
        "target": np.r_[looks["target"], [t for t, _ in late]].astype(np.int64),
        "draws": np.r_[looks["draws"], [r.length for _, r in late]].astype(np.int64),
        "error": np.r_[looks["error"], [r.criterion_error for _, r in late]],
    }
