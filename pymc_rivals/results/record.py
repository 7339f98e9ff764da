"""The content of a `Fit`, whether it came from a run, a checkpoint, a file or a pickle."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping, Sequence
from functools import cache, partial
from typing import Any

import numpy as np
import pandas as pd

from .entry import BuiltEntry, Entry
from .keys import ByKey
from .summary import Tables


class Record:
    """Each target's entry or failure by key, and the tables of the whole run.

    ``entries`` may include the draws of targets that failed, which become ``salvaged``. ``tables``
    is called once, on first use, since for a checkpoint in mid-run it reads every posterior.
    """

    def __init__(
        self,
        keys: Sequence[Hashable],
        entries: Mapping[Hashable, Entry],
        failures: Mapping[Hashable, Exception],
        tables: Callable[[], Tables],
        stopped_by: str | None,
        settings: Mapping[str, Any],
        *,
        on_disk: bool = False,
        cores: int | None = None,
    ) -> None:
        self.keys, self.failures = tuple(keys), ByKey(failures.items())
        with_draws = [(key, entries[key]) for key in keys if key in entries]
        self.entries = ByKey(item for item in with_draws if item[0] not in failures)
        self.salvaged = ByKey(item for item in with_draws if item[0] in failures)
        self.stopped_by, self.settings = stopped_by, settings
        self.on_disk = on_disk
        """Whether the entries read their draws from files, and so may not all fit in memory."""
        self.cores = cores
        """The threads for work on all targets, such as estimates. None is one for each CPU."""
        self._tables = cache(tables)

    @property
    def summary(self) -> pd.DataFrame:
        return self._tables().summary

    @property
    def history(self) -> dict[str, np.ndarray]:
        return self._tables().history

    @property
    def loss(self) -> float:
        return self._tables().loss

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
            "failures": self.by_position(self.failures),
            **self._tables()._asdict(),
            "stopped_by": self.stopped_by,
            "settings": self.settings,
        }

    def __setstate__(self, state: Mapping[str, Any]) -> None:
        keys, builders = state["keys"], {**state["builders"], **state["salvaged"]}
        Record.__init__(
            self,
            keys,
            {keys[at]: BuiltEntry(build) for at, build in builders.items()},
            {keys[at]: error for at, error in state["failures"].items()},
            partial(Tables, state["summary"], state["history"], state["loss"]),
            state["stopped_by"],
            state["settings"],
        )
