"""A folder with a manifest, and a series of segments that are never rewritten."""

import json
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import filelock

from . import manifest
from .files import UNFINISHED, atomic, pack, read_tree, write_packed

_MANIFEST, _LOCK = "manifest.json", "lock"
_SOONEST, _LATEST, _SHARE_OF_RUN = 3.0, 30.0, 0.05
Segment = dict[str, Any]


class Checkpoint:
    """``entropy`` and the format give way to those of a manifest which is there already."""

    def __init__(self, path: Path, entropy: int) -> None:
        self.path, self.entropy = path, entropy
        self.format = manifest.FORMAT
        self.known = 0
        """The segments that the caller has written, or has taken up."""
        self._writing: tuple[Future[None], Callable[[Segment], None], Segment] | None = None

    @contextmanager
    def opened(self, run: Any) -> Iterator[Any]:
        """Hold the folder, until the process dies at the latest, and yield what it is a run of."""
        self._check_folder()
        lock = filelock.FileLock(self.path / _LOCK, timeout=0)
        try:
            lock.acquire()
        except filelock.Timeout:
            raise RuntimeError(
                f"Another run is using the checkpoint {self.path}. Wait for it to end, or give "
                "this run a folder of its own."
            ) from None
        try:
            for leftover in self.path.glob(f".*{UNFINISHED}"):
                leftover.unlink()
            self._opened = self._waited = time.monotonic()
            with ThreadPoolExecutor(1, "pymc-rivals-checkpoint") as self._writer:
                yield self._read_or_write_manifest(run)
        finally:
            lock.release()

    @property
    def due(self) -> bool:
        now = time.monotonic()
        return now - self._waited > min(
            max(_SHARE_OF_RUN * (now - self._opened), _SOONEST), _LATEST
        )

    def read(self) -> list[Segment]:
        """The segments that are new to the caller: all of them on resuming."""
        found, segments = sorted(self.path.glob("segment-*.zip")), []
        for number in range(max(len(found), self.known)):
            if found[number : number + 1] != [self._segment(number)]:
                raise self._damaged(self._segment(number), "it is missing")
        for number, path in enumerate(found[self.known :], self.known):
            try:
                segments.append(read_tree(path))
                if (segments[-1]["entropy"], segments[-1]["number"]) != (self.entropy, number):
                    raise ValueError("it belongs elsewhere")
            except Exception as error:
                raise self._damaged(path, str(error)) from error
        return segments

    def write(self, segment: Segment, then: Callable[[Segment], None]) -> None:
        """Begin to write in the background. `wait` calls ``then`` if that went well."""
        path = self._segment(self.known)
        if not path.exists():  # as it does if loading was broken off
            made = {
                "entropy": self.entropy,
                "number": self.known,
                "libraries": manifest.libraries(),
            }
            self._writing = (
                self._writer.submit(write_packed, path, *pack(made | segment)),
                then,
                segment,
            )

    def wait(self) -> None:
        if self._writing is not None:
            (future, then, segment), self._writing = self._writing, None
            with self._explaining_disk_errors():
                future.result()
            self.known += 1
            then(segment)
        self._waited = time.monotonic()

    def _check_folder(self) -> None:
        with self._explaining_disk_errors():
            self.path.mkdir(parents=True, exist_ok=True)
        if (self.path / _MANIFEST).exists():
            return
        names = [p.name for p in self.path.iterdir() if p.name != _LOCK and p.name[0] != "."]
        if any(name.startswith("segment-") for name in names):
            raise self._damaged(self.path / _MANIFEST, "it is missing")

    def _read_or_write_manifest(self, run: Any) -> Any:
        path = self.path / _MANIFEST
        if not path.exists():
            content = {
                "format": manifest.FORMAT,
                "entropy": self.entropy,
                "libraries": manifest.libraries(),
                "run": run,
            }
            with self._explaining_disk_errors(), atomic(path) as draft:
                draft.write_text(json.dumps(content | {"sha256": manifest.seal(content)}), "utf-8")
            return run
        try:
            stored = json.loads(path.read_text("utf-8"))
            newer = stored["format"] > manifest.FORMAT
            if not newer and stored["sha256"] != manifest.seal(stored):
                raise ValueError("its checksum is wrong")
        except (ValueError, KeyError, TypeError) as error:
            raise self._damaged(path, str(error)) from error
        if newer:
            raise ValueError(
                f"The checkpoint {self.path} has format {stored['format']}, which is newer than "
                f"this version of pymc-rivals reads ({manifest.FORMAT}). Upgrade pymc-rivals."
            )
        self.entropy, self.format = stored["entropy"], stored["format"]
        return stored["run"]

    def _segment(self, number: int) -> Path:
        return self.path / f"segment-{number:08d}.zip"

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
                f"Cannot write to the checkpoint {self.path}: {error.strerror or error}. What it "
                "holds is unharmed. Free some disk space or mend the path, and call again.",
            ) from error
