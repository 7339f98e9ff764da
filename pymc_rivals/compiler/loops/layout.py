"""Rewrite the loops' expressions with explicit reads of memory, and list the data that they need.

What depends on the data alone is computed once for each model. A scalar goes in a slot of the
model's *table*, which the compiled function is passed. An array is laid out in the order in which
the loops read it, and its address goes in the table. A loop takes several rows at once, each in one
*lane* of a vector, so functions such as ``exp`` are replaced by their forms for vectors.
"""

from __future__ import annotations

from .elementary import VECTOR_FORMS
from .expressions import Expr, constant, flat_index, make, product, walk
from .fusion import Pass
from .statements import Buffer, Data, in_memory

LANES = 8
"""The width of a vector. It is the same on every processor, so that all add in the same order."""


class MemoryLayout:
    """A translator of expressions into ones that say how each value is read from memory.

    A ``slot`` is a scalar of the table. A ``fetch`` reads one element, or one for each lane. A
    ``run`` reads a vector of neighbours, and the index of the rows stands for its first lane. A
    ``fold``, which is a sum or the like in an inner loop, is marked if it works on vectors.

    The last vector of a loop may have spare lanes. In the data these repeat the last row, but in a
    buffer they hold anything. So an index that comes from a buffer is made ``zero_if_spare``.
    """

    def __init__(self) -> None:
        self.slots: dict[Expr | Data, int] = {}
        """The place in the table of each scalar, and of each array's address."""
        self.in_runs: set[Buffer | Data] = set()
        """The memory that is accessed by whole vectors, and so needs padding at its ends."""
        self.slow: set[Expr] = set()
        """The vector expressions that end a long chain of instructions, and so a phase."""
        self._done: dict[tuple[Expr, Expr | None], Expr] = {}

    def slot(self, content: Expr | Data) -> int:
        return self.slots.setdefault(content, len(self.slots))

    def translate_pass(self, step: Pass) -> Pass:
        writes = []
        for buffer, write in step.writes:
            if step.row is not None and not write.total:
                self.in_runs.add(buffer)
            at = self._place("place", buffer, write.at, "i", step.row)
            writes.append((buffer, write.having(at, self.translate(write.value, step.row))))
        return Pass(step.row, writes)

    def translate(self, e: Expr, row: Expr | None = None) -> Expr:
        row = row if row in e.loops else None
        if (e, row) not in self._done:
            self._done[e, row] = self._translated(e, row)
            if row is not None and e.moving and (e.op in VECTOR_FORMS or e.op == "fold"):
                self.slow.add(self._done[e, row])
        return self._done[e, row]

    def _translated(self, e: Expr, row: Expr | None) -> Expr:
        if e.op == "constant" or (e.op == "index" and row is None):
            return e
        if not (e.moving or (row is None and e.loops and _is_address(e))):
            return self._tabulated(e.to(in_memory(e.kind)), row).to(e.kind)
        if e.op in ("load", "read"):
            return self._place("fetch", e.detail, e.args[0], e.kind, row)
        if e.op == "lanewise":
            (call,) = e.args
            return make(call.op, "f", tuple(self.translate(a, row) for a in call.args))
        if e.op in VECTOR_FORMS and row is not None:
            return self.translate(VECTOR_FORMS[e.op](*e.args), row)
        detail = (*e.detail, row is not None) if e.op == "fold" else e.detail
        return make(e.op, e.kind, tuple(self.translate(a, row) for a in e.args), detail)

    def _place(self, op: str, memory: Buffer | Data, at: Expr, kind: str, row: Expr | None) -> Expr:
        if row is None or (rest := _offset_from_row(at, row)) is None:
            address = self.translate(at, row)
            if at.moving and row in at.loops:
                address = make("zero_if_spare", "i", (address,))
            return make(op, kind, (address,), memory)
        self.in_runs.add(memory)
        return make("run", kind, (row + self.translate(rest),), memory)

    def _tabulated(self, e: Expr, row: Expr | None) -> Expr:
        if not e.loops:
            return make("slot", e.kind, (), self.slot(e))
        inner = tuple(index for index in e.loops if index is not row)
        shape = [self.translate(index.length) for index in inner]
        at = flat_index(inner, shape)
        if row is None:
            return make("fetch", e.kind, (at,), Data(e, inner))
        return make(
            "run", e.kind, (row * product(shape) + at * LANES,), Data(e, (row, *inner), LANES)
        )


def _is_address(e: Expr) -> bool:
    """Tell whether ``e`` is plain arithmetic on indices, and so quicker to compute than to read."""
    parts = (part for part in walk([e], lambda part: bool(part.loops)) if part.loops)
    return e.kind == "i" and all(part.op in ("index", "add", "mul", "neg") for part in parts)


def _offset_from_row(at: Expr, row: Expr) -> Expr | None:
    """Return ``at - row`` if that is the same for all rows, and otherwise None."""
    if at is row:
        return constant(0)
    if at.op == "add":
        for first, other in (at.args, at.args[::-1]):
            if row not in other.loops and (rest := _offset_from_row(first, row)) is not None:
                return rest + other
    return None
