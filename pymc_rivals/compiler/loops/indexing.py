"""NumPy's indexing, by slices, integers and arrays of integers."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from itertools import product
from typing import Any, NamedTuple

from .arrays import Array, Index, broadcast, is_narrow, mapped, reduced, room
from .expressions import Expr, Unsupported, apply, constant, flat_index, select
from .statements import Buffer


class Selection(NamedTuple):
    shape: Index
    source: Callable[[Index], Index]
    """The map from an index of the selection to one of the array, which is always in bounds."""
    moving: bool
    in_range: list[Array]
    """The scalar conditions under which the user's indices are in bounds."""
    is_regular: bool
    """True if the selection is made of slices and single integers."""


def selection(array: Array, key: Sequence[slice | Array | None]) -> Selection:
    """Resolve a ``key`` of integer arrays, slices of expressions, and None for a new axis."""
    lengths, arrays = array.lengths, [k for k in key if isinstance(k, Array)]
    key = [*key, *[slice(None)] * (len(array.shape) - sum(k is not None for k in key))]
    common = _common_shape(arrays)
    places = [n for n, k in enumerate(key) if isinstance(k, Array)]
    # The axes of the arrays come first, unless the arrays stand side by side.
    first = places[0] if places and places[-1] - places[0] < len(places) else 0
    shape: list[Expr] = []
    pickers: list[Callable[[Index, Index], Expr]] = []
    in_range, own = [], iter(array.shape)
    for k in key:
        if k is None:
            shape.append(constant(1))
        elif isinstance(k, slice):
            start, step, length = _range(k, next(own))
            pickers.append(_stepping(start, step, len(shape)))
            shape.append(lengths.computed(length))
        else:
            safe, holds = _checked(k, next(own))
            pickers.append(_picking(broadcast(safe, common, [n.value == 1 for n in k.shape])))
            in_range.append(holds)

    def source(index: Index) -> Index:
        last = first + len(common)
        return tuple(pick(index[:first] + index[last:], index[first:last]) for pick in pickers)

    whole = (*shape[:first], *common, *shape[first:])
    return Selection(whole, source, any(k.moving for k in arrays), in_range, not common)


def taken(array: Array, chosen: Selection) -> Array:
    moving = array.moving or chosen.moving

    def element(index: Index) -> Expr:
        source = chosen.source(index)
        pairs = zip(source, array.shape, strict=True)
        if all(i.value is not None or _runs_over(i, n) for i, n in pairs):
            return array.at(source)
        if array.moving and not array.is_view and is_narrow(array.lengths, array.shape):
            row, column = source
            if _runs_over(row, array.shape[0]) and column.loops == (row,):
                return _picked_in_row(array, row, column)
        return array.looked_up(source)

    result = Array(array.lengths, chosen.shape, array.kind, moving, element)
    result.is_view = array.is_view and chosen.is_regular
    return result


def updated(array: Array, chosen: Selection, new: Array, add: bool, in_place: bool) -> Array:
    """Set or add to the chosen elements. ``in_place`` is for an update that nothing else reads."""
    if _stays_in_its_row(array, chosen):
        return _updated_by_row(array, chosen, new, add)

    def place(index: Index) -> Expr:
        return flat_index(index, array.shape)

    buffer = array.memory if in_place else Buffer(room(array.shape), array.in_c_order())
    assert isinstance(buffer, Buffer)
    combine = ("or" if array.kind == "b" else "add") if add else None
    buffer.stages.append(new.copied(lambda i: place(chosen.source(i)), combine, array.kind))
    return Array.over(array.lengths, buffer, array.shape, array.kind)


def _runs_over(i: Expr, length: Expr) -> bool:
    return i.op == "index" and i.length is length


def _stays_in_its_row(array: Array, chosen: Selection) -> bool:
    """Tell whether a selection takes one or a few elements from each row of a narrow matrix."""
    lengths = array.lengths
    if not is_narrow(lengths, array.shape):
        return False
    if len(chosen.shape) != 1 and not is_narrow(lengths, chosen.shape):
        return False
    index = lengths.indices(chosen.shape)
    return _runs_over(index[0], array.shape[0]) and chosen.source(index)[0] is index[0]


def _picked_in_row(array: Array, row: Expr, column: Expr) -> Expr:
    """Choose among a row's few elements, which is quicker than to store them and look one up."""
    value = array.at((row, constant(0)))
    for k in range(1, array.shape[1].value):
        value = select(apply("eq", column, k), array.at((row, constant(k))), value)
    return value


def _updated_by_row(array: Array, chosen: Selection, new: Array, add: bool) -> Array:
    """Apply an indexed update lazily, row by row, so that the array need not be stored."""

    def element(index: Index) -> Expr:
        (row, column), value = index, array.at(index)
        for rest in product(*(range(n.value) for n in new.shape[1:])):
            own = (row, *map(constant, rest))
            given = new.at(own).to(array.kind)
            is_chosen = apply("eq", chosen.source(own)[1], column)
            value = select(is_chosen, value + given if add else given, value)
        return value

    return Array(array.lengths, array.shape, array.kind, True, element)


def _common_shape(arrays: Sequence[Array]) -> list[Expr]:
    shape = []
    for axis in range(-max((len(a.shape) for a in arrays), default=0), 0):
        along = [a.shape[axis] for a in arrays if len(a.shape) >= -axis]
        shape.append(next((length for length in along if length.value != 1), along[0]))
    return shape


def _stepping(start: Expr, step: int, axis: int) -> Callable[[Index, Index], Expr]:
    return lambda sliced, picked: start + sliced[axis] * step


def _picking(positions: Array) -> Callable[[Index, Index], Expr]:
    return lambda sliced, picked: positions.at(picked)


def _checked(positions: Array, length: Expr) -> tuple[Array, Array]:
    def holds(i: Expr) -> Expr:
        return (i >= -length) & (i < length)

    def in_bounds(i: Expr) -> Expr:
        if _runs_over(i, positions.lengths.plain(length)):
            return i
        return select(holds(i), select(i < 0, i + length, i), 0)

    if positions.moving:
        positions.lengths.conditions.append(length > 0)
    safe = mapped(in_bounds, "i", positions)
    return safe, reduced(mapped(holds, "b", positions), "and", range(len(positions.shape)))


def _range(part: slice, length: Expr) -> tuple[Expr, int, Expr]:
    """Return the start, the step and the number of elements of a slice, as Python would."""
    step = 1 if part.step is None else part.step.value
    if not step:
        raise Unsupported("the step of a slice is not fixed")
    if part.start is None and part.stop is None and abs(step) == 1:
        return (constant(0) if step > 0 else length - 1), step, length
    low, high = (constant(0), length) if step > 0 else (constant(-1), length - 1)

    def bound(given: Any, default: Expr) -> Expr:
        if given is None:
            return default
        return select(given < 0, apply("max", given + length, low), apply("min", given, high))

    start = bound(part.start, low if step > 0 else high)
    stop = bound(part.stop, high if step > 0 else low)
    span = stop - start if step > 0 else start - stop
    return start, step, apply("max", (span + (abs(step) - 1)) // abs(step), 0)
