"""The folder of a checkpoint: a manifest, a lock, and segments that are never rewritten."""

import errno
import os
import re
import time
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import filelock

from .. import migration
from ..blobs import Blob, Packed, Readable
from ..files import UNFINISHED
from . import manifest
from .contents import StoredTrace
from .segments import SET_ASIDE, Kind, Label, Segment, SegmentFile

_LOCK = "lock"
_NO_LOCKS = (errno.ENOLCK, errno.ENOSYS, errno.ENOTSUP, errno.EOPNOTSUPP)
_SEGMENT = re.compile(rf"segment-(\d{{8}})\.(bin|zip)({re.escape(SET_ASIDE)})?")
_SOONEST, _LATEST, _SHARE_OF_RUN = 3.0, 30.0, 0.05
"""The wait between segments: its least and most seconds, and its share of the time so far."""


class Folder:
    """The reader and writer of a checkpoint's files, which knows where each target's blobs are.

    ``entropy`` is for a new folder: one that exists has its own. Reading needs no lock, but
    writing must be done within `opened`.
    """

    def __init__(self, path: Path, entropy: int = 0) -> None:
        self.path, self.entropy = path, entropy
        self.format = manifest.FORMAT
        self.identity: str | None = None
        """A random id, which tells the folder from another run's at the same path."""
        self.known = 0
        """The number of segments that have been read or written."""
        self.traces = defaultdict[int, StoredTrace](StoredTrace)
        """The `StoredTrace` that those segments hold of each target, by its position."""
        self.summary: tuple[int, Readable] | None = None
        """A hash and the summary of the last call, unless a segment has been written since."""
        self._writing: tuple[Future[Segment], Callable[[], None] | None] | None = None

    @contextmanager
    def opened(self, options: Any) -> Iterator[Any]:
        """Lock the folder, and yield the options of its run. A new one is given ``options``."""
        if self.known:
            manifest.check_place(self.path, self.identity)
        with self._explaining_disk_errors():
            self.path.mkdir(parents=True, exist_ok=True)
        with self._locked():
            for leftover in self.path.glob(f".*{UNFINISHED}"):
                leftover.unlink()
            if not (self.known or (self.path / manifest.NAME).exists() or self._numbers()):
                with self._explaining_disk_errors():
                    manifest.write(self.path, self.entropy, options)
            self._options = options
            self._opened = self._waited = time.monotonic()
            with ThreadPoolExecutor(1, "pymc-rivals-checkpoint") as self._writer:
                yield self.read_manifest()

    def read_manifest(self) -> Any:
        """Read the manifest's entropy, format and id, and return its run's options."""
        stored = manifest.read(self.path)
        self.entropy, self.format = stored["entropy"], stored["format"]
        self.identity = stored.get("id")
        return stored["run"]

    @property
    def is_writing(self) -> bool:
        return self._writing is not None and not self._writing[0].done()

    @property
    def due(self) -> bool:
        now = time.monotonic()
        return now - self._waited > min(
            max(_SHARE_OF_RUN * (now - self._opened), _SOONEST), _LATEST
        )

    def read(self, thorough: bool) -> None:
        """Read the indexes of the new segments. If ``thorough``, check all their blobs first."""
        numbers = self._numbers()
        for number in sorted(set(range(self.known)) - numbers):
            raise self._file(number).damaged("it is missing")
        new = range(self.known, max(numbers, default=-1) + 1)
        segments = [self._read(number, thorough) for number in new]
        for segment in segments:
            self._add(segment)
        migration.keep_old_draws(self.traces, segments)

    def write(
        self, contents: Iterable[tuple[Label, Packed]], then: Callable[[], None] | None = None
    ) -> None:
        """Begin to write a segment in the background. `wait` calls ``then`` if that went well."""
        if self.known not in self._numbers():  # as it is if loading was broken off
            if self.format < manifest.FORMAT:
                with self._explaining_disk_errors():
                    manifest.bring_up_to_date(self.path, self._options)
                self.format = manifest.FORMAT
            header = {
                "format": manifest.FORMAT,
                "id": self.identity,
                "entropy": self.entropy,
                "number": self.known,
                "libraries": manifest.libraries(),
            }
            future = self._writer.submit(self._file(self.known).write, header, contents)
            self._writing = future, then

    def wait(self) -> None:
        if self._writing is not None:
            (future, then), self._writing = self._writing, None
            with self._explaining_disk_errors():
                segment = future.result()
            self._add(segment)
            if then:
                then()
        self._waited = time.monotonic()

    def _add(self, segment: Segment) -> None:
        self.summary = None
        for label, part in segment.parts.items():
            if label.kind == Kind.SUMMARY:
                self.summary = label.start, part
            else:
                self.traces[label.target].add(label, segment)
        self.known += 1

    @contextmanager
    def _locked(self) -> Iterator[None]:
        lock = filelock.FileLock(self.path / _LOCK, timeout=0)
        try:
            lock.acquire()
        except filelock.Timeout:
            raise RuntimeError(
                f"Another run is using the checkpoint {self.path}. Wait for it to end, or give "
                "this run a folder of its own."
            ) from None
        except (OSError, NotImplementedError) as error:  # the latter from an older filelock
            code = getattr(error, "errno", errno.ENOSYS)
            if code not in _NO_LOCKS:
                raise self._cannot_write(error) from error
            raise OSError(
                code,
                f"Cannot lock the checkpoint {self.path}: its file system offers no locks "
                f"({os.strerror(code)}), so two runs could write to it at once. Give checkpoint= a "
                "folder on a local disk, or have this one mounted with locks (NFS: lockd; Lustre: "
                "-o flock). pmr.load needs no lock.",
            ) from error
        try:
            yield
        finally:
            lock.release()

    def _numbers(self) -> set[int]:
        found = (_SEGMENT.fullmatch(path.name) for path in self.path.iterdir())
        return {int(match[1]) for match in found if match}

    def _file(self, number: int, suffix: str = ".bin") -> SegmentFile:
        return SegmentFile(self.path / f"segment-{number:08d}{suffix}", self.identity)

    def _read(self, number: int, thorough: bool) -> Segment:
        for suffix in (".bin", ".zip"):
            if (file := self._file(number, suffix)).path.exists():
                segment = self._index(file, number)
                for part in segment.parts.values() if thorough else ():
                    _check(part)
                return segment
        for suffix in (".bin", ".zip"):
            if (file := self._file(number, suffix + SET_ASIDE)).path.exists():
                return self._salvaged(file, number)
        raise self._file(number).damaged("it is missing")

    def _index(self, file: SegmentFile, number: int) -> Segment:
        segment = migration.read_segment(file)
        found = tuple(map(segment.header.get, ("id", "entropy", "number")))
        if found != (self.identity, self.entropy, number):
            raise file.damaged("it belongs elsewhere")
        return segment

    def _salvaged(self, file: SegmentFile, number: int) -> Segment:
        """Return the sound blobs of a file that the user has set aside as damaged."""
        header: Mapping[str, Any] = {}
        sound = {}
        with suppress(ValueError):
            header, parts = self._index(file, number)
            for label, part in parts.items():
                with suppress(ValueError):
                    _check(part)
                    sound[label] = part
        return Segment(header, sound)

    @contextmanager
    def _explaining_disk_errors(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise self._cannot_write(error) from error

    def _cannot_write(self, error: Any) -> OSError:
        return OSError(
            error.errno,
            f"Cannot write to the checkpoint {self.path}: {error.strerror or error}. What it "
            "holds is unharmed. Free some disk space or mend the path, and call again.",
        )


def _check(part: Any) -> None:
    if isinstance(part, Blob):
        part.checked()
