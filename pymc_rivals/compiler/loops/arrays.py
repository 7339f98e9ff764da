"""Arrays as functions from indices to expressions. Nothing is stored unless it has to be."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Sequence
from functools import cache, cached_property, partial, reduce

from .expressions import Expr, apply, constant, flat_index, make, product, select
from .lengths import Lengths
from .operations import IDENTITIES
from .statements import Buffer, Data, Stage, Write, in_memory

Index = tuple[Expr, ...]
_SHORT_AXIS, _MOST_SLICES = 4, 16
_MANY_ROWS = 64
_LONGEST = 16
"""The longest axis that is unrolled. A longer one runs faster as a vectorised loop."""


class Array:
    """A lazy array, whose ``at`` maps an index to an expression.

    It is ``moving`` if it depends on the parameters. Its ``kind`` is "b", "i" or "f".
    """

    def __init__(
        self,
        lengths: Lengths,
        shape: Sequence[Expr],
        kind: str,
        moving: bool,
        element: Callable[[Index], Expr],
    ) -> None:
        self.lengths, self._shape, self.kind, self.moving = lengths, tuple(shape), kind, moving
        self.at = cache(lambda index: element(index).to(kind))
        self.is_view = False
        """True if each element is only read from memory, so that a copy would gain nothing."""
        self._unrolled = lengths.unrolled

    @classmethod
    def view(
        cls, lengths: Lengths, shape: Sequence[Expr], kind: str, element: Callable[[Index], Expr]
    ) -> Array:
        """Return an array whose elements lie in a buffer, in any order."""
        array = cls(lengths, shape, kind, True, element)
        array.is_view = True
        return array

    @classmethod
    def over(
        cls,
        lengths: Lengths,
        memory: Buffer | Data,
        shape: Sequence[Expr],
        kind: str,
        start: Expr | int = 0,
    ) -> Array:
        """Return the array that lies in ``memory`` from ``start`` on, in C order."""

        def element(index: Index) -> Expr:
            return memory(flat_index(index, array.shape) + start, kind)

        array = cls(lengths, shape, kind, isinstance(memory, Buffer), element)
        array.flat, array.is_view = lambda at: memory(at + start, kind), array.moving
        if constant(start).value == 0:
            array.memory = memory
        return array

    @property
    def shape(self) -> Index:
        return tuple(map(self.lengths.plain, self._shape))

    @property
    def elements(self) -> list[Expr]:
        """The elements of a vector whose length is known."""
        return [self.at((constant(i),)) for i in range(self.shape[0].value)]

    def derived(self, shape: Sequence[Expr], element: Callable[[Index], Expr]) -> Array:
        return Array(self.lengths, shape, self.kind, self.moving, element)

    def rearranged(self, shape: Sequence[Expr], source: Callable[[Index], Index]) -> Array:
        """Return an array whose element at each index is this one's at ``source(index)``."""
        array = self.derived(shape, lambda index: self.at(source(index)))
        array.is_view = self.is_view
        return array

    @cached_property
    def memory(self) -> Buffer | Data:
        if self.moving:
            return Buffer(room(self.shape), self.in_c_order())
        index = self.lengths.indices(self.shape)
        return Data(self.at(index).to(in_memory(self.kind)), loops_of(index))

    @cached_property
    def flat(self) -> Callable[[Expr], Expr]:
        return lambda at: self.memory(at, self.kind)

    def looked_up(self, index: Index) -> Expr:
        """Read an element from memory, so that an index that repeats computes it only once."""
        if self.is_view or all(i.value is not None for i in index):
            return self.at(index)
        if self.moving and is_narrow(self.lengths, self.shape):
            return self._by_columns.looked_up(index[::-1])
        return self.flat(flat_index(index, self.shape))

    @cached_property
    def _by_columns(self) -> Array:
        """The transposed array. A narrow matrix that is stored so is read in whole vectors."""
        return transposed(self, [1, 0])

    def copied(
        self, place: Callable[[Index], Expr], combine: str | None = None, kind: str | None = None
    ) -> Stage:
        """Return the `Stage` that writes each element to a buffer, at ``place(index)``."""

        def write(index: Index) -> Write:
            loops, value = loops_of(index), self.at(index).to(in_memory(kind or self.kind))
            return Write(loops, self.lengths.longest(loops), place(index), value, combine)

        return lambda: [*map(write, self.every_index(self.shape))]

    def in_c_order(self) -> Stage:
        """Return the `Stage` that fills a buffer with this array, in C order."""

        def writes() -> Sequence[Write]:
            value = self.at(self.lengths.indices(self.shape))
            if value.loops or self.few_indices(self.shape):
                return self.copied(lambda index: flat_index(index, self.shape))()
            return self.derived([product(self.shape)], lambda _: value).copied(lambda i: i[0])()

        return writes

    def few_indices(self, shape: Sequence[Expr]) -> list[Index]:
        """List every index of a shape that is too small for a loop. A larger shape gives none."""
        sizes = [self.lengths.plain(length).value for length in shape]
        if None in sizes or math.prod(sizes) > self._unrolled or max(sizes, default=0) > _LONGEST:
            return []
        return [tuple(map(constant, index)) for index in itertools.product(*map(range, sizes))]

    def every_index(self, shape: Sequence[Expr]) -> list[Index]:
        """Return indices that cover a shape: all of a small one, or else one of loop indices."""
        return self.few_indices(shape) or [self.lengths.indices(shape)]


def is_narrow(lengths: Lengths, shape: Sequence[Expr]) -> bool:
    """Tell whether a shape has many rows, and a small and known number of columns."""
    if len(shape) != 2 or lengths.guess(shape[0]) < _MANY_ROWS:
        return False
    return lengths.plain(shape[1]).value in range(1, lengths.SHORT + 1)


def room(shape: Sequence[Expr]) -> Expr:
    """Return the number of elements to allocate for an array of this shape.

    An empty axis counts as 1, because indices are clamped to 0 and must stay within the buffer.
    """
    return product(apply("max", length, 1) for length in shape)


def loops_of(index: Sequence[Expr]) -> Index:
    return tuple(dict.fromkeys(loop for i in index for loop in i.loops))


def broadcast(array: Array, shape: Sequence[Expr], repeated: Sequence[bool]) -> Array:
    """Broadcast to ``shape``. ``repeated`` says which of the array's own axes are stretched."""
    new = len(shape) - len(repeated)
    for own, length, repeats in zip(array.shape, shape[new:], repeated, strict=True):
        array.lengths.equal(own, constant(1) if repeats else length)
    zero = constant(0)
    return array.rearranged(
        shape,
        lambda index: tuple(zero if r else i for i, r in zip(index[new:], repeated, strict=True)),
    )


def mapped(function: Callable[..., Expr], kind: str, *arrays: Array) -> Array:
    """Apply ``function`` elementwise, to arrays that have one shape."""
    first, moving = arrays[0], any(a.moving for a in arrays)
    return Array(
        first.lengths, first.shape, kind, moving, lambda i: function(*(a.at(i) for a in arrays))
    )


def transposed(array: Array, order: Sequence[int | None]) -> Array:
    """Reorder the axes, as ``dimshuffle`` does. None adds an axis, and one left out is dropped."""
    axes = range(len(array.shape))
    for axis in axes:
        if axis not in order:
            array.lengths.equal(array.shape[axis], constant(1))
    return array.rearranged(
        [constant(1) if axis is None else array.shape[axis] for axis in order],
        lambda i: tuple(i[order.index(a)] if a in order else constant(0) for a in axes),
    )


def swapped(array: Array) -> Array:
    """Transpose each matrix of a stack."""
    *batch, rows, columns = range(len(array.shape))
    return transposed(array, [*batch, columns, rows])


def reduced(array: Array, op: str, axes: Sequence[int]) -> Array:
    """Reduce an array over ``axes`` by ``op``.

    A reduction over the longest axis gets a loop of its own. Any other is computed where it is
    read.
    """
    if (short := _axis_to_unroll(array, axes)) is not None:
        return _reduced_by_slices(array, op, axes, short)
    lengths, kind = array.lengths, in_memory(array.kind)
    kept = [axis for axis in range(len(array.shape)) if axis not in axes]
    identity = constant(IDENTITIES[op, kind])

    def whole(index: Index, inner: Index) -> Index:
        both = dict(zip((*kept, *axes), (*index, *inner), strict=True))
        return tuple(both[axis] for axis in sorted(both))

    @cache
    def total() -> Buffer | None:
        every = lengths.indices(array.shape)
        row = lengths.longest(loops_of(every))
        if row not in [every[axis] for axis in axes] or row not in array.at(every).loops:
            return None
        at = flat_index([every[axis] for axis in kept], result.shape)
        write = Write(loops_of(every), row, at, array.at(every).to(kind), op, total=True)
        return Buffer(room(result.shape), lambda: [write]) if write.value.moving else None

    def element(index: Index) -> Expr:
        shape = [array.shape[axis] for axis in axes]
        if few := result.few_indices(shape):
            terms = (array.at(whole(index, inner)).to(kind) for inner in few)
            return reduce(lambda a, b: apply(op, a, b), terms)
        if buffer := total():
            return buffer(flat_index(index, result.shape), kind)
        inner = lengths.indices(shape, loops_of(index))
        value = array.at(whole(index, inner)).to(kind)
        for loop in loops_of(inner)[::-1]:
            if loop in value.loops or op == "mul":
                value = make("fold", kind, (value,), (op, loop))
            else:
                value = select(
                    loop.length > 0, value * (loop.length if op == "add" else 1), identity
                )
        return value

    result = array.derived([array.shape[axis] for axis in kept], element)
    return result


def _axis_to_unroll(array: Array, axes: Sequence[int]) -> int | None:
    """Return a short axis beside a long one that is being reduced, if there are few such.

    Reductions over the short axis alone are unrolled. If this one is too, all share their work on
    each row, as the terms of a softmax and of its gradient then do.
    """
    sizes = [array.lengths.guess(length) for length in array.shape]
    if not array.moving or max((sizes[axis] for axis in axes), default=0) <= _MOST_SLICES:
        return None
    short = [axis for axis, n in enumerate(array.shape) if n.value in range(2, _SHORT_AXIS + 1)]
    return short[0] if short and math.prod(sizes[axis] for axis in short) <= _MOST_SLICES else None


def _reduced_by_slices(array: Array, op: str, axes: Sequence[int], short: int) -> Array:
    shape = [constant(1) if axis == short else n for axis, n in enumerate(array.shape)]
    slices = [
        array.derived(shape, lambda index, at=at: array.at(_shifted(index, short, at)))  # type: ignore[misc]
        for at in range(array.shape[short].value)
    ]
    if short in axes:
        kind = in_memory(array.kind)
        merged = mapped(
            lambda *x: reduce(partial(apply, op), (e.to(kind) for e in x)), array.kind, *slices
        )
        return reduced(merged, op, axes)
    place = short - sum(axis < short for axis in axes)
    return joined([reduced(one, op, axes) for one in slices], place, array.kind)


def part(array: Array, axis: int, start: Expr, length: Expr) -> Array:
    shape = [length if n == axis else own for n, own in enumerate(array.shape)]

    def element(index: Index) -> Expr:
        """Compute an element of a slice directly, so that other readers share the work."""
        source = _shifted(index, axis, start)
        return array.looked_up(source) if source[axis].value is None else array.at(source)

    return array.derived(shape, element)


def _shifted(index: Index, axis: int, by: Expr | int) -> Index:
    return tuple(i + by if n == axis else i for n, i in enumerate(index))


def accumulated(array: Array, op: str, axis: int) -> Array:
    lengths, kind = array.lengths, array.kind

    def running() -> list[Write]:
        shape = list(array.shape)
        shape[axis] = apply("max", shape[axis] - 1, 0)
        index = lengths.indices(shape)
        later = _shifted(index, axis, 1)
        before = buffer(flat_index(index, array.shape), kind)
        return [Write(loops_of(index), None, flat_index(later, array.shape), before, op)]

    buffer = Buffer(room(array.shape), array.in_c_order(), running)
    return Array.over(lengths, buffer, array.shape, kind)


def joined(parts: Sequence[Array], axis: int, kind: str) -> Array:
    lengths, starts = parts[0].lengths, [constant(0)]
    for part in parts:
        starts.append(starts[-1] + part.shape[axis])
    shape = [
        starts[-1] if n == axis else lengths.equal(*along)
        for n, along in enumerate(zip(*(part.shape for part in parts), strict=True))
    ]
    if axis == 1 and is_narrow(lengths, shape):  # by columns, as in `looked_up`
        return swapped(joined([*map(swapped, parts)], 0, kind))

    def fill(part: Array, start: Expr) -> Stage:
        return part.copied(lambda i: flat_index(_shifted(i, axis, start), result.shape), kind=kind)

    def element(index: Index) -> Expr:
        if index[axis].value is not None and starts[-1].value is not None:
            n = sum(start.value <= index[axis].value for start in starts[1:-1])
            return parts[n].at(_shifted(index, axis, -starts[n]))
        return buffer(flat_index(index, result.shape), kind)

    stages = [*map(fill, parts, starts)]
    buffer = Buffer(room(shape), lambda: [write for stage in stages for write in stage()])
    result = Array(lengths, shape, kind, True, element)
    result.memory = buffer
    return result
