"""Move a run's draws to a checkpoint as they come, and take them up again.

The allocation is not stored. It follows from the traces, and is worked out again on resuming.
"""

import logging
from collections.abc import Hashable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any

from ...samplers.protocol import Sampler
from ...stats.bins import Bins
from ..codec import encode
from ..memory import Allowance
from ..trace import Chunk, Description, Trace
from . import contents, manifest, same_targets
from .folder import Folder
from .same_options import differences

logger = logging.getLogger("pymc_rivals")
_SEGMENT_BYTES = 24 << 20
"""A segment is written as soon as this many bytes of draws wait for one."""


class CheckpointWriter:
    """Keeps a folder up to date with a run's ``traces``, which the run fills.

    ``keys``, ``digests``, ``traces`` and ``samplers`` are indexed by a target's position in the
    run. A digest is its `Source.content`, taken before sampling could change the user's objects.
    ``options`` are the run's, as JSON.
    """

    def __init__(
        self,
        folder: Folder,
        options: Mapping[str, Any],
        keys: Sequence[Hashable],
        digests: Sequence[str],
        traces: Mapping[int, Trace],
        samplers: Mapping[int, Sampler],
    ) -> None:
        self.folder, self._options, self._keys, self._digests = folder, options, keys, digests
        self._traces, self._samplers = traces, samplers
        self.bins: dict[int, Mapping[str, Bins]] = {}
        """The bins that are fixed for good."""
        self.tail: float = options["tail"]
        """The probability for the tail ESS in the run's first call, whatever ArviZ's is now."""
        self._allowance = Allowance()
        self._kept: list[tuple[Trace, Chunk]] = []
        """The saved chunks that their traces still have in memory."""
        self._unsaved: dict[int, int] = {}
        """The transition from which a target's draws are in memory alone."""
        self._unsaved_bytes = 0
        self._undescribed: set[int] = set()
        """The targets whose description or bins the folder may lack."""
        self._recognised: set[int] = set()
        self._marks: dict[int, tuple[int, Any]] = {}
        """`Sampler.marks` that a shard has taken, with the length at which it took them."""
        self._is_behind = False
        """Whether the traces may lack something that has been read from the folder."""

    @property
    def due(self) -> bool:
        """Whether to `flush`. That waits for a write in progress, and would leave workers idle."""
        most = _SEGMENT_BYTES * (4 if self.folder.is_writing else 1)
        return self._unsaved_bytes > most or self.folder.due

    @contextmanager
    def opened(self) -> Iterator[None]:
        """Lock the folder for one call, and refuse it if it belongs to another run."""
        with self.folder.opened(self._options) as stored:
            if changes := differences(stored, self._options):
                raise same_targets.other_run(self.folder.path, changes)
            self.tail = stored.get("tail", self.tail)
            yield

    def read(self) -> dict[int, Any] | None:
        """Return a chain's state for each target that has stored draws. None if nothing is new."""
        known = self.folder.known
        try:
            self.folder.read(thorough=True)
        finally:
            self._is_behind |= self.folder.known != known
        if not self._is_behind:
            return None
        return {
            p: own.read_first_states()[0] for p, own in self.folder.traces.items() if own.length
        }

    def resume(self, descriptions: Mapping[int, Description]) -> Iterator[Trace]:
        """Add what `read` found to the traces. Yield a new trace for each target that had none."""
        self._recognise()
        for position, stored in self.folder.traces.items():
            if bins := stored.read_bins():
                self.bins[position] = bins
            if not stored.length:
                continue
            if (trace := self._traces.get(position)) is None:
                description = descriptions[position]._replace(kept=stored.kept)
                if not self._samplers[position].resumable:
                    description = description._replace(cap=stored.length)
                trace = Trace(description, stored.read_tuning())
            if stored.extend(trace, self._allowance):
                self._unsaved.pop(position, None)
            stored.drop_description_unless(trace.layout)
            if position not in self._traces:
                yield trace
        self._undescribed.update(self._traces)
        self._is_behind = False

    def fix_bins(self, bins: Mapping[int, Mapping[str, Bins]]) -> None:
        self.bins.update(bins)
        self._undescribed.update(self._traces)

    def check_state(self, position: int, state: Any) -> None:
        """Raise if the state of one of the target's chains cannot be stored."""
        try:
            encode(state, [])
        except TypeError as error:
            raise TypeError(
                f"checkpoint= must store the state of target {self._keys[position]!r}. "
                f"{error}: make it of arrays, numbers and strings, in tuples, lists and dicts."
            ) from None

    def note(self, trace: Trace, start: int, marks: Any = None) -> None:
        """Note that the trace has new chunks from transition ``start``, for `flush` to write.

        ``marks`` are its sampler's marks at the chains' present states, if they are known.
        """
        position = trace.description.position
        if marks:
            self._marks[position] = trace.length, marks
        self._unsaved.setdefault(position, start)
        self._unsaved_bytes += sum(chunk.nbytes for chunk in trace.chunks if chunk.stop > start)
        stored = self.folder.traces[position]
        if start and any(stored.following(trace.length)):
            self.flush(wait=True)  # it has filled a gap, and what lies beyond is sound
            stored.extend(trace, self._allowance)

    def flush(self, wait: bool) -> None:
        """Write all that is unsaved as one segment, in the background unless ``wait``."""
        self.folder.wait()
        blobs = [blob for position in sorted(self._unsaved) for blob in self._new_draws(position)]
        missing = {p: self._missing_blobs(p) for p in sorted({*self._undescribed, *self._unsaved})}
        # These are looked at again next time, in case the write fails.
        self._undescribed = {position for position, own in missing.items() if own}
        blobs += [blob for own in missing.values() for blob in own]
        if blobs:
            reached = {position: self._traces[position].length for position in self._unsaved}
            self.folder.write(blobs, partial(self._mark_as_saved, reached))
        self._unsaved_bytes = 0
        if wait:
            self.folder.wait()

    def write_summary(self, digest: int, summary: Mapping[str, Any]) -> None:
        """Store how a call ended. A folder that lacks this still opens, with every draw."""
        if self._unsaved or (self.folder.summary and self.folder.summary[0] == digest):
            return
        try:
            with self.folder.opened(self._options):
                self.folder.write(contents.summary_blob(digest, summary))
                self.folder.wait()
        except (OSError, RuntimeError) as error:
            logger.warning("The summary was not written to the checkpoint. %s", error)

    def _recognise(self) -> None:
        new = [
            p for p, own in self.folder.traces.items() if own.length and p not in self._recognised
        ]
        targets = (
            (self._keys[p], self.folder.traces[p], self._samplers.get(p), self._digests[p])
            for p in new
        )
        same_targets.check_targets(self.folder.path, targets)
        self._recognised.update(new)

    def _new_draws(self, position: int) -> contents.Blobs:
        trace, saved = self._traces[position], self._unsaved[position]
        if saved:
            return contents.chunk_blobs(trace, saved)
        self._recognised.add(position)
        length, taken = self._marks.pop(position, (0, None))
        is_known = length == trace.length
        fingerprint, probe = taken if is_known else self._samplers[position].marks(trace.states)
        marks = same_targets.marks(fingerprint, probe, self._digests[position])
        return contents.first_blob(trace, marks) + contents.chunk_blobs(trace, 0)

    def _missing_blobs(self, position: int) -> contents.Blobs:
        """Pack whatever the folder lacks of a target, other than draws."""
        stored, blobs = self.folder.traces[position], []
        if stored.description is None or self._unsaved.get(position) == 0:
            blobs += contents.description_blob(self._traces[position])
        if manifest.upgraded(stored.content_libraries):
            blobs += contents.content_blob(position, self._digests[position])
        if position in self.bins and stored.bins is None:
            blobs += contents.bins_blob(position, self.bins[position])
        return blobs

    def _mark_as_saved(self, reached: Mapping[int, int]) -> None:
        """Record draws as saved, and drop the copies in memory that the allowance does not keep."""
        for position, stop in reached.items():
            trace, start = self._traces[position], self._unsaved.pop(position)
            if trace.length > stop:
                self._unsaved[position] = stop
            chunks = (chunk for chunk, *_ in reversed(self.folder.traces[position].chunks))
            saved = next(chunk for chunk in chunks if (chunk.start, chunk.stop) == (start, stop))
            if self._allowance.take(saved.nbytes):
                self._kept.append((trace, saved))
            else:
                trace.move_to_disk(saved)
        while self._kept and self._allowance.is_outgrown:
            Trace.move_to_disk(*self._kept.pop())
