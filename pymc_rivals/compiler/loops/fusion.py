"""Gather statements into as few passes over the rows as their order allows."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

from .arrays import room
from .cycles import computed_ahead, dependents
from .expressions import Expr, constant, flat_index, substituted, walk
from .lengths import Lengths
from .operations import COSTLY, cost
from .statements import Buffer, Call, FortranCall, Repeat, Statement, Write, in_memory

_WORTH_A_BRANCH = 0.95
"""A pass is split in two versions only if each costs less than this share of the whole."""


@dataclass(eq=False)
class Pass:
    """One loop over ``row``, whose writes share all the expressions that they have in common."""

    row: Expr | None
    writes: list[tuple[Buffer, Write]]

    @property
    def expressions(self) -> list[Expr]:
        return [e for _, write in self.writes for e in write.expressions]

    def having(self, expressions: Sequence[Expr]) -> Pass:
        new = iter(expressions)
        return Pass(self.row, [(b, w.having(next(new), next(new))) for b, w in self.writes])

    def within(self) -> Iterator[Expr]:
        """Yield the expressions that the loop computes anew for each row."""
        each_row = (e for e in self.expressions if e.loops)
        return (e for e in walk(each_row, lambda e: e.moving and bool(e.loops)) if e.loops)

    @property
    def cost(self) -> int:
        return sum(cost(e.op) if e.moving else 1 for e in self.within())


class Branch(NamedTuple):
    """Two versions of a loop over the rows, and a condition, outside it, that picks one."""

    condition: Expr
    then: Pass
    otherwise: Pass


class Called(NamedTuple):
    buffer: Buffer
    call: Call | FortranCall


@dataclass(frozen=True, eq=False)
class Cycle:
    """The body of a recurrence's loop: the steps that a `Repeat` runs ``count`` times."""

    count: Expr
    counter: Buffer
    steps: Sequence[Step]

    @property
    def written(self) -> set[Buffer]:
        """The buffers whose content may change from one iteration to the next."""
        found = {self.counter}
        for step in self.steps:
            if isinstance(step, Cycle):
                found |= step.written
            elif isinstance(step, Called):
                found.add(step.buffer)
            else:
                found.update(b for b, _ in (step.then if isinstance(step, Branch) else step).writes)
        return found

    def varying(self) -> list[Expr]:
        """Return the expressions in this loop's body that may change between its iterations."""
        written = self.written

        @cache
        def varies(e: Expr) -> bool:
            is_access = e.op in ("load", "fetch", "run", "place")
            return (is_access and e.detail in written) or any(map(varies, e.args))

        roots = (e for step in self.steps if isinstance(step, Pass) for e in step.expressions)
        return [*filter(varies, walk(roots, varies))]


Step = Pass | Branch | Called | Cycle
Placed = tuple[Buffer, Write | Call | FortranCall | Cycle]
Needs = dict[Placed, set[Placed]]
"""A map from each statement to the statements that must run before it."""


def steps_for(results: Sequence[Buffer], lengths: Lengths) -> list[Step]:
    statements = _Statements(lengths)
    for buffer in results:
        statements.fill(buffer)
    return _scheduled(statements.needs, lengths)


def _scheduled(needs: Needs, lengths: Lengths) -> list[Step]:
    steps = list(_in_order(needs, lengths))
    _keep_costly([step for step in steps if isinstance(step, Pass)])
    return [_branched(step) if isinstance(step, Pass) else step for step in steps]


class _Statements:
    """The statements that the results need, each with those that must come before it."""

    def __init__(self, lengths: Lengths) -> None:
        self.lengths = lengths
        self.needs: Needs = {}
        self._reads: dict[Buffer, set[Buffer]] = {}
        """The buffers that each buffer is computed from."""
        self._last: dict[Buffer, list[Placed]] = {}
        self._stored: dict[Expr, Expr] = {}
        self._hoisted: dict[tuple[Expr, Expr | None, frozenset[Expr]], Expr] = {}

    def fill(self, buffer: Buffer) -> list[Placed]:
        """Add the statements that fill a buffer, and return those of its last stage."""
        if buffer not in self._last:
            self._last[buffer], reads = [], set[Buffer]()
            for stage in buffer.stages:
                added = [self._add(buffer, statement, reads) for statement in stage()]
                self._last[buffer] = added or self._last[buffer]
            self._reads[buffer] = reads
        return self._last[buffer]

    def _add(self, buffer: Buffer, given: Statement, reads: set[Buffer]) -> Placed:
        """Add a statement that fills ``buffer``, and add the buffers that it reads to ``reads``."""
        statement: Write | Call | FortranCall | Cycle
        if isinstance(given, Repeat):
            statement, read = self._cycle(buffer, given)
        elif not isinstance(statement := given, Write):
            read = [memory for memory in statement.memories if isinstance(memory, Buffer)]
        else:
            row, loops = statement.row, frozenset(statement.loops)
            is_own = buffer in _read([self._stored.get(statement.value, constant(0))])
            value = (self._inside if is_own else self._hoist)(statement.value, row, loops)
            statement = statement.having(self._hoist(statement.at, row, loops), value)
            read = _read(statement.expressions)
        before = {other for memory in (buffer, *read) for other in self.fill(memory)}
        self.needs[buffer, statement] = before
        reads.update(read)
        return buffer, statement

    def _cycle(self, buffer: Buffer, repeat: Repeat) -> tuple[Cycle, list[Buffer]]:
        """Gather the statements that run in each iteration of a recurrence.

        Also return the buffers that must be full before the recurrence starts.
        """
        updates = [(to, write) for to, stage in repeat.updates for write in stage()]
        read = [*repeat.carried, *_read([write.value for _, write in updates])]
        for memory in read:
            self.fill(memory)
        states = {buffer, *repeat.carried}
        inside = dependents({repeat.counter, *states}, self._reads)
        read += [other for memory in inside for other in self._reads.pop(memory)]
        for memory in repeat.carried:  # within an outer recurrence, they start anew with this one
            self._reads[memory].add(buffer)
        body = {placed: self.needs.pop(placed) for placed in [*self.needs] if placed[0] in inside}
        writes = {placed: placed[1] for placed in body if isinstance(placed[1], Write)}
        ahead = computed_ahead(
            [w.value for w in writes.values()], repeat, inside | states, self.lengths
        )
        values = substituted([write.value for write in writes.values()], ahead)
        new = {
            placed: (placed[0], write.having(write.at, value))
            for (placed, write), value in zip(writes.items(), values, strict=True)
        }
        body = {new.get(x, x): {new.get(y, y) for y in before} for x, before in body.items()}
        steps = _scheduled(body, self.lengths)
        steps += _in_order({update: set() for update in updates}, self.lengths)
        read = [*dict.fromkeys([*read, *_read([*ahead.values()])])]
        outside = [memory for memory in read if memory not in inside | {repeat.counter}]
        return Cycle(repeat.count, repeat.counter, steps), outside

    def _hoist(self, e: Expr, row: Expr | None, loops: frozenset[Expr]) -> Expr:
        """Rewrite ``e`` to read from a buffer whatever the ``loops`` would compute repeatedly."""
        if not e.moving:
            return e
        if (key := (e, row, loops)) not in self._hoisted:
            own = frozenset(e.loops)
            repeated = own != loops or (len(own) > 1 and cost(e.op) >= COSTLY)
            if repeated and own - {row} and e.op != "load":
                self._hoisted[key] = self._store(e, row)
            else:
                self._hoisted[key] = self._inside(e, row, loops if own - {row} else own)
        return self._hoisted[key]

    def _inside(self, e: Expr, row: Expr | None, loops: frozenset[Expr]) -> Expr:
        loops = loops | {e.detail[1]} if e.op == "fold" else loops
        return e.with_args([self._hoist(a, row if row in e.loops else None, loops) for a in e.args])

    def _store(self, e: Expr, row: Expr | None) -> Expr:
        if e not in self._stored:
            buffer, write = _stored(e, row if row in e.loops else self.lengths.longest(e.loops))
            buffer.stages.append(lambda: [write])
            self._stored[e] = buffer(write.at, e.kind)
        return self._stored[e]


def _stored(e: Expr, row: Expr | None) -> tuple[Buffer, Write]:
    loops = tuple(sorted(e.loops, key=lambda index: index is row))
    shape = [index.length for index in loops]
    return Buffer(room(shape)), Write(loops, row, flat_index(loops, shape), e.to(in_memory(e.kind)))


def _read(expressions: Sequence[Expr]) -> list[Buffer]:
    return [e.detail for e in walk(expressions, lambda e: e.moving) if e.op == "load"]


def _in_order(needs: Needs, lengths: Lengths) -> Iterator[Step]:
    """Yield the steps, short loops first, so that a long one finds more writes ready to join it."""

    def rows(statement: object) -> int:
        row = statement.row if isinstance(statement, Write) else None
        return 0 if row is None else lengths.guess(row.length)

    waiting = dict(needs)
    while waiting:
        ready = [placed for placed, before in waiting.items() if waiting.keys().isdisjoint(before)]
        buffer, first = min(ready, key=lambda placed: rows(placed[1]))
        if not isinstance(first, Write):
            del waiting[buffer, first]
            yield first if isinstance(first, Cycle) else Called(buffer, first)
        else:
            writes = [(b, w) for b, w in ready if isinstance(w, Write) and w.row is first.row]
            for placed in writes:
                del waiting[placed]
            yield Pass(first.row, writes)


def _keep_costly(passes: Sequence[Pass]) -> None:
    """Make each pass store the costly values that a later one would compute again."""
    made_in: dict[Expr, Pass] = {}
    kept: dict[Expr, Expr] = {}
    for step in passes:
        for e in walk(step.expressions, lambda e: e.moving and e not in made_in):
            if e in made_in and e not in kept:
                buffer, write = _stored(e, made_in[e].row)
                made_in[e].writes.append((buffer, write))
                kept[e] = buffer(write.at, e.kind)
        step.writes = step.having(substituted(step.expressions, kept)).writes
        for e in step.within() if step.row is not None else ():
            if e.moving and e.loops == (step.row,) and cost(e.op) >= COSTLY:
                made_in[e] = step


def _branched(step: Pass) -> Pass | Branch:
    """Move a choice that is the same for all rows out of the loop, if one side is costly."""
    choices = (e.args[0] for e in step.within() if e.op == "select" and e.moving)
    best: Pass | Branch = step
    least = _WORTH_A_BRANCH * step.cost
    for condition in dict.fromkeys(c for c in choices if not c.loops):
        then, otherwise = (_given(step, condition, outcome) for outcome in (True, False))
        if (dearer := max(then.cost, otherwise.cost)) < least:
            best, least = Branch(condition, then, otherwise), dearer
    return best


def _given(step: Pass, condition: Expr, outcome: bool) -> Pass:
    """Return the version of a pass for one outcome of a condition.

    A gradient multiplies the slopes of the side that is not taken by a choice of 0. As in PyTensor,
    such a product is 0 whatever the other factor is, so that side need not be computed.
    """

    @cache
    def is_chosen_zero(e: Expr) -> bool:
        """Tell whether ``e`` is a switch that picks 0 for this outcome.

        A flag that is used as a number does not count, since times infinity it gives NaN.
        """
        return visit(e).value == 0 and (e.op == "select" or any(map(is_chosen_zero, e.args)))

    @cache
    def visit(e: Expr) -> Expr:
        if e is condition:
            return constant(outcome)
        factors = {"mul": e.args, "div": e.args[:1]}.get(e.op, ())
        if any(map(is_chosen_zero, factors)):
            return constant(0).to(e.kind)
        return e.with_args([*map(visit, e.args)])

    return step.having([*map(visit, step.expressions)])
