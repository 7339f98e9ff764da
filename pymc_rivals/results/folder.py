"""A checkpoint as a `Fit`, without the models. Nothing here writes to a folder."""

from __future__ import annotations

import warnings
from collections.abc import Hashable, Mapping
from dataclasses import replace
from datetime import UTC, datetime
from functools import cache, cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ..error.bins import Bins
from ..error.choose import check_bins
from ..error.criteria import CRITERIA
from ..run.assessment import assess
from ..run.report import Report, Result, unfinished
from ..run.schemes import Binning
from ..run.stored import Holdings
from ..run.tape import Tape
from ..schedule.allocation import overall, weighted
from ..schedule.ledger import LOOK
from ..storage import manifest
from ..storage.checkpoint import Checkpoint
from ..storage.codec import decode
from ..targets.protocol import digest
from . import failures
from .compat import tail_probability
from .entry import RunEntry, tape_group
from .groups import Entry, Group
from .labelling import key_index
from .record import Record, record_of
from .tables import for_targets


def report_tree(report: Report, record: Record) -> tuple[int, dict[str, Any]]:
    """What a call came to, for its checkpoint, and a hash that a repeated call arrives at too."""
    columns = {name: column.to_numpy() for name, column in record.summary.items()}
    tree = {
        "summary": {name: x.tolist() if x.dtype == object else x for name, x in columns.items()},
        "history": record.history,
        "failures": {t: failures.describe(error) for t, error in report.failures.items()},
        "salvaged": {target: result.length for target, result in report.salvaged.items()},
        "loss": float(report.loss),
        "stopped_by": report.stopped_by,
        "created_at": report.created_at,
    }
    outcome = columns["draws"].tolist(), tree["failures"], report.stopped_by
    return int(digest(outcome)[:15], 16), tree


def load(path: Path) -> Record:
    if not any(path.glob("segment-*")) and not (path / manifest.NAME).exists():
        raise ValueError(f"The folder {path} is no checkpoint: it has no {manifest.NAME}.")
    folder = _Folder(path)
    if folder.holdings.report is None:
        return _Unreported(folder)
    report = folder.holdings.report[1].read()
    errors = {target: failures.revive(text) for target, text in report["failures"].items()}
    summary = pd.DataFrame(report["summary"], index=key_index(folder.keys))
    lengths = {t: n for t, n in enumerate(summary["draws"].tolist()) if t not in errors}
    if any(folder.holdings[t].length < n for t, n in (lengths | report["salvaged"]).items()):
        return _Unreported(folder)  # a damaged file has been set aside
    folder.created_at = report["created_at"]
    return Record(
        folder.keys,
        folder.entries(lengths),
        folder.entries(report["salvaged"]),
        errors,
        summary,
        report["history"],
        report["loss"],
        report["stopped_by"],
        folder.settings,
        on_disk=True,
    )


class _Folder:
    """The segments that were there when it was opened."""

    def __init__(self, path: Path) -> None:
        self.checkpoint, self.holdings = Checkpoint(path), Holdings()
        self.run = run = self.checkpoint.run()
        for segment in self.checkpoint.read(thorough=False):
            self.holdings.add(segment)
        self.keys: tuple[Hashable, ...] = tuple(map(decode, run["keys"]))
        self.settings = {name: run[name] for name in ("loss", "chains", "criterion")}
        self.lengths = {t: n for t, held in sorted(self.holdings.items()) if (n := held.length)}
        self.created_at = datetime.now(UTC)
        bins, tail = check_bins(run["bins"]), run.get("tail", tail_probability())
        self._binning = Binning(bins, run["joint"], run["autocorrelation"], tail)
        if self.checkpoint.format == 1 and any(not self.holdings[t].about for t in self.lengths):
            warnings.warn(
                f"The checkpoint {path} has format 1, which holds draws but no dims, coords or "
                "observed data. Repeat its call to pmr.sample once, and it has them.",
                stacklevel=4,
            )

    def entries(self, lengths: Mapping[int, int]) -> dict[int, Entry]:
        return {target: _FolderEntry(self, target, length) for target, length in lengths.items()}

    def tape(self, target: int) -> Tape:
        tape = self.holdings[target].described()
        self.holdings[target].play(tape)
        return tape

    def result(self, target: int, length: int) -> Result:
        tape, bins = self.tape(target), self.holdings[target].read_bins()
        tape.scheme = self._binning.scheme(tape, self._for_now[target] if bins is None else bins)
        criterion = CRITERIA.get(self.run["criterion"], CRITERIA["grassberger"])
        return Result.of(tape, length, assess(tape, length, criterion), self.created_at)

    @cached_property
    def _for_now(self) -> Mapping[int, Mapping[str, Bins]]:
        """From the pilots so far."""
        return self._binning.choose({target: self.tape(target) for target in self.lengths})


class _FolderEntry(Entry):
    def __init__(self, folder: _Folder, target: int, length: int) -> None:
        self._folder, self._target, self._length = folder, target, length

    def __call__(self) -> dict[str, xr.Dataset]:
        return RunEntry(self._folder.result(self._target, self._length))()

    def group(self, name: str) -> Group | None:
        folder = self._folder
        if name == "mc_error":
            return RunEntry(folder.result(self._target, self._length)).group(name)
        tape = folder.tape(self._target)
        return tape_group(
            tape, self._length, name, tape.seconds_for(self._length), folder.created_at
        )


class _Unreported(Record):
    """Every draw of a call that has not ended. They are assessed once the summary is asked for."""

    def __init__(self, folder: _Folder) -> None:
        absent = {t: unfinished(None) for t in range(len(folder.keys)) if t not in folder.lengths}
        vars(self).update(
            keys=folder.keys,
            builders=folder.entries(folder.lengths),
            salvaged={},
            failures=absent,
            stopped_by=None,
            settings=folder.settings,
            on_disk=True,
            assessed=cache(partial(_assessed, folder, absent)),
        )

    def __getattr__(self, name: str) -> Any:
        if name not in ("summary", "history", "loss"):
            raise AttributeError(name)
        return getattr(self.assessed(), name)


def _assessed(folder: _Folder, absent: Mapping[int, Exception]) -> Record:
    lengths, run = folder.lengths, folder.run
    for target in lengths:  # bins that are not fixed yet are chosen once, before threads ask
        if folder.holdings[target].bins is None:
            folder.result(target, lengths[target])
            break
    results = for_targets(lambda t: folder.result(t, lengths[t]), list(lengths), "Assessing")
    if run["criterion"] not in CRITERIA:  # the user's own, whose code is not here
        results = {
            t: replace(r, quality=r.quality._replace(criterion_error=np.nan))
            for t, r in results.items()
        }
    errors = np.array([result.quality.criterion_error for result in results.values()])
    weights = np.array(run["weights"])[list(results)]
    report = Report(
        folder.keys,
        results,
        absent,
        frozenset(),
        {},
        np.empty(0, LOOK),
        overall(weighted(weights, errors), run["loss"] == "avg"),
        None,
        None,
        folder.settings,
    )
    return record_of(report)
