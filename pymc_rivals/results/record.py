"""The content of a `Fit`, whether it came from a run, a file or a folder."""

from __future__ import annotations

import copy
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, fields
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
    on_disk: bool = False
    """Whether the builders read their draws, so that all of them together may not fit in memory."""

    def with_entries(
        self, builders: Mapping[int, Builder], salvaged: Mapping[int, Builder] | None = None
    ) -> Record:
        """With these in place of its own."""
        new = copy.copy(self)
        vars(new)["builders"] = {**self.builders, **builders}
        vars(new)["salvaged"] = {**self.salvaged, **(salvaged or {})}
        return new

    def materialised(self) -> Record:
        """With every entry built, and so no tie to the run or to the disk."""
        own = {field.name: getattr(self, field.name) for field in fields(self)}
        own.update(builders=_built(self.builders), salvaged=_built(self.salvaged), on_disk=False)
        return Record(**own)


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
        report.on_disk,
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
        "error": np.r_[looks["error"], [r.quality.criterion_error for _, r in late]],
    }
