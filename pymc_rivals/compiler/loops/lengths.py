"""Symbolic lengths of axes: which of them are equal, and which are likely to be long."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from itertools import count

from .expressions import Expr, Unsupported, apply, constant, make, walk

ROWS, PARAMETERS, COLUMNS = 1000, 32, 16
"""The guessed lengths of the data's first axis, a parameter's axis, and any other data axis."""
_UNROLLED, _UNROLLED_IN_A_STEP = 4, 64


class Lengths:
    SHORT = 8
    """The longest axis of a matrix, or of a recurrence's state, that counts as small."""

    def __init__(self) -> None:
        self.unrolled = _UNROLLED
        """The most elements that a new array may have, to be unrolled into straight-line code."""
        self.conditions: list[Expr] = []
        """The conditions that must hold for the loops to stay within their memory."""
        self._same: dict[Expr, Expr] = {}
        self._guesses: dict[Expr, int] = {}

    @contextmanager
    def unrolling(self) -> Iterator[None]:
        """Unroll larger arrays within the block. Short loops cost most in a recurrence's step."""
        before, self.unrolled = self.unrolled, _UNROLLED_IN_A_STEP
        try:
            yield
        finally:
            self.unrolled = before

    @property
    def is_unrolling(self) -> bool:
        return self.unrolled > _UNROLLED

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
        """Require the lengths to be equal, after which loops over them can be fused."""
        first = self.plain(lengths[0])
        for other in map(self.plain, lengths[1:]):
            self.conditions.append(apply("eq", first, other))
            if other is not first and None in (first.value, other.value):
                first, other = (other, first) if other.value is not None else (first, other)
                self._guesses[first] = min(self.guess(first), self.guess(other))
                self._same[other] = first
        return first

    def plain(self, length: Expr) -> Expr:
        """Return the canonical symbol of a length, shared by all that are known to equal it."""
        while length in self._same:
            length = self._same[length]
        return length

    def guess(self, length: Expr) -> int:
        """Guess a length without looking at any model's data, so that the code suits all."""
        length = self.plain(length)
        if length.value is not None:
            return length.value
        parts = (self._guesses.get(e) for e in walk([length], lambda e: e not in self._guesses))
        return max(filter(None, parts), default=ROWS)

    def indices(self, shape: Iterable[Expr], taken: Iterable[Expr] = ()) -> tuple[Expr, ...]:
        """Return a loop index for each axis, none of them ``taken``. A length of 1 gets 0."""
        found, used = [], set(taken)
        for length in map(self.plain, shape):
            candidates = (make("index", "i", (), (length, n)) for n in count())
            index = next(i for i in candidates if i not in used)
            used.add(index)
            found.append(constant(0) if length.value == 1 else index)
        return tuple(found)

    def longest(self, loops: Sequence[Expr]) -> Expr | None:
        """Return the loop with the most iterations.

        A tie goes to the last one, along which memory is contiguous.
        """
        return max(loops[::-1], key=lambda index: self.guess(index.length), default=None)
