"""The lengths of axes, which are known only once there are data: which are equal, which long."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from itertools import count

from .expressions import Expr, Unsupported, apply, constant, make, walk

ROWS, PARAMETERS, COLUMNS = 1000, 32, 16
"""Guesses at the first axis of data, an axis of parameters, and any other axis of data."""


class Lengths:
    def __init__(self) -> None:
        self.conditions: list[Expr] = []
        """What must hold for the loops to stay within their memory."""
        self._same: dict[Expr, Expr] = {}
        self._guesses: dict[Expr, int] = {}

    def given(self, number: int, axis: int, guess: int) -> Expr:
        length = make("length", "i", (), (number, axis))
        self._guesses[length] = guess
        return length

    def computed(self, length: Expr) -> Expr:
        if length.moving:
            raise Unsupported("the shape of an array depends on the parameters")
        self.conditions.append(length >= 0)
        return length

    def equal(self, *lengths: Expr) -> Expr:
        """Require them to be equal, after which loops over them can be fused."""
        first = self.plain(lengths[0])
        for other in map(self.plain, lengths[1:]):
            self.conditions.append(apply("eq", first, other))
            if other is not first and None in (first.value, other.value):
                first, other = (other, first) if other.value is not None else (first, other)
                self._guesses[first] = min(self.guess(first), self.guess(other))
                self._same[other] = first
        return first

    def plain(self, length: Expr) -> Expr:
        """The one that stands for all that are equal to it."""
        while length in self._same:
            length = self._same[length]
        return length

    def guess(self, length: Expr) -> int:
        """It depends on no one model's data, so neither does the code."""
        length = self.plain(length)
        if length.value is not None:
            return length.value
        parts = (self._guesses.get(e) for e in walk([length], lambda e: e not in self._guesses))
        return max(filter(None, parts), default=ROWS)

    def indices(self, shape: Iterable[Expr], taken: Iterable[Expr] = ()) -> tuple[Expr, ...]:
        """One for each axis, and none of those ``taken``. An axis of one element needs no loop."""
        found, used = [], set(taken)
        for length in map(self.plain, shape):
            candidates = (make("index", "i", (), (length, n)) for n in count())
            index = next(i for i in candidates if i not in used)
            used.add(index)
            found.append(constant(0) if length.value == 1 else index)
        return tuple(found)

    def longest(self, loops: Sequence[Expr]) -> Expr | None:
        """Of equals the last, along which memory is contiguous."""
        return max(loops[::-1], key=lambda index: self.guess(index.length), default=None)
