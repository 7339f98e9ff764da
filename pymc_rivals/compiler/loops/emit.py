"""Write steps as one LLVM function, ``status = f(x, out, table, memory)``. It allocates nothing."""

from __future__ import annotations

from collections import ChainMap
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from llvmlite import ir

from .expressions import Expr, constant, walk
from .fusion import Branch, Cycle, Pass, Step
from .instructions import DOUBLE, TYPES, WORD, Builder, is_vector, vector_of
from .layout import LANES, MemoryLayout
from .operations import IDENTITIES
from .phases import BLOCK, phases_of
from .statements import Buffer, Call, Data, FortranCall, Stack, Write

NAME = "pymc_rivals_loops"
_ON_THE_STACK, _SUMS_ON_THE_STACK = 64, 16
"""The sizes up to which buffers and partial sums go on the stack, and so perhaps in registers."""
BEFORE = LANES
"""The room before a buffer, where the spare lanes of a scattered write go."""


class Emitter:
    """The writer of a function's LLVM code.

    The function's argument ``memory`` needs `room` elements, and ``table[0]`` must not be 0.
    """

    def __init__(self, layout: MemoryLayout) -> None:
        self.layout, self.module, self.room = layout, ir.Module(), constant(0)
        function = ir.Function(self.module, ir.FunctionType(WORD, [WORD] * 4), NAME)
        function.attributes.add("nounwind")
        self._entry = Builder(function.append_basic_block())
        self.b = Builder(function.append_basic_block())
        self._entry.position_before(self._entry.branch(self.b.block))
        self._x, self._out, self._table, self._memory = (
            self._entry.inttoptr(address, WORD.as_pointer()) for address in function.args
        )
        self._values: ChainMap[Expr, Any] = ChainMap()
        self._pointers: dict[Buffer | Data, Any] = {}
        self._partial: dict[Buffer, Any] = {}
        self._lanes_in_use: Any = None

    def function(self, steps: Sequence[Step], x: Buffer, out: Buffer, failed: Buffer) -> None:
        """Emit the whole function, from steps that `MemoryLayout` has translated."""
        for buffer, pointer in ((x, self._x), (out, self._out)):
            if buffer not in self.layout.in_runs:
                self._pointers[buffer] = pointer
        self._leave_unless_valid()
        self._copy(self._x, self._pointer(x), x.size)
        self._steps(steps)
        self._copy(self._pointer(out), self._out, out.size)
        self.b.ret(self._load(self._pointer(failed), WORD(0), WORD))

    def _steps(self, steps: Sequence[Step]) -> None:
        for step in steps:
            if isinstance(step, Pass):
                self._pass(step)
            elif isinstance(step, Branch):
                self._branch(step)
            elif isinstance(step, Cycle):
                self._cycle(step)
            elif isinstance(step.call, FortranCall):
                self._call_fortran(step.call)
            else:
                self._call(step.buffer, step.call)

    def _cycle(self, cycle: Cycle) -> None:
        """Emit a recurrence. The scalars that are the same in every step are computed before."""
        varying = dict.fromkeys(cycle.varying())
        for e in walk(varying, lambda e: bool(e.loops) or e in varying):
            if not e.loops and e not in varying:
                self._value(e)
        with self._loop(None, cycle.count) as number:
            self._store(self._pointer(cycle.counter), WORD(0), number)
            self._steps(cycle.steps)

    def _copy(self, source: Any, to: Any, size: Expr) -> None:
        if source is not to:
            with self._loop(None, size) as i:
                self._store(to, i, self._load(source, i, WORD))

    def _slot(self, number: int, kind: str = "i") -> Any:
        b = self._entry
        return b.bitcast(b.load(b.gep(self._table, [WORD(number + 1)])), TYPES[kind])

    def _pointer(self, memory: Buffer | Data) -> Any:
        if memory not in self._pointers:
            if isinstance(memory, Data):
                address = self._slot(self.layout.slot(memory))
                self._pointers[memory] = self._entry.inttoptr(address, WORD.as_pointer())
            elif memory in self.layout.in_runs:
                start = self._allot(memory.size + (BEFORE + LANES), False)
                self._pointers[memory] = self._entry.gep(start, [WORD(BEFORE)])
            else:
                self._pointers[memory] = self._allot(memory.size, _fits(memory.size, _ON_THE_STACK))
        return self._pointers[memory]

    def _allot(self, size: Expr, on_the_stack: bool) -> Any:
        b = self._entry
        if on_the_stack:
            space = b.alloca(ir.ArrayType(WORD, size.value))
            return b.bitcast(space, WORD.as_pointer())
        start, self.room = self.room, self.room + (size + (LANES - 1)) // LANES * LANES
        offset = self._slot(self.layout.slot(start)) if start.value is None else WORD(start.value)
        return b.gep(self._memory, [offset])

    @contextmanager
    def _scope(self) -> Iterator[None]:
        self._values = self._values.new_child()
        yield
        self._values = self._values.parents

    @contextmanager
    def _loop(self, index: Expr | None, length: Expr, step: int = 1) -> Iterator[Any]:
        with self._range(index, WORD(0), self._value(self.layout.translate(length)), step) as i:
            yield i

    @contextmanager
    def _range(self, index: Expr | None, start: Any, end: Any, step: int) -> Iterator[Any]:
        b = self.b
        before, (body, after) = b.block, (b.append_basic_block() for _ in range(2))
        b.cbranch(b.icmp_signed(">", end, start), body, after)
        b.position_at_end(body)
        i = b.phi(WORD)
        with self._scope():
            if index is not None:  # an inner loop may use the name of an outer one
                known = {e: v for e, v in self._values.items() if index not in e.loops}
                outer, self._values = self._values, ChainMap(known | {index: i})
            yield i
            if index is not None:
                self._values = outer
        following = b.add(i, WORD(step), flags=["nsw"])
        i.add_incoming(start, before)
        i.add_incoming(following, b.block)
        b.cbranch(b.icmp_signed("<", following, end), body, after)
        b.position_at_end(after)

    def _ahead(self, roots: Sequence[Expr], inner: frozenset[Expr]) -> None:
        """Emit the parts of ``roots`` that the loops over ``inner`` do not change."""
        seen: set[tuple[Expr, frozenset[Expr]]] = set()

        def visit(e: Expr, bound: frozenset[Expr]) -> None:
            if bound.isdisjoint(e.loops) and e.op != "place":
                self._value(e)
            elif (e, bound) not in seen:
                seen.add((e, bound))
                for a in e.args:
                    visit(a, bound | {e.detail[1]} if e.op == "fold" else bound)

        for root in roots:
            visit(root, inner)

    def _value(self, e: Expr) -> Any:
        if (value := self._values.get(e)) is None:
            value = self._values[e] = self._computed(e)
        return value

    def _computed(self, e: Expr) -> Any:
        b = self.b
        if e.op == "constant":
            return TYPES[e.kind](e.value if e.kind == "f" else int(e.value))
        if e.op == "slot":
            return self._slot(e.detail, e.kind)
        if e.op in ("fetch", "run"):
            at, pointer = self._value(e.args[0]), self._pointer(e.detail)
            if is_vector(at):
                return b.of_lanes([self._load(pointer, i, TYPES[e.kind]) for i in b.lanes(at)])
            return self._load(
                pointer, at, vector_of(TYPES[e.kind]) if e.op == "run" else TYPES[e.kind]
            )
        if e.op == "zero_if_spare":
            return b.operation("select", "i", [self._lanes_in_use, self._value(e.args[0]), WORD(0)])
        if e.op == "fold":
            return self._fold(e)
        if e.op == "unless":
            return self._unless(*e.args)
        return b.operation(e.op, e.kind, [self._value(a) for a in e.args])

    def _load(self, pointer: Any, at: Any, of: Any) -> Any:
        return self.b.load(self._address(pointer, at, of), align=8)

    def _store(self, pointer: Any, at: Any, value: Any) -> None:
        self.b.store(value, self._address(pointer, at, value.type), align=8)

    def _address(self, pointer: Any, at: Any, of: Any) -> Any:
        """Return an element's address. Every load and every store goes through here."""
        return self.b.bitcast(self.b.gep(pointer, [at]), of.as_pointer())

    def _combined(self, op: str | None, old: Any, e: Expr) -> Any:
        if op is None:
            return self._value(e)
        if op == "add" and e.op == "mul" and e.kind == "f":
            return self.b.operation("muladd", "f", [*map(self._value, e.args), old])
        return self.b.operation(op, e.kind, [old, self._value(e)])

    def _fold(self, e: Expr) -> Any:
        b, (op, index, wide), (body,) = self.b, e.detail, e.args
        self._ahead([body], frozenset([index]))
        start = self._value(constant(IDENTITIES[op, e.kind]))
        start = b.spread(start) if wide else start
        total = self._entry.alloca(start.type)
        b.store(start, total)
        with self._loop(index, index.length):
            b.store(self._combined(op, b.load(total), body), total)
        return b.load(total)

    def _unless(self, condition: Expr, rare: Expr, usual: Expr) -> Any:
        b, flags, value = self.b, self._value(condition), self.b.spread(self._value(usual))
        before = b.block
        with b.if_then(b.any_lane(flags)), self._scope():
            mended, block = b.operation("select", "f", [flags, self._value(rare), value]), b.block
        result = b.phi(value.type)
        result.add_incoming(value, before)
        result.add_incoming(mended, block)
        return result

    def _branch(self, step: Branch) -> None:
        with self.b.if_else(self._value(step.condition)) as sides:
            for side, version in zip(sides, (step.then, step.otherwise), strict=True):
                with side, self._scope():
                    self._pass(version)

    def _pass(self, step: Pass) -> None:
        b = self.b
        every = frozenset(index for _, write in step.writes for index in write.loops)
        self._ahead(step.expressions, every)
        if step.row is None:
            self._nests(step)
            return
        totals = [(buffer, write) for buffer, write in step.writes if write.total]
        for buffer, write in totals:
            if buffer not in self._partial:
                is_small = _fits(buffer.size, _SUMS_ON_THE_STACK)
                self._partial[buffer] = self._allot(buffer.size * LANES, is_small)
            start = b.spread(
                self._value(constant(IDENTITIES[str(write.combine), write.value.kind]))
            )
            with self._loop(None, buffer.size * LANES, LANES) as i:
                self._store(self._partial[buffer], i, start)
        self._rows(step, step.row)
        for buffer, write in totals:
            kind = write.value.kind
            with self._loop(None, buffer.size) as i:
                lanes = self._load(
                    self._partial[buffer], b.mul(i, WORD(LANES)), vector_of(TYPES[kind])
                )
                self._store(self._pointer(buffer), i, b.across(str(write.combine), kind, lanes))

    def _rows(self, step: Pass, row: Expr) -> None:
        """Emit the loop over the rows, split into the shorter loops of `phases` where that pays."""
        b, rows = self.b, self._value(self.layout.translate(row.length))
        is_short = _fits(row.length, LANES)
        phases = [] if is_short else phases_of(step.expressions, row, self.layout.slow)
        if not phases:
            with self._vectors(row, WORD(0), rows):
                self._nests(step)
            return
        kept: dict[Expr, Any] = {}
        with self._loop(None, row.length, BLOCK) as start:
            end = b.operation("min", "i", [b.add(start, WORD(BLOCK)), rows])
            for phase in [*phases, None]:
                with self._vectors(row, start, end) as first:
                    at = b.sub(first, start)
                    for e, memory in kept.items():
                        self._values[e] = self._load(memory, at, vector_of(DOUBLE))
                    for e in phase or ():
                        kept[e] = self._allot(constant(BLOCK), False)
                        self._store(kept[e], at, self._value(e))
                    if phase is None:
                        self._nests(step)

    @contextmanager
    def _vectors(self, row: Expr, start: Any, end: Any) -> Iterator[Any]:
        with self._range(row, start, end, LANES) as first:
            lanes = vector_of(WORD)(list(range(LANES)))
            self._lanes_in_use = self.b.operation("lt", "b", [lanes, self.b.sub(end, first)])
            yield first

    def _nests(self, step: Pass) -> None:
        nests: dict[tuple[Expr, ...], list[tuple[Buffer, Write]]] = {}
        for buffer, write in step.writes:
            inner = tuple(index for index in write.loops if index is not step.row)
            nests.setdefault(inner, []).append((buffer, write))
        for inner, writes in nests.items():
            self._nest(inner, Pass(step.row, writes))

    def _nest(self, inner: tuple[Expr, ...], step: Pass) -> None:
        if inner:
            self._ahead(step.expressions, frozenset(inner))
            with self._loop(inner[0], inner[0].length):
                self._nest(inner[1:], step)
        else:
            for buffer, write in step.writes:
                self._write(buffer, write)

    def _write(self, buffer: Buffer, write: Write) -> None:
        b, at, kind = self.b, self._value(write.at.args[0]), write.value.kind
        pointer = self._partial[buffer] if write.total else self._pointer(buffer)
        if write.row is None:
            old = self._load(pointer, at, TYPES[kind]) if write.combine else None
            self._store(pointer, at, self._combined(write.combine, old, write.value))
        elif write.total or write.at.op == "run":
            at = b.mul(at, WORD(LANES)) if write.total else at
            old = self._load(pointer, at, vector_of(TYPES[kind]))
            new = self._combined(write.combine, old, write.value)
            self._store(pointer, at, b.operation("select", kind, [self._lanes_in_use, new, old]))
        else:
            places = b.lanes(b.operation("select", "i", [self._lanes_in_use, at, WORD(-1)]))
            for i, new in zip(places, b.lanes(self._value(write.value)), strict=True):
                if write.combine:
                    new = b.operation(
                        write.combine, kind, [self._load(pointer, i, TYPES[kind]), new]
                    )
                self._store(pointer, i, new)

    def _call(self, buffer: Buffer, call: Call) -> None:
        b, entries = self.b, [self._value(self.layout.translate(call.size))]
        for memory, shape in call.arguments:
            entries.append(b.ptrtoint(self._pointer(memory), WORD))
            entries += [self._value(self.layout.translate(length)) for length in shape]
        table = self._allot(constant(len(entries)), True)
        for n, entry in enumerate(entries):
            self._store(table, WORD(n), entry)
        addresses = [b.ptrtoint(pointer, WORD) for pointer in (self._pointer(buffer), table)]
        status = b.call_at(call.function, WORD, [WORD(0), *addresses, WORD(0)])
        self._leave_if(b.icmp_signed("!=", status, WORD(0)))

    def _call_fortran(self, call: FortranCall) -> None:
        b = self.b

        def whole(e: Expr) -> Any:
            return self._value(self.layout.translate(e))

        def address(x: str | float | Expr | Stack, number: Any) -> Any:
            if isinstance(x, Stack):
                at = b.add(whole(x.start), b.mul(number, whole(x.stride)))
                return b.gep(self._pointer(x.memory), [at])
            if isinstance(x, Expr):
                value = whole(x)
            else:
                value = ir.IntType(8)(ord(x)) if isinstance(x, str) else DOUBLE(x)
            b.store(value, place := self._entry.alloca(value.type))
            return place

        with self._loop(None, call.count) as number:
            b.call_at(call.function, ir.VoidType(), [address(x, number) for x in call.arguments])

    def _leave_unless_valid(self) -> None:
        self._leave_if(self.b.icmp_signed("==", self.b.load(self._table), WORD(0)))

    def _leave_if(self, failed: Any) -> None:
        with self.b.if_then(failed, likely=False):
            self.b.ret(WORD(1))


def _fits(size: Expr, most: int) -> bool:
    return size.value is not None and size.value <= most
