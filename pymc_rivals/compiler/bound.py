"""A compiled function with one model's data, ready for any thread to call."""

from __future__ import annotations

import threading
from collections.abc import Sequence

import numpy as np
from pytensor.graph.basic import Variable

from .calling import NativeCall
from .loops.function import DataTable

_LINE = 64


class _ThreadMemory(threading.local):
    """Working memory for all of a thread's functions. No call leaves anything for the next."""

    def __init__(self) -> None:
        self.room, self.address = 0, 0
        self._blocks: list[np.ndarray] = []  # an outgrown one may still be in use

    def of(self, room: int) -> int:
        """Return the address of at least ``room`` elements, aligned to a cache line."""
        if room > self.room:
            self.room = max(room, 2 * self.room)
            self._blocks.append(np.zeros(self.room + _LINE // 8))
            self.address = -(-self._blocks[-1].ctypes.data // _LINE) * _LINE
        return self.address


_memory = _ThreadMemory()


class BoundFunction:
    def __init__(self, function: int, table: DataTable) -> None:
        self._function, self._table, self._data = function, table, table.slots.ctypes.data
        self.work = table.work

    def native(self) -> NativeCall:
        """Return this thread's `NativeCall`, valid while this object and its code live."""
        return NativeCall(self._function, self._data, _memory.of(self._table.room))


def carriers_of(outputs: Sequence[Variable]) -> list[str]:
    """Return the dtype that each output is written in. A double cannot hold every int64."""
    return [v.dtype if v.dtype.endswith("int64") else "float64" for v in outputs]
