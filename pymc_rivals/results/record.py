"""The content of a `Fit`, whether it came from a run, a checkpoint, a file or a pickle."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping, Sequence
from functools import cache, partial
from typing import Any

import numpy as np
import pandas as pd

from ..storage.failures import picklable
from ..storage.trace import Trace
from ..util.keys import ByKey, level_names
from .entry import BuiltEntry, Entry
from .labelling import key_index
from .origin import Origin
from .summary import Tables, merged_tables, stored_tables, with_missed_modes


class Record:
    """Each target's entry or failure by key, and the `Origin` that has its row of the tables.

    ``entries`` may include the draws of targets that failed, which become ``salvaged``.
    ``origins`` is one origin for all of its keys, or a mapping from each key to its own.

    ``live_traces`` are the traces that `Fit.extend` goes on from. Their run refers to them weakly,
    so a target's draws are freed with the last record that has that target.

    ``missed`` has the targets that stay flagged, whatever their origins say (see `missed_modes`).
    """

    def __init__(
        self,
        origins: Origin | Mapping[Hashable, Origin],
        entries: Mapping[Hashable, Entry],
        failures: Mapping[Hashable, Exception],
        live_traces: Mapping[Hashable, Trace] | None = None,
        missed: Mapping[Hashable, str] | None = None,
    ) -> None:
        if isinstance(origins, Origin):
            origins = dict.fromkeys(origins.keys, origins)
        self.keys, self.origins = tuple(origins), ByKey(origins.items())
        self.failures = ByKey(failures.items())
        self.live_traces = ByKey((live_traces or {}).items())
        self.missed = ByKey((missed or {}).items())
        with_draws = [(key, entries[key]) for key in self.keys if key in entries]
        self.entries = ByKey(item for item in with_draws if item[0] not in failures)
        self.salvaged = ByKey(item for item in with_draws if item[0] in failures)
        self.runs: dict[Origin, list[Hashable]] = {}
        """The keys that came from each origin."""
        for key, origin in origins.items():
            self.runs.setdefault(origin, []).append(key)
        self.on_disk = any(origin.on_disk for origin in self.runs)
        self.cores = min((origin.cores for origin in self.runs if origin.cores), default=None)
        self.stopped_by: str | None = _common([origin.stopped_by for origin in self.runs])
        given = (origin.settings.get("key_names") for origin in self.runs)
        self.key_names = level_names(self.keys, given)
        """The names by which tables call the levels of the keys, or None for ``target``."""
        self.settings: Mapping[str, Any] = {"key_names": self.key_names} | {
            name: _common([origin.settings.get(name) for origin in self.runs])
            for name in ("loss", "chains", "criterion")
        }
        self.tables: Callable[[], Tables] = cache(
            partial(
                _tabulate,
                self.keys,
                self.runs,
                self.settings,
                self.by_position(self.missed) if self.missed else {},
            )
        )

    @property
    def summary(self) -> pd.DataFrame:
        return self.tables().summary

    @property
    def history(self) -> dict[str, np.ndarray]:
        return self.tables().history

    @property
    def loss(self) -> float:
        return self.tables().loss

    def summary_of(self, keys: Sequence[Hashable]) -> pd.DataFrame:
        """Return some targets' rows of the summary, without working out the others'."""
        return Record({key: self.origins[key] for key in keys}, {}, {}, None, self.missed).summary

    def with_entries(self, entries: Mapping[Hashable, Entry]) -> Record:
        """Return a record in which these take the place of the entries, or the salvaged ones."""
        new = object.__new__(Record)
        vars(new).update(vars(self))
        new.entries, new.salvaged = (
            ByKey((key, entries.get(key, entry)) for key, entry in own.items())
            for own in (self.entries, self.salvaged)
        )
        return new

    def by_position(self, by_key: Mapping[Hashable, Any]) -> dict[int, Any]:
        """Replace keys with the targets' positions, by which files and pickles go."""
        return {at: by_key[key] for at, key in enumerate(self.keys) if key in by_key}

    def __getstate__(self) -> dict[str, Any]:
        """Build every entry, so that a pickle has no tie to the run or to the disk.

        Released pickles hold this very dict, so its keys and their meanings must stay.
        """

        def built(entries: Mapping[Hashable, Entry]) -> dict[int, Any]:
            return {at: partial(dict, x.datasets()) for at, x in self.by_position(entries).items()}

        return {
            "keys": self.keys,
            "builders": built(self.entries),
            "salvaged": built(self.salvaged),
            "failures": {at: picklable(x) for at, x in self.by_position(self.failures).items()},
            **self.tables()._asdict(),
            "stopped_by": self.stopped_by,
            "settings": self.settings,
        }

    def __setstate__(self, state: Mapping[str, Any]) -> None:
        keys, builders = state["keys"], {**state["builders"], **state["salvaged"]}
        summary = state["summary"].set_axis(key_index(keys))  # a pickle may have split tuple keys
        stored = summary, state["history"], state["loss"], state.get("losses")
        tables = partial(stored_tables, *stored, state["settings"].get("loss"))
        Record.__init__(
            self,
            Origin(keys, tables, state["stopped_by"], state["settings"]),
            {keys[at]: BuiltEntry(build) for at, build in builders.items()},
            {keys[at]: error for at, error in state["failures"].items()},
        )


def _common(values: Sequence[Any]) -> Any:
    """Return the value that all have, or None if they differ."""
    return values[0] if len(set(values)) == 1 else None


def _tabulate(
    keys: Sequence[Hashable],
    runs: Mapping[Origin, Sequence[Hashable]],
    settings: Mapping[str, Any],
    missed: Mapping[int, str],
) -> Tables:
    tables = _of_origins(keys, runs, settings)
    return with_missed_modes(tables, missed) if missed else tables


def _of_origins(
    keys: Sequence[Hashable], runs: Mapping[Origin, Sequence[Hashable]], settings: Mapping[str, Any]
) -> Tables:
    if len(runs) == 1 and (only := next(iter(runs))).keys == keys:
        return only.tables
    positions = {key: position for position, key in enumerate(keys)}
    parts = [
        ([positions[key] for key in own], origin.tables_of(own)) for origin, own in runs.items()
    ]
    # Errors by different criteria are in different units, and so have no common loss.
    return merged_tables(keys, parts, settings["loss"] if settings["criterion"] else None)
