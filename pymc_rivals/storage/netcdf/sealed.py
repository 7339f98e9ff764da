"""Checksums at the end of a file, where its own readers do not look, and a reader that heeds them.

HDF5 has none for its strings, and trusts what it reads: a flipped bit can crash it. So no block of
a sealed file gets to it unchecked.
"""

from __future__ import annotations

import io
import os
import shutil
import struct
import tempfile
import threading
import weakref
import zlib
from pathlib import Path
from typing import IO, Any

import numpy as np

from ..files import read_at

_BLOCK, _SMALL = 1 << 15, 16 << 20
_MAGIC = b"pmr-seal"
_TRAILER = struct.Struct("<QI8s")


def seal(path: Path) -> None:
    with open(path, "rb+") as file:
        table = np.fromiter(map(zlib.crc32, iter(lambda: file.read(_BLOCK), b"")), "<u4").tobytes()
        file.write(table + _TRAILER.pack(file.tell(), zlib.crc32(table), _MAGIC))


class Sealed:
    """A file as it was when it was opened, even once another has taken its name."""

    def __init__(self, path: Path) -> None:
        self._file, self._lock = _held(path), threading.Lock()
        weakref.finalize(self, self._file.close)
        self.size = self._file.seek(0, os.SEEK_END)
        self._stamp, self.checksums = self._changed_at(), self._read_seal()
        if self.size <= _SMALL:  # which costs little, and tells of damage at once
            self.read(0, self.size)

    def read(self, offset: int, size: int) -> memoryview:
        first, stop = offset // _BLOCK, min(offset + size, self.size)
        content = self._raw(first * _BLOCK, min(stop + -stop % _BLOCK, self.size))
        if self.checksums is None:
            if self._changed_at() != self._stamp:
                raise OSError("it has been changed since it was loaded")
        else:
            for block in range(first, -(-stop // _BLOCK)):
                at = (block - first) * _BLOCK
                if zlib.crc32(content[at : at + _BLOCK]) != self.checksums[block]:
                    raise OSError("a checksum is wrong")
        return content[offset - first * _BLOCK : stop - first * _BLOCK]

    def reader(self) -> io.RawIOBase:
        return _Reader(self)

    def _raw(self, start: int, stop: int) -> memoryview:
        content = np.empty(max(stop - start, 0), np.uint8).data
        return content[: read_at(self._file, self._lock, content, start)]

    def _changed_at(self) -> int:
        return (
            0 if isinstance(self._file, io.BytesIO) else os.fstat(self._file.fileno()).st_mtime_ns
        )

    def _read_seal(self) -> np.ndarray | None:
        if (end := self.size - _TRAILER.size) < 0:
            return None
        size, crc, magic = _TRAILER.unpack(self._raw(end, self.size))
        if magic != _MAGIC or size + 4 * -(-size // _BLOCK) != end:
            return None
        if zlib.crc32(table := self._raw(size, end)) != crc:
            return None
        self.size = size
        return np.frombuffer(table, "<u4")


def _held(path: Path) -> IO[bytes]:
    """Open a file for good. A small one is read whole, and so takes no file descriptor."""
    if path.stat().st_size <= _SMALL:
        return io.BytesIO(path.read_bytes())
    if os.name != "nt":
        return open(path, "rb")
    # Windows would not let an open file be replaced.
    copy = tempfile.TemporaryFile()  # noqa: SIM115
    with open(path, "rb") as file:
        shutil.copyfileobj(file, copy)
    copy.flush()
    return copy


class _Reader(io.RawIOBase):
    def __init__(self, sealed: Sealed) -> None:
        self._sealed, self._at = sealed, 0

    def readable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        self._at = offset + (0, self._at, self._sealed.size)[whence]
        return self._at

    def readinto(self, buffer: Any) -> int:
        into = memoryview(buffer).cast("B")
        content = self._sealed.read(self._at, len(into))
        into[: len(content)] = content
        self._at += len(content)
        return len(content)
