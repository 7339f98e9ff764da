"""Compute, in NumPy and once for each model, all that the loops need of its data."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from .expressions import DTYPES, Expr
from .operations import IDENTITIES, OPERATIONS
from .statements import Data

_LINE = 8
"""The number of elements in a cache line. A vector that straddles two is twice as slow to read."""


class DataEvaluator:
    """A NumPy evaluator of expressions in one model's data. A result has an axis for each loop."""

    def __init__(self, inputs: Sequence[np.ndarray]) -> None:
        self.inputs = inputs
        self._known: dict[Expr | Data, Any] = {}

    def __call__(self, e: Expr) -> Any:
        if (value := self._known.get(e)) is None:
            value = self._known[e] = self._computed(e)
        return value

    def table(self, contents: Sequence[Expr | Data]) -> tuple[np.ndarray, np.ndarray]:
        """Return the table's slots, and the memory that the addresses among them point into."""
        arrays = {c: self._flat(c) for c in contents if isinstance(c, Data)}
        sizes = [-(-max(x.size, 1) // _LINE) * _LINE for x in arrays.values()]
        memory, slots = (
            np.zeros(sum(sizes) + 2 * _LINE, np.int64),
            np.empty(len(contents), np.int64),
        )
        address = memory.ctypes.data
        at, size = -(address // 8) % _LINE, iter(sizes)
        for n, content in enumerate(contents):
            if isinstance(content, Data):
                memory[at : at + arrays[content].size] = arrays[content].view(np.int64)
                slots[n], at = address + 8 * at, at + next(size)
            else:
                slots.view(DTYPES[content.kind])[n] = self(content)
        return slots, memory

    def _computed(self, e: Expr) -> Any:
        if e.op == "constant":
            return DTYPES[e.kind](e.value)
        if e.op == "length":
            return np.int64(self.inputs[e.detail[0]].shape[e.detail[1]])
        if e.op == "size":
            return np.int64(self._flat(e.detail).size)
        if e.op == "index":
            return np.arange(self(e.length))
        if e.op == "read":
            flat, at = self._flat(e.detail), self(e.args[0])
            return flat.take(at, mode="clip") if flat.size else np.zeros_like(at, flat.dtype)
        if e.op == "fold":
            op, index = e.detail
            function: Any = OPERATIONS[op]
            terms = self._spread(e.args[0], (*e.loops, index))
            return function.reduce(terms, axis=-1, initial=IDENTITIES[op, e.kind])
        along: Callable[..., Any] = self._along
        return OPERATIONS[e.op](*(along(a, e.loops) for a in e.args))

    def _along(self, e: Expr, loops: tuple[Expr, ...]) -> Any:
        value = self(e)
        if not e.loops or e.loops == loops:
            return value
        value = value.transpose([e.loops.index(i) for i in loops if i in e.loops])
        return value[tuple(slice(None) if i in e.loops else None for i in loops)]

    def _spread(self, e: Expr, loops: tuple[Expr, ...]) -> np.ndarray:
        value = np.asarray(self._along(e, loops))
        return value if len(e.loops) == len(loops) else np.broadcast_to(value, self._shape(loops))

    def _shape(self, loops: tuple[Expr, ...]) -> list[int]:
        return [self(index.length) for index in loops]

    def _flat(self, data: Data) -> np.ndarray:
        if data not in self._known:
            if isinstance(data.source, int):
                x = self.inputs[data.source]
            else:
                x = self._spread(data.source, data.loops)
            if data.lanes > 1:  # the spare lanes repeat the last row, so their values are valid
                rows = np.arange(-(-len(x) // data.lanes) * data.lanes).reshape(-1, data.lanes)
                x = x.take(rows, axis=0, mode="clip") if len(x) else x[:, None]
                x = np.moveaxis(x, 1, -1) if x.ndim > 2 else x
            self._known[data] = np.asarray(x, "f8" if x.dtype.kind == "f" else "i8").ravel()
        return self._known[data]
