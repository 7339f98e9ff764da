"""Arrays compiled into one C function, and that function bound to one model's data."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import reduce
from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np

from .arrays import Array
from .binding import DataEvaluator
from .checks import CheckingEmitter, checks_are_wanted
from .emit import NAME, Emitter
from .expressions import Expr, constant, flat_index, product
from .fusion import Branch, Called, Cycle, Pass, Step, steps_for
from .layout import LANES, MemoryLayout
from .lengths import Lengths
from .machine import MachineCode
from .operations import cost
from .statements import Buffer, FortranCall, Stage, Write

_NANOSECONDS = {"instruction": 0.25, "pass": 5.0, "call": 300.0, "element of a call": 5.0}
_NANOSECONDS |= {"call of Fortran": 100.0, "operation in Fortran": 0.04}
_SCALAR_CALL = 60
"""The most instructions that one call of a scalar library function is taken to cost."""


class DataTable(NamedTuple):
    slots: np.ndarray
    arrays: Any
    """The arrays that the slots point to, held here to keep them alive."""
    room: int
    """The elements of working memory that a call needs."""
    work: float
    """A guess at the nanoseconds that a call takes."""


class LoopFunction:
    """A C function of ``x`` that writes ``outputs`` one after another, as doubles or integers.

    It returns 1 unless all of ``conditions`` hold.
    """

    def __init__(
        self, lengths: Lengths, x: Buffer, outputs: Sequence[Array], conditions: Sequence[Expr]
    ) -> None:
        starts = list(accumulate((product(a.shape) for a in outputs), initial=constant(0)))
        stages = [*map(_placed, outputs, starts)]
        out = Buffer(starts[-1], lambda: [write for stage in stages for write in stage()])
        failure = ~reduce(lambda a, b: a & b, conditions, constant(True))
        failed = Buffer(constant(1), lambda: [Write((), None, constant(0), failure.to("i"))])
        steps = steps_for([out, failed], lengths)
        layout = MemoryLayout()
        laid_out = [_laid_out(step, layout) for step in steps]
        emitter = (CheckingEmitter if checks_are_wanted() else Emitter)(layout)
        emitter.function(laid_out, x, out, failed)
        self._conditions = [c for c in dict.fromkeys(lengths.conditions) if c.value is not True]
        self._contents, self._size, self._room = list(layout.slots), out.size, emitter.room
        self._work = sum(map(_work, steps), constant(0.0))
        self._compiled = MachineCode(emitter.module, NAME)
        self.address = self._compiled.address

    def table(self, inputs: Sequence[np.ndarray], size: int) -> DataTable:
        """Build the table through which the compiled function reads one model's data.

        If the shapes of the ``inputs`` or the output's ``size`` do not fit, every call will fail.
        """
        value = DataEvaluator(inputs)
        with np.errstate(all="ignore"):
            if not all(map(value, self._conditions)) or value(self._size) != size:
                return DataTable(np.zeros(1 + len(self._contents), np.int64), None, 0, 0.0)
            slots, arrays = value.table([constant(1), *self._contents])
            return DataTable(slots, arrays, int(value(self._room)), float(value(self._work)))


def _placed(output: Array, start: Expr) -> Stage:
    return output.copied(lambda index: flat_index(index, output.shape) + start)


def _laid_out(step: Step, layout: MemoryLayout) -> Step:
    if isinstance(step, Cycle):
        return replace(step, steps=[_laid_out(inner, layout) for inner in step.steps])
    if isinstance(step, Branch):
        return Branch(layout.translate(step.condition), *map(layout.translate_pass, step[1:]))
    return layout.translate_pass(step) if isinstance(step, Pass) else step


def _work(step: Step) -> Expr:
    if isinstance(step, Branch):
        return _work(max(step.then, step.otherwise, key=lambda version: version.cost))
    if isinstance(step, Cycle):  # here straight-line code counts, which elsewhere is too little
        scalars = (e for e in step.varying() if e.kind == "f" and not e.loops)
        straight = _NANOSECONDS["instruction"] * sum(min(cost(e.op), _SCALAR_CALL) for e in scalars)
        others = (x for x in step.steps if not isinstance(x, Pass) or x.row is not None)
        return step.count * sum(map(_work, others), constant(straight))
    if isinstance(step, Called):
        if isinstance(call := step.call, FortranCall):
            arithmetic = call.operations * _NANOSECONDS["operation in Fortran"]
            return call.count * (arithmetic + _NANOSECONDS["call of Fortran"])
        elements = sum((product(shape) for _, shape in call.arguments), call.size)
        return _NANOSECONDS["call"] + _NANOSECONDS["element of a call"] * elements
    counts: dict[tuple[Expr, ...], float] = {}
    for e in step.within():
        counts[e.loops] = counts.get(e.loops, 0) + (cost(e.op) if e.moving else 1)
    each = _NANOSECONDS["instruction"] / (1 if step.row is None else LANES)
    terms = (product(i.length for i in loops) * (n * each) for loops, n in counts.items())
    return sum(terms, constant(_NANOSECONDS["pass"]))
