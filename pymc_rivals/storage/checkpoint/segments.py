"""A segment is one file of a checkpoint: blobs end to end, their index, and where that index is."""

from __future__ import annotations

import struct
from collections.abc import Iterable, Mapping
from enum import IntEnum
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .. import blobs
from ..blobs import Blob, Packed, Readable
from ..files import atomic
from . import manifest

SET_ASIDE = ".damaged"
"""The suffix that the user gives a damaged file, to have only its sound blobs read."""
_MAGIC = b"pmrivals"
_TRAILER = struct.Struct("<QQI8s")


class Kind(IntEnum):
    """The kind of a blob's content. ``docs/formats.md`` has the details."""

    FIRST, DESCRIPTION, BINS, POSTERIOR, OTHERS, STATE, SUMMARY, CONTENT = range(8)


class Label(NamedTuple):
    """A blob's row in the index: its target's position, its `Kind`, and its transitions."""

    target: int
    kind: int
    start: int = 0
    stop: int = 0


class Segment(NamedTuple):
    header: Mapping[str, Any]
    parts: Mapping[Label, Readable]

    @property
    def is_old(self) -> bool:
        """Whether the segment has one of the formats 1 to 3, which name no format in it."""
        return bool(self.header) and "format" not in self.header


class SegmentFile:
    """The file of one segment. Each read opens it anew, so that a fit holds no file open."""

    def __init__(self, path: Path, identity: str | None) -> None:
        self.path, self._identity = path, identity

    def write(self, header: Mapping[str, Any], contents: Iterable[tuple[Label, Packed]]) -> Segment:
        parts, at = {}, 0
        with atomic(self.path) as draft, open(draft, "wb", buffering=1 << 20) as file:
            for label, packed in contents:
                parts[label] = blob = blobs.write(file, self, at, packed)
                at += blob.size
            rows = np.array([(*label, *blob[1:]) for label, blob in parts.items()], "<i8")
            index = blobs.write(file, self, at, blobs.pack({**header, "blobs": rows}))
            file.write(_TRAILER.pack(*index[1:], _MAGIC))
        return Segment(header, parts)

    def read(self) -> Segment:
        """Read the index alone. Each blob is checked when it is read."""
        end, trailer = self.path.stat().st_size - _TRAILER.size, np.zeros(_TRAILER.size, np.uint8)
        self.fill(trailer, max(end, 0))
        offset, size, crc, magic = _TRAILER.unpack(trailer.tobytes())
        if magic != _MAGIC or offset + size != end:
            raise self.damaged("it does not end as it should")
        header = Blob(self, offset, size, crc).read()
        rows = header.pop("blobs").tolist()
        return Segment(header, {Label(*row[:4]): Blob(self, *row[4:]) for row in rows})

    def fill(self, buffer: np.ndarray, offset: int) -> int:
        try:
            with open(self.path, "rb") as file:
                file.seek(offset)
                return file.readinto(buffer.data)
        except FileNotFoundError as error:
            manifest.check_place(self.path.parent, self._identity)
            raise FileNotFoundError(
                f"This fit keeps its draws in the checkpoint {self.path.parent}, and {self.path} "
                "is gone. Put it back."
            ) from error

    def damaged(self, why: str) -> ValueError:
        manifest.check_place(self.path.parent, self._identity)
        return ValueError(
            f"The checkpoint file {self.path} is damaged ({why}). Nothing was changed. Restore it "
            f"from a copy. Or add {SET_ASIDE} to its name, or make an empty file of that name, and "
            "repeat the call to pmr.sample: it keeps what is sound, and draws the rest again."
        )
