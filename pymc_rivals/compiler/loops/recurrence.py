"""A recurrence: arrays whose rows are computed one step after another, each from earlier ones.

The step's number is held in a buffer, the *counter*. So to the rest of the compiler, a step's row
of a sequence is an array that has been looked up at an index which depends on the parameters. All
that depends on the counter or on a state becomes the body of a `Repeat`.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from itertools import accumulate
from typing import NamedTuple

from .arrays import Array, Index, mapped, room
from .expressions import Expr, apply, constant, flat_index, walk
from .lengths import Lengths
from .operations import cost
from .statements import Buffer, Repeat, Stage, Write

_CHEAP = 8
"""The cost of an element above which a sequence is computed before the recurrence, on vectors."""


class Track(NamedTuple):
    """One output of a recurrence. Step ``t`` reads and writes its rows ``t`` plus some offsets."""

    rows: Expr | None
    """The output's number of rows. None keeps only the last, for a track with one offset each."""
    initial: Array | None
    """The rows that are given before the first step. Any row that nothing writes is 0."""
    reads: Sequence[int]
    writes: Sequence[int]
    kind: str


Body = Callable[[list[Array], list[Array]], Sequence[Array]]
"""The step of a recurrence: from its rows of the sequences and tracks, to the rows it writes."""


def recur(
    lengths: Lengths, steps: Expr, sequences: Sequence[Array], tracks: Sequence[Track], body: Body
) -> list[Array]:
    """Return each track after ``steps`` steps, or only its last row if it has no ``rows``."""
    counter, buffer = Buffer(constant(1)), Buffer(constant(0))
    step = counter(constant(0), "i")
    lengths.conditions += [sequence.shape[0] >= steps for sequence in sequences]
    stores = [_Store(lengths, buffer, track, steps) for track in tracks]
    with lengths.unrolling():
        read = [store.row(step, offset) for store in stores for offset in store.track.reads]
        written = iter(body([_row_of(sequence, step) for sequence in sequences], read))
        for store in stores:
            store.take({offset: next(written) for offset in store.track.writes})
    starts = list(accumulate((room(store.shape) for store in stores), initial=constant(0)))
    for store, start in zip(stores, starts, strict=False):
        store.start = start

    def repeat() -> list[Repeat]:
        carried = [own for store in stores for own in store.carried.values()]
        updates = [update for store in stores for update in store.updates(step)]
        return [Repeat(steps, counter, carried, updates)]

    buffer.size = starts[-1]
    buffer.stages += [
        lambda: [write for store in stores for write in store.before()],
        repeat,
        lambda: [write for store in stores for write in store.after()],
    ]
    return [store.result() for store in stores]


def _row_of(sequence: Array, step: Expr) -> Array:
    """Return a step's row of a sequence. It is computed in the step only if that costs little."""
    lengths, (time, *_) = sequence.lengths, (index := sequence.lengths.indices(sequence.shape))
    each_step = walk([sequence.at(index)], lambda e: time in e.loops and e.op != "load")
    price = sum(cost(e.op) for e in each_step if time in e.loops and e.op not in ("load", "read"))
    is_cheap = sequence.moving and price <= _CHEAP and time.value is None
    element = sequence.at if is_cheap else sequence.looked_up
    return Array(lengths, sequence.shape[1:], sequence.kind, True, lambda i: element((step, *i)))


class _Store:
    """A track's place in the recurrence's ``buffer``, and the statements that fill it.

    A row that one step writes and the next one reads is also *carried* in a buffer of its own,
    which can live in registers.
    """

    def __init__(self, lengths: Lengths, buffer: Buffer, track: Track, steps: Expr) -> None:
        self.lengths, self.buffer, self.track, self.steps = lengths, buffer, track, steps
        self.start = constant(0)
        self.row_shape: Index = track.initial.shape[1:] if track.initial else ()
        self.carried: dict[int, Buffer] = {}
        self._new: dict[int, Array] = {}
        if track.rows is not None:
            reach = max([*track.reads, *track.writes])
            lengths.conditions.append(track.rows >= steps + reach)

    @property
    def shape(self) -> Index:
        rows = constant(1) if self.track.rows is None else self.track.rows
        return tuple(map(self.lengths.plain, (rows, *self.row_shape)))

    def row(self, step: Expr, offset: int) -> Array:
        """Return a row that each step reads."""
        track, shape = self.track, self.row_shape
        if offset + 1 not in track.writes:
            return Array(self.lengths, shape, track.kind, True, self._reader(step + offset))
        initial = track.initial
        assert initial is not None
        first = Array(
            self.lengths, shape, track.kind, True, lambda i: initial.at((constant(offset), *i))
        )
        self.carried[offset] = first.memory  # type: ignore[assignment]
        return Array.over(self.lengths, first.memory, shape, track.kind)

    def take(self, written: Mapping[int, Array]) -> None:
        """Record the rows that each step writes. They are held in buffers until the step ends."""
        for offset, row in written.items():
            if self.track.initial is None:
                self.row_shape = row.shape
            for own, length in zip(row.shape, self.row_shape, strict=True):
                self.lengths.equal(length, own)
            copy = Array(self.lengths, row.shape, self.track.kind, True, row.at)
            self._new[offset] = Array.over(self.lengths, copy.memory, row.shape, copy.kind)

    def updates(self, step: Expr) -> list[tuple[Buffer, Stage]]:
        found = []
        for offset, row in self._new.items():
            if self.track.rows is not None:
                found.append((self.buffer, row.copied(self._placer(step + offset))))
            if offset - 1 in self.carried:
                place = row.copied(lambda i, row=row: flat_index(i, row.shape))  # type: ignore[misc]
                found.append((self.carried[offset - 1], place))
        return found

    def before(self) -> list[Write]:
        """Return the writes before the first step: initial rows, and zeros for unused ones."""
        if (rows := self.track.rows) is None:
            return []
        initial, writes = self.track.initial, list[Write]()
        given = constant(0) if initial is None else initial.shape[0]
        if initial is not None:
            writes += mapped(lambda e: e, self.track.kind, initial).copied(self._place)()
        filled = apply("max", given, self.steps + max(self.track.writes))
        spare = (apply("max", rows - filled, 0), *self.row_shape)
        if spare[0].value != 0:
            zeros = Array(self.lengths, spare, self.track.kind, False, lambda i: constant(0))
            writes += zeros.copied(lambda i: self._place((filled + i[0], *i[1:])))()
        return writes

    def after(self) -> list[Write]:
        if self.track.rows is not None:
            return []
        (last,) = self.carried.values()
        row = Array.over(self.lengths, last, self.row_shape, self.track.kind)
        return list(row.copied(self._placer(constant(0)))())

    def result(self) -> Array:
        kind, rows = self.track.kind, self.track.rows
        if rows is None:
            return Array.view(self.lengths, self.row_shape, kind, self._reader(constant(0)))
        return Array.view(self.lengths, self.shape, kind, lambda i: self._reader(i[0])(i[1:]))

    def _place(self, index: Index) -> Expr:
        """Return an element's offset. Short rows go by columns, to be read as whole vectors."""
        shape = self.shape
        if all(n.value is not None and n.value <= self.lengths.SHORT for n in shape[1:]):
            index, shape = (*index[1:], index[0]), (*shape[1:], shape[0])
        return flat_index(index, shape) + self.start

    def _placer(self, row: Expr) -> Callable[[Index], Expr]:
        return lambda index: self._place((row, *index))

    def _reader(self, row: Expr) -> Callable[[Index], Expr]:
        return lambda index: self.buffer(self._place((row, *index)), self.track.kind)
