"""Memory, and the statements that fill it."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from .expressions import Expr, constant, make


@dataclass(frozen=True, eq=False)
class Write:
    """``buffer[at] = value`` for every index of ``loops``, or ``combine`` with what is there."""

    loops: tuple[Expr, ...]
    row: Expr | None
    """The outermost loop, which runs on vectors. If None, all loops run on scalars, in order."""
    at: Expr
    value: Expr
    combine: str | None = None
    total: bool = False
    """True if the write is a reduction over the rows, which fills the whole of a new buffer."""

    @property
    def expressions(self) -> tuple[Expr, ...]:
        return self.at, self.value

    def having(self, at: Expr, value: Expr) -> Write:
        return replace(self, at=at, value=value)


@dataclass(frozen=True, eq=False)
class Call:
    """A call ``function(0, buffer, table, 0)`` of another C function, which fills the buffer.

    The table holds the buffer's length, and then each argument's address and shape.
    """

    function: int
    size: Expr
    arguments: Sequence[tuple[Buffer | Data, Sequence[Expr]]]

    @property
    def memories(self) -> list[Buffer | Data]:
        return [memory for memory, _ in self.arguments]


class Stack(NamedTuple):
    """Matrices in memory: the first at ``start``, and each further one ``stride`` elements on."""

    memory: Buffer | Data
    stride: Expr
    start: Expr = constant(0)


@dataclass(frozen=True, eq=False)
class FortranCall:
    """``count`` calls of a routine of BLAS or LAPACK, each on the next matrices of its stacks."""

    function: int
    count: Expr
    arguments: Sequence[str | float | Expr | Stack]
    """The arguments, passed by address. A string is a letter, and an expression an integer."""
    operations: Expr
    """The rough number of arithmetic operations in one call."""

    @property
    def memories(self) -> list[Buffer | Data]:
        return [x.memory for x in self.arguments if isinstance(x, Stack)]


@dataclass(frozen=True, eq=False)
class Repeat:
    """The ``count`` steps of a recurrence, whose number is in ``counter``.

    A step ends with its ``updates``, to the buffer that this statement fills and to those that
    are ``carried`` on to the next step. Before that it fills anew every buffer that the updates
    need and that depends on the counter or on a carried buffer.
    """

    count: Expr
    counter: Buffer
    carried: Sequence[Buffer]
    updates: Sequence[tuple[Buffer, Stage]]


Statement = Write | Call | FortranCall | Repeat
Stage = Callable[[], Sequence[Any]]
"""A function that returns some `Statement`s, called only once all lengths are known."""


class Buffer:
    """Working memory for values that depend on the parameters, at 8 bytes an element.

    It is filled by one stage after another, and read only once it is full. A stage gives its
    statements when it is asked, by which time all that is known of lengths is known.
    """

    def __init__(self, size: Expr, *stages: Stage) -> None:
        self.size, self.stages = size, list(stages)

    def __call__(self, at: Expr, kind: str) -> Expr:
        return make("load", in_memory(kind), (at,), self).to(kind)


class Data(NamedTuple):
    """An array that no parameter changes: an input by number, or a tabulated expression."""

    source: int | Expr
    loops: tuple[Expr, ...] = ()
    lanes: int = 1
    """The vector width. Above 1, the first loop is cut into such blocks, as the last axis."""

    def __call__(self, at: Expr, kind: str) -> Expr:
        return make("read", in_memory(kind), (at,), self).to(kind)


def in_memory(kind: str) -> str:
    return "i" if kind == "b" else kind
