"""Read a checkpoint's traces without its models. Nothing here writes to the folder."""

from __future__ import annotations

import threading
import warnings
from collections.abc import Hashable, Mapping
from pathlib import Path
from typing import Any

from ...stats.bins import Bins
from ...stats.choose_bins import check_bins
from ...stats.criteria import CRITERIA
from .. import migration
from ..binning import Binning
from ..codec import decode
from ..trace import Trace
from . import manifest
from .folder import Folder


class CheckpointReader:
    """The segments that were in a folder when it was opened, though a run may be adding more.

    ``tail`` is the probability for the tail ESS, if the manifest has none.
    """

    def __init__(self, path: Path, tail: float) -> None:
        if not any(path.glob("segment-*")) and not (path / manifest.NAME).exists():
            raise ValueError(f"The folder {path} is no checkpoint: it has no {manifest.NAME}.")
        self._folder = folder = Folder(path)
        self.options = options = folder.read_manifest()
        folder.read(thorough=False)
        self.keys: tuple[Hashable, ...] = tuple(map(decode, options["keys"]))
        self.lengths = {p: n for p, stored in sorted(folder.traces.items()) if (n := stored.length)}
        """The length of each trace that has draws, by its position."""
        bins, tail = check_bins(options["bins"]), options.get("tail", tail)
        self._binning = Binning(bins, options["joint"], options["autocorrelation"], tail)
        self._bins_for_now: dict[int, Mapping[str, Bins]] = {}
        self._lock = threading.Lock()
        if any(own.kept and not own.description for own in folder.traces.values()):
            warnings.warn(
                f"The checkpoint {path} has format 1, which holds draws but no dims, coords or "
                "observed data. Repeat its call to pmr.sample once, and it has them.",
                stacklevel=4,
            )

    def read_summary(self) -> dict[str, Any] | None:
        """Return what the last call wrote as it ended, or None if a call has not ended."""
        return self._folder.summary[1].read() if self._folder.summary else None

    def trace(self, position: int) -> Trace:
        """Return a target's trace, whose draws stay on disk."""
        trace, bins = self._unscored(position), self._folder.traces[position].read_bins()
        if bins is None:  # the run has yet to fix them, so they come from the pilots so far
            with self._lock:
                if not self._bins_for_now:
                    traces = {other: self._unscored(other) for other in self.lengths}
                    self._bins_for_now = self._binning.choose(traces)
            bins = dict(self._bins_for_now[position])
        criterion = CRITERIA.get(self.options["criterion"])  # the user's own is not stored
        trace.start_scoring(self._binning.scheme(trace, bins), criterion)
        return trace

    def _unscored(self, position: int) -> Trace:
        stored, key = self._folder.traces[position], self.keys[position]
        if stored.description:
            trace = stored.read_empty_trace(key, position)
        else:
            weight = self.options["weights"][position]
            trace = migration.guess_empty_trace(stored, key, position, weight)
        stored.extend(trace)
        return trace
