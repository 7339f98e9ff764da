"""Write a file whole or not at all, and read back trees of JSON and arrays."""

from __future__ import annotations

import errno
import gc
import json
import os
import shutil
import stat
import uuid
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np

from .codec import decode, describe_array, encode, read_array

UNFINISHED = ".unfinished"


@contextmanager
def atomic(path: Path) -> Iterator[Path]:
    """Yield a name to write under. Only a finished file, safe on disk, replaces ``path``.

    As if it were written in place, a link is followed, and a file keeps its permissions.
    """
    path = Path(os.path.realpath(path))
    try:
        old = path.stat()
    except FileNotFoundError:
        old = None
    if old and not stat.S_ISREG(old.st_mode):
        code = errno.EISDIR if path.is_dir() else errno.EINVAL
        raise OSError(code, "Not a regular file", str(path))
    draft = path.with_name(f".{uuid.uuid4().hex}{UNFINISHED}")
    try:
        draft.touch(0o600 if old else 0o666, exist_ok=False)
        yield draft
        with open(draft, "rb+") as file:
            if old:
                _take_permissions(draft, path, old)
            os.fsync(file.fileno())
        os.replace(draft, path)
    finally:
        with suppress(OSError):  # which must not hide why the write failed
            draft.unlink()


def _take_permissions(draft: Path, path: Path, old: os.stat_result) -> None:
    """As far as the system lets us. What it refuses leaves the draft the more private."""
    for owner in [(-1, old.st_gid), (old.st_uid, -1)] if hasattr(os, "chown") else ():
        with suppress(OSError):
            os.chown(draft, *owner)
    with suppress(OSError):
        if draft.stat().st_gid == old.st_gid:
            shutil.copystat(path, draft)  # with any access control list
            os.utime(draft)
        else:
            draft.chmod(stat.S_IMODE(old.st_mode) & ~stat.S_IRWXG)


def pack(tree: Any) -> tuple[str, list[np.ndarray]]:
    arrays: list[np.ndarray] = []
    # The many short-lived lists would set off full collections, over every model's graph.
    collecting = gc.isenabled()
    gc.disable()
    try:
        index = json.dumps({"tree": encode(tree, arrays), "arrays": [*map(describe_array, arrays)]})
    finally:
        if collecting:
            gc.enable()
    return index, arrays


def write_packed(path: Path, index: str, arrays: list[np.ndarray]) -> None:
    """A zip file, for its checksums, of the JSON index and the arrays' bytes end to end."""
    with atomic(path) as draft, zipfile.ZipFile(draft, "w") as archive:
        archive.writestr("index.json", index)
        with archive.open("arrays.bin", "w", force_zip64=True) as member:
            batch = bytearray()
            for array in arrays:
                # Records would be copied field by field.
                batch += array.view(f"V{array.itemsize}").tobytes() if array.size else b""
                if len(batch) > 1 << 22:
                    member.write(batch)
                    batch.clear()
            member.write(batch)


def read_tree(path: Path) -> Any:
    with zipfile.ZipFile(path) as archive:
        index = json.loads(archive.read("index.json"))
        buffer = np.frombuffer(archive.read("arrays.bin"), np.uint8)
    arrays, at = [], 0
    for description in index["arrays"]:
        arrays.append(read_array(description, buffer, at))
        at += arrays[-1].nbytes
    return decode(index["tree"], arrays)
