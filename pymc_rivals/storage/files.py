"""Write a file whole or not at all, and read one that threads and forked processes share."""

from __future__ import annotations

import errno
import io
import os
import shutil
import stat
import threading
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO

UNFINISHED = ".unfinished"
_MOST_AT_ONCE = 1 << 24


def read_at(file: IO[bytes], lock: threading.Lock, into: memoryview, offset: int) -> int:
    """Fill ``into`` from that place in an open file, and return the number of bytes read.

    Forked processes share a file's position, so it is used only where nothing can fork or nothing
    is shared. There the ``lock`` guards it against other threads.
    """
    if not hasattr(os, "pread") or isinstance(file, io.BytesIO):
        with lock:
            file.seek(offset)
            return file.readinto(into)  # type: ignore[attr-defined]
    done = 0
    while part := os.pread(file.fileno(), min(len(into) - done, _MOST_AT_ONCE), offset + done):
        into[done : done + len(part)] = part
        done += len(part)
    return done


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
    """Give the draft the old file's owner and mode. Whatever is refused leaves it more private."""
    for owner in [(-1, old.st_gid), (old.st_uid, -1)] if hasattr(os, "chown") else ():
        with suppress(OSError):
            os.chown(draft, *owner)
    with suppress(OSError):
        if draft.stat().st_gid == old.st_gid:
            shutil.copystat(path, draft)  # with any access control list
            os.utime(draft)
        else:
            draft.chmod(stat.S_IMODE(old.st_mode) & ~stat.S_IRWXG)
