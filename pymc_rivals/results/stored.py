"""A `Record` to and from the places that outlast a process: a netCDF file and a checkpoint."""

from __future__ import annotations

import json
from collections.abc import Hashable, Sequence
from datetime import UTC, datetime
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ..allocation.ledger import LOOK
from ..convergence.prefix import Prefix
from ..samplers.protocol import digest
from ..storage import failures
from ..storage.checkpoint.reader import CheckpointReader
from ..storage.netcdf import saving
from ..storage.netcdf.loading import SavedFit
from ..util.threads import thread_map
from .arviz_compat import tail_probability
from .entry import SavedEntry
from .labelling import key_index
from .origin import Origin
from .record import Record
from .summary import Tables, stored_tables, tabulate
from .trace_entry import TraceEntry, own_version

_LOSSES = "weighted_error"
"""The stored column that holds `Tables.losses`, and that the summary does not show."""


def save(record: Record, path: Path) -> None:
    entries = record.by_position({**record.entries, **record.salvaged})
    groups = ((position, entry.datasets()) for position, entry in entries.items())
    attrs = {
        "pymc_rivals_version": own_version(),
        "loss": record.loss,
        "stopped_by": record.stopped_by or "",
        "settings": json.dumps(dict(record.settings)),
    }
    saving.save(path, record.keys, record.failures, groups, _columns(record), record.history, attrs)


def load_file(path: Path) -> Record:
    file = SavedFit(path)
    keys, settings = file.keys, json.loads(file.attrs["settings"])
    stored = file.summary, file.history, float(file.attrs["loss"])
    tables = partial(_read_tables, keys, *stored, settings["loss"])
    return Record(
        Origin(keys, tables, file.attrs["stopped_by"] or None, settings, on_disk=True),
        {keys[position]: SavedEntry(file, position) for position in file.with_draws},
        {keys[position]: error for position, error in file.failures.items()},
    )


def checkpoint_summary(record: Record, created_at: datetime) -> tuple[int, dict[str, Any]]:
    """Return a hash that a repeated call arrives at too, and what `load_checkpoint` is to read."""
    columns, errors = _columns(record), record.by_position(record.failures)
    salvaged = record.by_position(record.salvaged)
    tree = {
        "summary": {name: x.tolist() if x.dtype == object else x for name, x in columns.items()},
        "history": record.history,
        "failures": {position: failures.describe(error) for position, error in errors.items()},
        "salvaged": {position: entry.length for position, entry in salvaged.items()},
        "loss": float(record.loss),
        "stopped_by": record.stopped_by,
        "created_at": created_at,
    }
    outcome = columns["draws"].tolist(), tree["failures"], record.stopped_by
    return int(digest(outcome)[:15], 16), tree


def load_checkpoint(path: Path) -> Record:
    """Return what the last call returned or, if it has not ended, every draw so far."""
    folder = CheckpointReader(path, tail_probability())
    keys, ended = folder.keys, folder.read_summary()
    settings = {
        name: folder.options.get(name) for name in ("loss", "chains", "criterion", "key_names")
    }
    if ended is not None:
        errors = {at: failures.revive(text) for at, text in ended["failures"].items()}
        draws = ended["summary"]["draws"].tolist()
        lengths = {at: n for at, n in enumerate(draws) if at not in errors} | ended["salvaged"]
        stored = ended["summary"], ended["history"], ended["loss"]
        tables = partial(_read_tables, keys, *stored, settings["loss"])
        origin = Origin(keys, tables, ended["stopped_by"], settings, on_disk=True)
        created_at = ended["created_at"]
    # A folder has less than its summary says if a damaged file has been set aside.
    if ended is None or any(folder.lengths.get(at, 0) < n for at, n in lengths.items()):
        lengths, created_at = folder.lengths, datetime.now(UTC)
        errors = {at: failures.unfinished(None) for at in range(len(keys)) if at not in lengths}
        origin = _FolderInMidRun(folder, settings)
    return Record(
        origin,
        {
            keys[at]: TraceEntry(partial(folder.trace, at), n, created_at)
            for at, n in lengths.items()
        },
        {keys[at]: error for at, error in errors.items()},
    )


class _FolderInMidRun(Origin):
    """A folder that has no summary, so that a target's row comes from reading its draws."""

    def __init__(self, folder: CheckpointReader, settings: dict[str, Any]) -> None:
        self._folder = folder
        tables = partial(self.tables_of, folder.keys)
        super().__init__(folder.keys, tables, None, settings, on_disk=True)

    def tables_of(self, keys: Sequence[Hashable]) -> Tables:
        def assessed(key: Hashable) -> Prefix:
            trace = self._folder.trace(self.positions[key])
            trace.assess(trace.length)
            return Prefix(trace, trace.length)

        with_draws = [key for key in keys if self.positions[key] in self._folder.lengths]
        prefixes = thread_map(assessed, with_draws, None, "Assessing")
        drawn = dict(zip(with_draws, prefixes, strict=True))
        return tabulate(keys, drawn, np.empty(0, LOOK), self.settings["loss"])


def _columns(record: Record) -> dict[str, np.ndarray]:
    shown = {str(name): column.to_numpy() for name, column in record.summary.items()}
    return shown | {_LOSSES: record.tables().losses}


def _read_tables(
    keys: Sequence[Hashable],
    columns: dict[str, Any],
    history: dict[str, np.ndarray],
    total: float,
    loss: str | float | None,
) -> Tables:
    """Undo `_columns`. ``total`` is the stored loss, and ``loss`` the option."""
    shown = {name: np.asarray(x).tolist() for name, x in columns.items() if name != _LOSSES}
    summary = pd.DataFrame(shown, index=key_index(keys))
    return stored_tables(summary, history, total, columns.get(_LOSSES), loss)
