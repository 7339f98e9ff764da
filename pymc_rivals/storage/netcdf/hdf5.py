"""Write an HDF5 file without ever letting the library see a write fail.

HDF5 cannot close a file after that, and takes Python down when it tries again at exit.
"""

from __future__ import annotations

import io
import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any


@contextmanager
def create(path: Path) -> Iterator[tuple[Any, Callable[[], None]]]:
    """Yield an ``h5py.File``, and a function that raises whatever has been held back so far."""
    import h5py

    with ExitStack() as stack:
        disk = stack.enter_context(_Disk(path, "w+"))
        # Ctrl-C inside one of the disk's methods would be a failed write too.
        is_main = threading.current_thread() is threading.main_thread()
        if is_main and signal.getsignal(signal.SIGINT) is signal.default_int_handler:
            stack.callback(signal.signal, signal.SIGINT, signal.default_int_handler)
            signal.signal(signal.SIGINT, disk.interrupt)
        file = stack.enter_context(h5py.File(disk, "w", libver=("v110", "v110"), track_order=True))
        yield file, disk.check
    disk.check()


class _Disk(io.FileIO):
    """A file that holds back a write error, and then writes to memory, for HDF5 to read back."""

    def __init__(self, path: Path, mode: str) -> None:
        super().__init__(path, mode)
        self._error: BaseException | None = None
        self._unwritten: list[tuple[int, bytes]] = []

    def interrupt(self, *_: object) -> None:
        self._error = KeyboardInterrupt()

    def check(self) -> None:
        if self._error:
            raise self._error

    def write(self, data: Any) -> int:
        rest = whole = memoryview(data).cast("B")
        try:
            while rest and not self._error:
                rest = rest[super().write(rest) :]
        except OSError as error:
            self._error = error.with_traceback(None)  # its frame points into HDF5's memory
        if rest:
            self._unwritten.append((self.tell(), bytes(rest)))
        return len(whole)

    def readinto(self, buffer: Any) -> int:
        into, start = memoryview(buffer).cast("B"), self.tell()
        count = super().readinto(into) or 0
        into[count:] = bytes(len(into) - count)
        for at, data in self._unwritten:
            low, high = max(at, start), min(at + len(data), start + len(into))
            if low < high:
                into[low - start : high - start] = data[low - at : high - at]
        return len(into)

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self._error = self._error or error
            return size or 0
