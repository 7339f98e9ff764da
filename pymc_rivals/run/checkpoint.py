"""A folder that holds a run's tapes, as a series of segments that are never rewritten.

The allocation is not stored. It follows from the tapes, and is worked out again on resuming.
"""

from __future__ import annotations

import json
import logging
import time
from collections.abc import Iterator, Mapping
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import filelock

from ..error.bins import Bins
from . import manifest, recognition
from .files import UNFINISHED, atomic, pack, read_tree, write_packed
from .options import Options
from .tape import Tape

_MANIFEST, _LOCK = "manifest.json", "lock"
_SOONEST, _LATEST, _SHARE_OF_RUN = 3.0, 30.0, 0.05
_SETTINGS = ("pilot", "thin", "stride", "target_accept", "warmup_seconds")

logger = logging.getLogger("pymc_rivals")
Segment = dict[str, Any]


def first_states(segments: list[Segment]) -> dict[int, Any]:
    """A state of each target's first chain."""
    return {t: r["states"][0] for segment in segments for t, r in segment["records"].items()}


class Checkpoint:
    def __init__(self, folder: Path, options: Options, entropy: int) -> None:
        self.folder, self.options, self.entropy = folder, options, entropy
        self.description = manifest.describe(options)
        self.bins: dict[int, dict[str, Bins]] = {}
        self._segments = 0
        self._saved: dict[int, int] = {}
        self._unsaved: set[int] = set()
        self._unsaved_bins: dict[int, dict[str, Bins]] = {}
        self._libraries = manifest.libraries()
        # Taken now, before any sampling can leave its traces in the user's objects.
        self._contents = [
            "" if isinstance(rival.source, Exception) else rival.source.content()
            for rival in options.rivals
        ]
        self._writing: tuple[Future[None], dict[int, int], list[int]] | None = None

    @contextmanager
    def opened(self) -> Iterator[None]:
        """Hold the folder for one call. The system lets go of the lock if the process dies."""
        self._check_folder()
        lock = filelock.FileLock(self.folder / _LOCK, timeout=0)
        try:
            lock.acquire()
        except filelock.Timeout:
            raise RuntimeError(
                f"Another run is using the checkpoint {self.folder}. Wait for it to end, or give "
                "this run a folder of its own."
            ) from None
        try:
            for leftover in self.folder.glob(f".*{UNFINISHED}"):
                leftover.unlink()
            self._read_or_write_manifest()
            self._opened = self._flushed = time.monotonic()
            with ThreadPoolExecutor(1, "pymc-rivals-checkpoint") as self._writer:
                yield
        finally:
            lock.release()

    def unread(self) -> list[Path]:
        """The segments that are new to us: all of them on resuming."""
        found = sorted(self.folder.glob("segment-*.zip"))
        for number, path in enumerate(found):
            if path != self._segment(number):
                raise self._damaged(self._segment(number), "it is missing")
        if len(found) < self._segments:
            raise self._damaged(self._segment(len(found)), "it is missing")
        return found[self._segments :]

    def read(self, paths: list[Path]) -> list[Segment]:
        segments = []
        for number, path in enumerate(paths, self._segments):
            try:
                segments.append(read_tree(path))
                if (segments[-1]["entropy"], segments[-1]["number"]) != (self.entropy, number):
                    raise ValueError("it belongs elsewhere")
            except Exception as error:
                raise self._damaged(path, str(error)) from error
        return segments

    def load(self, segments: list[Segment], tapes: Mapping[int, Tape]) -> None:
        """Play the segments onto the tapes of the targets that were prepared, and let them go."""
        while segments:
            segment = segments.pop(0)
            self._refuse_other_targets(segment, tapes)
            for target, record in segment["records"].items():
                self._play(tapes[target], record)
                self._saved[target] = record["stop"]
            for target, variables in segment["bins"].items():
                self.bins[target] = {name: Bins(*spec) for name, spec in variables.items()}
            self._segments += 1

    def note(self, target: int) -> None:
        self._unsaved.add(target)

    def note_bins(self, target: int, bins: dict[str, Bins]) -> None:
        if target not in self.bins:
            self.bins[target] = self._unsaved_bins[target] = bins

    def flush_if_due(self, tapes: Mapping[int, Tape]) -> None:
        now = time.monotonic()
        if now - self._flushed > min(max(_SHARE_OF_RUN * (now - self._opened), _SOONEST), _LATEST):
            self._begin_writing(tapes)

    def flush(self, tapes: Mapping[int, Tape]) -> None:
        self._begin_writing(tapes)
        self._finish_writing()

    def _begin_writing(self, tapes: Mapping[int, Tape]) -> None:
        """Tapes replace their arrays and never change them, so a thread can write these out."""
        self._finish_writing()
        self._flushed = time.monotonic()
        new = sorted(t for t in self._unsaved if tapes[t].length > self._saved.get(t, 0))
        unread = self._segment(self._segments).exists()  # loading was broken off
        if unread or not (new or self._unsaved_bins):
            return
        bins = {
            target: {name: (b.grid, b.edges) for name, b in variables.items()}
            for target, variables in self._unsaved_bins.items()
        }
        records = {target: self._record(target, tapes[target]) for target in new}
        made = {
            "entropy": self.entropy,
            "number": self._segments,
            "libraries": manifest.libraries(),
        }
        packed = pack(made | {"records": records, "bins": bins})
        future = self._writer.submit(write_packed, self._segment(self._segments), *packed)
        self._writing = future, {target: tapes[target].length for target in new}, list(bins)

    def _finish_writing(self) -> None:
        if self._writing is None:
            return
        (future, lengths, binned), self._writing = self._writing, None
        with self._explaining_disk_errors():
            future.result()
        self._segments += 1
        self._saved |= lengths
        for target in binned:
            del self._unsaved_bins[target]

    def _record(self, target: int, tape: Tape) -> dict[str, Any]:
        start = self._saved.get(target, 0)
        record = {
            "start": start,
            "stop": tape.length,
            "draws": {slot: x[:, start // tape.stride :] for slot, x in tape.draws.items()},
            "divergent": tape.divergent[tape.divergent >= start],
            "states": tape.states,
            "seconds": tape.seconds,
        }
        if not start:
            record |= recognition.marks(tape.sampler, self._contents[target], tape.states)
            record["settings"] = {name: getattr(tape, name) for name in _SETTINGS}
        return record

    def _play(self, tape: Tape, record: dict[str, Any]) -> None:
        if not tape.length:
            vars(tape).update(record["settings"])
        if record["stop"] > tape.length:
            known = tape.length // tape.stride - record["start"] // tape.stride
            draws = {slot: x[:, known:] for slot, x in record["draws"].items()}
            divergent = record["divergent"][record["divergent"] >= tape.length]
            tape.append(draws, divergent, record["states"], record["stop"])
            tape.seconds = record["seconds"]

    def _refuse_other_targets(self, segment: Segment, tapes: Mapping[int, Tape]) -> None:
        upgraded = manifest.upgraded(segment.get("libraries", self._libraries))
        changed = [
            self.options.rivals[target].key
            for target, record in segment["records"].items()
            if "fingerprint" in record
            and not (
                target in tapes
                and recognition.matches(
                    record, tapes[target].sampler, self._contents[target], bool(upgraded)
                )
            )
        ]
        if changed:
            raise self._other_run([f"the model or data of target {key!r}" for key in changed[:5]])
        records = segment["records"].items()
        if any(r.get("content", self._contents[t]) != self._contents[t] for t, r in records):
            logger.warning(
                "Some targets of %s are built in another way under the new %s. They were "
                "recognised by their data and densities.",
                self._segment(self._segments),
                ", ".join(upgraded),
            )

    def _check_folder(self) -> None:
        with self._explaining_disk_errors():
            self.folder.mkdir(parents=True, exist_ok=True)
        if (self.folder / _MANIFEST).exists():
            return
        names = [p.name for p in self.folder.iterdir() if p.name != _LOCK and p.name[0] != "."]
        if any(name.startswith("segment-") for name in names):
            raise self._damaged(self.folder / _MANIFEST, "it is missing")

    def _read_or_write_manifest(self) -> None:
        path = self.folder / _MANIFEST
        if not path.exists():
            content = {
                "format": manifest.FORMAT,
                "entropy": self.entropy,
                "libraries": manifest.libraries(),
                "run": self.description,
            }
            with self._explaining_disk_errors(), atomic(path) as draft:
                draft.write_text(json.dumps(content | {"sha256": manifest.seal(content)}), "utf-8")
            return
        try:
            stored = json.loads(path.read_text("utf-8"))
            newer = stored["format"] > manifest.FORMAT
            if not newer and stored["sha256"] != manifest.seal(stored):
                raise ValueError("its checksum is wrong")
        except (ValueError, KeyError, TypeError) as error:
            raise self._damaged(path, str(error)) from error
        if newer:
            raise ValueError(
                f"The checkpoint {self.folder} has format {stored['format']}, which is newer than "
                f"this version of pymc-rivals reads ({manifest.FORMAT}). Upgrade pymc-rivals."
            )
        if changes := manifest.differences(stored["run"], self.description):
            raise self._other_run(changes)
        self.entropy = stored["entropy"]
        self._libraries = stored["libraries"]

    def _segment(self, number: int) -> Path:
        return self.folder / f"segment-{number:08d}.zip"

    def _other_run(self, changes: list[str]) -> ValueError:
        return ValueError(
            f"The checkpoint {self.folder} belongs to another run. This call differs in "
            f"{'; '.join(changes)}. Repeat the first call, or choose a new folder for checkpoint=."
        )

    def _damaged(self, path: Path, why: str) -> ValueError:
        remedy = (
            "choose a new folder for checkpoint="
            if path.name == _MANIFEST
            else "move it and all later segments away, to go on from the earlier ones"
        )
        return ValueError(
            f"The checkpoint file {path} is damaged ({why}). Nothing was changed. Restore it from "
            f"a copy, or {remedy}."
        )

    @contextmanager
    def _explaining_disk_errors(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise OSError(
                error.errno,
                f"Cannot write to the checkpoint {self.folder}: {error.strerror or error}. What it "
                "holds is unharmed. Free some disk space or mend the path, and call again.",
            ) from error
