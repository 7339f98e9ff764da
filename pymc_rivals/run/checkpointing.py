"""Move a run's draws to a checkpoint as they come, and take them up again.

The allocation is not stored. It follows from the tapes, and is worked out again on resuming.
"""

import logging
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import cache, partial
from pathlib import Path
from typing import Any

from ..error.bins import Bins
from ..storage import manifest, memory
from ..storage.blobs import InMemory
from ..storage.checkpoint import Checkpoint
from ..storage.codec import encode
from ..storage.segments import Segment
from ..targets.protocol import Sampler
from . import description, minima, recognition, stored
from .options import Options
from .tape import Piece, Tape

logger = logging.getLogger("pymc_rivals")
_SEGMENT_BYTES = 24 << 20

Plan = Callable[[], stored.Contents]
"""It makes some blobs, in any thread."""


class Checkpointer:
    def __init__(
        self,
        path: Path,
        options: Options,
        tapes: Mapping[int, Tape],
        samplers: Mapping[int, Sampler],
        entropy: int,
    ) -> None:
        self.folder, self.tapes, self.samplers = Checkpoint(path, entropy), tapes, samplers
        self.bins: dict[int, Mapping[str, Bins]] = {}
        """Those that are fixed for good."""
        self.tail = options.tail
        """That of the run's first call, whatever ArviZ's is now."""
        self.policy = minima.Policy()
        """It gives way to that of the draws which the folder holds already."""
        self._rivals, self._description = options.rivals, description.describe(options)
        # Taken now, before any sampling can leave its traces in the user's objects.
        self._contents = [
            "" if isinstance(r.source, Exception) else r.source.content() for r in self._rivals
        ]
        self._holdings = stored.Holdings()
        self._unsaved: dict[int, int] = {}
        """The transition from which a target's draws are in memory alone."""
        self._undescribed: set[int] = set()
        """The targets whose labels or bins the folder may lack."""
        self._waiting_bytes = self._kept_bytes = 0
        self._recognised: set[int] = set()
        self._storable: set[object] = set()
        self._is_behind = False
        """Whether the tapes may lack something that has been read."""

    @contextmanager
    def opened(self) -> Iterator[None]:
        with self.folder.opened(self._description) as run:
            if changes := description.differences(run, self._description):
                raise self._other_run(changes)
            self.tail = run.get("tail", self.tail)
            yield

    @property
    def due(self) -> bool:
        return self._waiting_bytes > _SEGMENT_BYTES or self.folder.due

    def get_ahead(self) -> None:
        """The call may soon end, and would then wait for all that is unwritten."""
        if self._waiting_bytes > _SEGMENT_BYTES // 8:
            self.flush(wait=False)

    def read(self) -> dict[int, Any] | None:
        """A chain's state for each target that has draws there. None if nothing is new."""
        for segment in self.folder.read(thorough=True):
            self._is_behind = True
            self._holdings.add(segment)
        if not self._is_behind:
            return None
        first = {t: next(held.following(0), None) for t, held in self._holdings.items()}
        return {t: record.state.read()["states"][0] for t, record in first.items() if record}

    def load(self) -> None:
        """Play what was read onto the tapes of the targets that were prepared."""
        self._refuse_other_targets()
        for target, held in self._holdings.items():
            if held.length and self._play(target):
                self._unsaved.pop(target, None)
            if held.length and not held.has_layout_of(self.tapes[target]):
                held.about = None  # so that it is written again
            if bins := held.read_bins():
                self.bins[target] = bins
        if first := next((held.first for held in self._holdings.values() if held.first), None):
            self.policy = stored.policy_of(first)
        self._undescribed.update(self.tapes)
        self._is_behind = False

    def fix_bins(self, bins: Mapping[int, Mapping[str, Bins]]) -> None:
        self.bins.update(bins)
        self._undescribed.update(bins)

    def check_state(self, target: int, state: Any) -> None:
        program = self.samplers[target].program
        try:
            if program is None or program not in self._storable:
                encode(state, [])
        except TypeError as error:
            raise TypeError(
                f"checkpoint= must store the state of target {self._rivals[target].key!r}. "
                f"{error}: make it of arrays, numbers and strings, in tuples, lists and dicts."
            ) from None
        self._storable.add(program)

    def note(self, target: int) -> None:
        """The target's tape has a new piece."""
        tape = self.tapes[target]
        self._unsaved.setdefault(target, tape.pieces[-1].start)
        self._waiting_bytes += stored.size_of(tape.pieces[-1])
        if tape.length > tape.pilot and any(self._holdings[target].following(tape.length)):
            self.flush(wait=True)  # it has filled a gap, and what lies beyond is sound
            self._play(target)

    def flush(self, wait: bool) -> None:
        self.folder.wait()
        plans = [self._draws_of(target) for target in sorted(self._unsaved)]
        described = {t: [*self._description_of(t)] for t in {*self._undescribed, *self._unsaved}}
        self._undescribed = {target for target, more in described.items() if more}
        plans += [plan for target in sorted(self._undescribed) for plan in described[target]]
        if plans:
            reached = {target: self.tapes[target].length for target in self._unsaved}
            # Packed here and at once, they would keep the GIL from every sampler meanwhile.
            contents = (blob for plan in plans for blob in plan())
            self.folder.write(contents, partial(self._saved, reached))
        self._waiting_bytes = 0
        if wait:
            self.folder.wait()

    def write_report(self, digest: int, report: Mapping[str, Any]) -> None:
        """Without it the folder opens all the same, with every draw and more slowly."""
        if self._unsaved or (self._holdings.report and self._holdings.report[0] == digest):
            return
        try:
            with self.folder.opened(self._description):
                self.folder.write(stored.report_blob(digest, report), self._holdings.add)
                self.folder.wait()
        except (OSError, RuntimeError) as error:
            logger.warning("The summary was not written to the checkpoint. %s", error)

    def _draws_of(self, target: int) -> Plan:
        tape, start, sampler = (
            self.tapes[target].copy(),
            self._unsaved[target],
            self.samplers[target],
        )
        records = partial(stored.record_blobs, target, tape, start)
        if start:
            return records
        self._recognised.add(target)
        marks = cache(partial(recognition.marks, sampler, self._contents[target], tape.states))
        if sampler.lane != "thread":  # no other thread may call it
            marks()
        return lambda: stored.first_blob(target, tape, marks(), self.policy) + records()

    def _description_of(self, target: int) -> Iterator[Plan]:
        tape, held = self.tapes[target], self._holdings[target]
        if tape.length and (held.about is None or self._unsaved.get(target) == 0):
            yield partial(stored.about_blob, target, tape.copy())
        if tape.length and manifest.upgraded(held.built_with):
            yield partial(stored.content_blob, target, self._contents[target])
        if target in self.bins and held.bins is None:
            yield partial(stored.bins_blob, target, self.bins[target])

    def _saved(self, reached: Mapping[int, int], segment: Segment) -> None:
        """The tapes let go of what is now on disk."""
        self._holdings.add(segment)
        for target, stop in reached.items():
            tape, start = self.tapes[target], self._unsaved.pop(target)
            if tape.length > stop:
                self._unsaved[target] = stop
            records = self._holdings[target].records
            piece = next(r.piece for r in reversed(records) if r.piece[:2] == (start, stop))
            if not self._is_kept(piece):
                before = [p for p in tape.pieces if p.stop <= start]
                tape.pieces = (*before, piece, *(p for p in tape.pieces if p.stop > stop))

    def _is_kept(self, piece: Piece) -> bool:
        self._kept_bytes += stored.size_of(piece)
        return self._kept_bytes <= memory.KEPT

    def _play(self, target: int) -> bool:
        tape, known = self.tapes[target], len(self.tapes[target].pieces)
        if not self._holdings[target].play(tape):
            return False
        new = [
            Piece(*p[:2], InMemory(p.posterior.read()), InMemory(p.others.read()))
            if self._is_kept(p)
            else p
            for p in tape.pieces[known:]
        ]
        tape.pieces = (*tape.pieces[:known], *new)
        if not known:
            draws = tape.stored(new[0].stop)
            tape.shapes = {slot: x.shape[2:] for slot, x in draws.items()}
            tape.attrs = self.samplers[target].settings(tape.states)
        return True

    def _refuse_other_targets(self) -> None:
        changed, corrected, rebuilt = [], [], set[str]()
        for target, held in self._holdings.items():
            if target in self._recognised or not (held.first and held.length):
                continue
            piece, state = next(held.following(0))
            record = held.first.read() | state.read()
            record |= held.content.read() if held.content else {}
            if "content" not in record:  # format 1 is known by its draws too
                record |= {"stop": piece.stop, "draws": piece.others.read()}
            sampler, content = self.samplers.get(target), self._contents[target]
            upgraded = manifest.upgraded(held.built_with)
            ever = bool(upgraded or manifest.upgraded(held.libraries))
            comparable = None if upgraded else content
            if not (sampler and recognition.matches(record, sampler, comparable, ever)):
                key = self._rivals[target].key
                if sampler and "pymc-rivals" in upgraded and record.get("content") == content:
                    corrected.append(repr(key))
                else:
                    changed.append(f"the model or data of target {key!r}")
                continue
            rebuilt.update(upgraded if record.get("content", content) != content else ())
            self._recognised.add(target)
        if changed:
            raise self._other_run(changed[:5])
        if corrected:
            raise ValueError(
                f"The checkpoint {self.folder.path} cannot be continued. Targets "
                f"{', '.join(corrected[:5])} have the same graphs and data as before, but not the "
                "same densities or deterministics. Unless you have changed an Op of your own, the "
                "release that began the checkpoint computed them wrongly, and their stored draws "
                "are wrong. pmr.load still opens it. Choose a new folder for checkpoint=."
            )
        if rebuilt:
            logger.warning(
                "Some targets of %s are built in another way under the new %s. They were "
                "recognised by their data and densities.",
                self.folder.path,
                ", ".join(sorted(rebuilt)),
            )

    def _other_run(self, changes: list[str]) -> ValueError:
        return ValueError(
            f"The checkpoint {self.folder.path} belongs to another run. This call differs in "
            f"{'; '.join(changes)}. Repeat the first call, or choose a new folder for checkpoint=."
        )
