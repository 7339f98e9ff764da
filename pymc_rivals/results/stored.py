"""A `Record` to and from the places that outlast a process: a netCDF file and a checkpoint."""

from __future__ import annotations

import json
from datetime import UTC, datetime
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ..backends import failures
from ..backends.checkpoint.reader import CheckpointReader
from ..backends.netcdf import saving
from ..backends.netcdf.loading import SavedFit
from ..backends.prefix import Prefix
from ..schedule.ledger import LOOK
from ..targets.protocol import digest
from ..threads import thread_map
from .compat import tail_probability
from .entry import SavedEntry
from .labelling import key_index
from .record import Record
from .summary import Tables, tabulate
from .trace_entry import TraceEntry, own_version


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
    keys, columns = file.keys, {name: x.tolist() for name, x in file.summary.items()}
    summary = pd.DataFrame(columns, index=key_index(keys))
    return Record(
        keys,
        {keys[position]: SavedEntry(file, position) for position in file.with_draws},
        {keys[position]: error for position, error in file.failures.items()},
        partial(Tables, summary, file.history, float(file.attrs["loss"])),
        file.attrs["stopped_by"] or None,
        json.loads(file.attrs["settings"]),
        on_disk=True,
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
    if ended is not None:
        errors = {at: failures.revive(text) for at, text in ended["failures"].items()}
        summary = pd.DataFrame(ended["summary"], index=key_index(keys))
        lengths = {at: n for at, n in enumerate(summary["draws"].tolist()) if at not in errors}
        lengths |= ended["salvaged"]
        tables = partial(Tables, summary, ended["history"], ended["loss"])
        stopped_by, created_at = ended["stopped_by"], ended["created_at"]
    # A folder has less than its summary says if a damaged file has been set aside.
    if ended is None or any(folder.lengths.get(at, 0) < n for at, n in lengths.items()):
        lengths, tables = folder.lengths, partial(_tabulate_all, folder)
        errors = {at: failures.unfinished(None) for at in range(len(keys)) if at not in lengths}
        stopped_by, created_at = None, datetime.now(UTC)
    return Record(
        keys,
        {
            keys[at]: TraceEntry(partial(folder.trace, at), n, created_at)
            for at, n in lengths.items()
        },
        {keys[at]: error for at, error in errors.items()},
        tables,
        stopped_by,
        {name: folder.options[name] for name in ("loss", "chains", "criterion")},
        on_disk=True,
    )


def _tabulate_all(folder: CheckpointReader) -> Tables:
    def assessed(position: int) -> Prefix:
        trace = folder.trace(position)
        trace.assess(trace.length)
        return Prefix(trace, trace.length)

    prefixes = thread_map(assessed, list(folder.lengths), None, "Assessing")
    drawn = {prefix.trace.description.key: prefix for prefix in prefixes}
    return tabulate(folder.keys, drawn, np.empty(0, LOOK), folder.options["loss"] == "avg")


def _columns(record: Record) -> dict[str, np.ndarray]:
    return {str(name): column.to_numpy() for name, column in record.summary.items()}
