"""Blobs: runs of bytes that can each be read and checked by themselves.

A blob holds a *tree*: plain values and arrays, nested in tuples, lists and dicts.
"""

from __future__ import annotations

import json
import os
import tempfile
import threading
import weakref
import zlib
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple, Protocol

import numpy as np

from .codec import decode, describe_array, encode, read_array
from .files import read_at

_ALIGNMENT, _PREFIX = 16, 4
_JSON = json.JSONEncoder(separators=(",", ":"), check_circular=False)
Packed = list[Any]
"""The buffers that make up a blob."""


class Readable(Protocol):
    """A tree that is in memory or in a file."""

    def read(self) -> Any: ...


class InMemory(NamedTuple):
    tree: Any

    def read(self) -> Any:
        return self.tree


class BlobFile(Protocol):
    def fill(self, buffer: np.ndarray, offset: int) -> int:
        """Read into ``buffer`` from ``offset``, and return the number of bytes read."""

    def damaged(self, why: str) -> ValueError:
        """Return the error that tells the user what to do about damage to this file."""


class Blob(NamedTuple):
    source: BlobFile
    offset: int
    size: int
    crc: int

    def checked(self) -> np.ndarray:
        """Read the blob's bytes, and raise unless they match their checksum."""
        buffer = np.empty(self.size, np.uint8)
        if self.source.fill(buffer, self.offset) != self.size:
            raise self.source.damaged("it is cut short")
        if zlib.crc32(buffer.data) != self.crc:
            raise self.source.damaged("a checksum is wrong")
        return buffer

    def read(self) -> Any:
        buffer = self.checked()
        at = _PREFIX + int.from_bytes(buffer[:_PREFIX].tobytes(), "little")
        tree, descriptions = json.loads(buffer[_PREFIX:at].tobytes())
        arrays = []
        for description in descriptions:
            at += -at % _ALIGNMENT
            arrays.append(read_array(description, buffer, at))
            at += arrays[-1].nbytes
        return decode(tree, arrays)


def pack(tree: Any) -> Packed:
    """Make a blob of a tree. Its arrays are not copied, and must not change until it is written."""
    arrays: list[np.ndarray] = []
    form = encode(tree, arrays)
    header = _JSON.encode([form, [*map(describe_array, arrays)]]).encode()
    packed: Packed = [len(header).to_bytes(_PREFIX, "little") + header]
    at = _PREFIX + len(header)
    for array in arrays:
        gap = -at % _ALIGNMENT
        packed += [bytes(gap), np.ascontiguousarray(array).reshape(-1).view(np.uint8)]
        at += gap + array.nbytes
    return packed


def write(file: BinaryIO, source: BlobFile, offset: int, packed: Packed) -> Blob:
    """Write a blob to ``file``, which stands at ``offset``, and return how to read it back."""
    crc = 0
    for buffer in packed:
        file.write(buffer)
        crc = zlib.crc32(buffer, crc)
    return Blob(source, offset, sum(map(len, packed)), crc)


class Scratch:
    """A temporary file of blobs, which is deleted once none of them is in use."""

    def __init__(self) -> None:
        self._file = tempfile.TemporaryFile()  # noqa: SIM115
        self._lock = threading.Lock()
        weakref.finalize(self, self._file.close)

    def put(self, tree: Any) -> Blob:
        try:
            with self._lock:
                blob = write(self._file, self, self._file.seek(0, os.SEEK_END), pack(tree))
                self._file.flush()
        except OSError as error:
            raise OSError(
                error.errno,
                f"Cannot write a temporary file in {Path(tempfile.gettempdir())}: "
                f"{error.strerror}. Free some disk space, or set TMPDIR to a larger disk.",
            ) from error
        return blob

    def fill(self, buffer: np.ndarray, offset: int) -> int:
        return read_at(self._file, self._lock, buffer.data, offset)

    def damaged(self, why: str) -> ValueError:
        return ValueError(f"A temporary file is damaged ({why}). Compute the group again.")
