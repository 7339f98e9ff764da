"""A mode for tests, in which the loops check every load and every store.

A stray access usually lands in memory that happens to be ours, and goes unnoticed. With the
environment variable ``PYMC_RIVALS_CHECK_LOOPS=1``, it is not made: the function returns 1, and the
access is added to `violations`.
"""

from __future__ import annotations

import ctypes
import os
from collections.abc import Sequence
from typing import Any

from .emit import BEFORE, Emitter
from .expressions import Expr, apply, make
from .fusion import Step
from .instructions import WORD
from .layout import LANES, MemoryLayout
from .statements import Buffer, Data

violations: list[str] = []
"""The accesses that this process's loops have refused to make."""
_POISON = 0x7FF8_DEAD_0000_0000
"""The filling of unwritten memory: NaN as a double, and far too large as an index."""


def checks_are_wanted() -> bool:
    return os.environ.get("PYMC_RIVALS_CHECK_LOOPS") == "1"


@ctypes.CFUNCTYPE(*[ctypes.c_int64] * 5)
def _report(first: int, stop: int, low: int, high: int) -> int:
    violations.append(f"elements {first}:{stop} of an array that has {low}:{high}")
    return 0


class CheckingEmitter(Emitter):
    """An `Emitter` that knows which elements each of its pointers may reach."""

    def __init__(self, layout: MemoryLayout) -> None:
        super().__init__(layout)
        self._ranges: dict[Any, tuple[int, Expr]] = {}
        self._allotted: list[tuple[Any, Expr]] = []

    def function(self, steps: Sequence[Step], x: Buffer, out: Buffer, failed: Buffer) -> None:
        """Emit the function, with code that first fills all its working memory with `_POISON`.

        That code is emitted last, because only then is the size of the memory known.
        """
        self._ranges |= {self._x: (0, x.size), self._out: (0, out.size)}
        self._leave_unless_valid()
        poisoning, work = self.b.block, self.b.append_basic_block()
        self.b.position_at_end(work)
        with self._scope():
            super().function(steps, x, out, failed)
        self.b.position_at_end(poisoning)
        for pointer, size in self._allotted:
            with self._loop(None, size) as i:
                self._store(pointer, i, WORD(_POISON))
        self.b.branch(work)

    def _pointer(self, memory: Buffer | Data) -> Any:
        pointer = super()._pointer(memory)
        if isinstance(memory, Data):
            # The table gives an empty array one element, for an index that is clamped to 0.
            size = apply("max", make("size", "i", (), memory), 1)
            self._ranges[pointer] = 0, size + (LANES - 1) * (memory in self.layout.in_runs)
        elif memory in self.layout.in_runs:
            self._ranges[pointer] = -BEFORE, memory.size + LANES
        return pointer

    def _allot(self, size: Expr, on_the_stack: bool) -> Any:
        pointer = super()._allot(size, on_the_stack)
        self._ranges[pointer] = 0, size
        self._allotted.append((pointer, size))
        return pointer

    def _address(self, pointer: Any, at: Any, of: Any) -> Any:
        b, (low, size) = self.b, self._ranges[pointer]
        high, width = self._value(self.layout.translate(size)), WORD(getattr(of, "count", 1))
        outside = b.or_(
            b.icmp_signed("<", at, WORD(low)), b.icmp_signed(">", at, b.sub(high, width))
        )
        with b.if_then(outside, likely=False):
            report = ctypes.cast(_report, ctypes.c_void_p).value or 0
            b.call_at(report, WORD, [at, b.add(at, width), WORD(low), high])
            b.ret(WORD(1))
        return super()._address(pointer, at, of)
