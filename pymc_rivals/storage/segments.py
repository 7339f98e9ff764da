"""One file of a checkpoint: blobs end to end, then their index, then where that index is."""

from __future__ import annotations

import json
import struct
import zipfile
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from . import blobs, manifest
from .blobs import Blob, Packed, Part
from .codec import decode, read_array
from .files import atomic

SET_ASIDE = ".damaged"
"""The suffix by which the user asks for what is sound in a damaged file, and no more."""
_MAGIC = b"pmrivals"
_TRAILER = struct.Struct("<QQI8s")


class Label(NamedTuple):
    """What a blob is about. The caller gives these numbers their meaning."""

    target: int
    kind: int
    start: int = 0
    stop: int = 0


class Segment(NamedTuple):
    header: Mapping[str, Any]
    parts: Mapping[Label, Part]


class SegmentFile:
    """It is opened for each read, so that a fit holds no file open."""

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
        """Its index alone. Each blob is checked when it is read."""
        end, trailer = self.path.stat().st_size - _TRAILER.size, np.zeros(_TRAILER.size, np.uint8)
        self.fill(trailer, max(end, 0))
        offset, size, crc, magic = _TRAILER.unpack(trailer.tobytes())
        if magic != _MAGIC or offset + size != end:
            raise self.damaged("it does not end as it should")
        header = Blob(self, offset, size, crc).read()
        rows = header.pop("blobs").tolist()
        return Segment(header, {Label(*row[:4]): Blob(self, *row[4:]) for row in rows})

    def read_format_1(self) -> Segment:
        """A zip file of one tree, which is all in the header."""
        try:
            with zipfile.ZipFile(self.path) as archive:
                index = json.loads(archive.read("index.json"))
                buffer = np.frombuffer(archive.read("arrays.bin"), np.uint8)
            arrays, at = [], 0
            for description in index["arrays"]:
                arrays.append(read_array(description, buffer, at).copy())
                at += arrays[-1].nbytes
            return Segment(decode(index["tree"], arrays), {})
        except Exception as error:
            raise self.damaged(str(error)) from error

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
