"""Scalar expressions. Equal ones are the same object, so nothing is computed twice."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from functools import reduce
from typing import Any
from weakref import WeakValueDictionary

import numpy as np

from .operations import COMPARISONS, OF_ANY_KIND, OPERATIONS

_KINDS = "bif"
"""Boolean, 64-bit integer and double, in the order of promotion."""
DTYPES = {"b": np.bool_, "i": np.int64, "f": np.float64}
_made: WeakValueDictionary[Hashable, Expr] = WeakValueDictionary()


class Unsupported(NotImplementedError):
    """A graph, or a part of one, cannot be written as loops."""


def _operator(op: str, reflected: bool = False) -> Callable[[Expr, Any], Expr]:
    return lambda a, b: apply(op, b, a) if reflected else apply(op, a, b)


class Expr:
    """An operation on ``args``, or one of these special expressions, each with its ``detail``:

    - ``constant``: its value; ``index``: a loop's length, and which loop of that length it is;
    - ``length``: an input and an axis; ``read`` of data and ``load`` of a buffer: which;
    - ``size``: the data whose elements it counts;
    - ``fold``: an operation, and the index over which it reduces its argument.
    """

    __slots__ = ("__weakref__", "args", "detail", "kind", "loops", "moving", "op")

    def __init__(self, op: str, kind: str, args: tuple[Expr, ...], detail: Any) -> None:
        self.op, self.kind, self.args, self.detail = op, kind, args, detail
        self.moving: bool = op == "load" or any(a.moving for a in args)
        """True if the expression depends on the model's parameters, and not on data alone."""
        bound = detail[1] if op == "fold" else None
        free = dict.fromkeys(i for a in args for i in a.loops if i is not bound)
        self.loops: tuple[Expr, ...] = (self,) if op == "index" else tuple(free)
        """The loop indices that the expression depends on."""

    @property
    def value(self) -> Any:
        """The value of a constant. Any other expression has None."""
        return self.detail if self.op == "constant" else None

    @property
    def length(self) -> Expr:
        """The length of the loop that an index runs over."""
        return self.detail[0]

    def to(self, kind: str) -> Expr:
        if kind == self.kind:
            return self
        if self.op == "to_i" and self.args[0].kind == "b":
            return self.args[0].to(kind)
        return apply("ne", self, 0) if kind == "b" else _folded(f"to_{kind}", kind, (self,))

    def with_args(self, args: Sequence[Expr]) -> Expr:
        if all(new is old for new, old in zip(args, self.args, strict=True)):
            return self
        if self.op in OPERATIONS:
            return _folded(self.op, self.kind, tuple(args))
        return make(self.op, self.kind, tuple(args), self.detail)

    def __bool__(self) -> bool:
        raise TypeError("An expression has no value yet.")

    def __neg__(self) -> Expr:
        return apply("neg", self)

    def __abs__(self) -> Expr:
        return apply("abs", self)

    def __invert__(self) -> Expr:
        return apply("not", self)

    __add__, __radd__ = _operator("add"), _operator("add", True)
    __sub__, __rsub__ = _operator("sub"), _operator("sub", True)
    __mul__, __rmul__ = _operator("mul"), _operator("mul", True)
    __truediv__, __rtruediv__ = _operator("div"), _operator("div", True)
    __floordiv__, __and__, __or__ = _operator("floordiv"), _operator("and"), _operator("or")
    __lshift__, __rshift__ = _operator("shift_left"), _operator("shift_right")
    __lt__, __gt__ = _operator("lt"), _operator("lt", True)
    __le__, __ge__ = _operator("le"), _operator("le", True)


def make(op: str, kind: str, args: tuple[Expr, ...] = (), detail: Any = None) -> Expr:
    """Return the one expression with these parts, without simplifying it."""
    key = op, kind, args, repr(detail) if op == "constant" else detail  # as 0.0 == -0.0
    if (found := _made.get(key)) is None:
        found = _made[key] = Expr(op, kind, args, detail)
    return found


def constant(value: Any) -> Expr:
    if isinstance(value, Expr):
        return value
    value = value.item() if isinstance(value, np.generic | np.ndarray) else value
    return make("constant", {bool: "b", int: "i", float: "f"}[type(value)], (), value)


def apply(op: str, *operands: Any) -> Expr:
    """Apply one of `OPERATIONS`, to operands that are first promoted as in NumPy."""
    args = [constant(x) for x in operands]
    if op in ("bits", "from_bits"):
        return _folded(op, "i" if op == "bits" else "f", tuple(args))
    condition = [args.pop(0).to("b")] if op in ("select", "unless") else []
    least = OF_ANY_KIND.get(op, "i" if op in COMPARISONS else "f")
    kind = max([least, *(a.kind for a in args)], key=_KINDS.index)
    promoted = (*condition, *(a.to(kind) for a in args))
    return _folded(op, "b" if op in COMPARISONS else kind, promoted)


def select(condition: Any, a: Any, b: Any) -> Expr:
    return apply("select", condition, a, b)


def combined(op: str, operands: Iterable[Expr]) -> Expr:
    """Add or multiply the operands, grouping those that vary least so that loops can hoist them."""
    groups: dict[tuple[bool, bool], Expr] = {}
    for x in operands:
        key = bool(x.loops), x.moving
        groups[key] = apply(op, groups[key], x) if key in groups else x
    return reduce(lambda a, b: apply(op, a, b), (groups[key] for key in sorted(groups)))


def flat_index(index: Sequence[Expr], shape: Sequence[Expr]) -> Expr:
    flat = constant(0)
    for i, length in zip(index, shape, strict=True):
        flat = flat * length + i
    return flat


def product(lengths: Iterable[Expr]) -> Expr:
    return reduce(lambda a, b: a * b, lengths, constant(1))


def walk(roots: Iterable[Expr], into: Callable[[Expr], bool]) -> Iterator[Expr]:
    """Yield each expression once, before its arguments. Visit those only where ``into`` is true."""
    seen, waiting = set(), [*roots][::-1]
    while waiting:
        if (e := waiting.pop()) not in seen:
            seen.add(e)
            yield e
            waiting += e.args[::-1] if into(e) else ()


def substituted(roots: Sequence[Expr], replacements: Mapping[Expr, Expr]) -> list[Expr]:
    done = dict(replacements)

    def visit(e: Expr) -> Expr:
        if e not in done:
            done[e] = e.with_args([visit(a) for a in e.args])
        return done[e]

    return [visit(root) for root in roots]


def _folded(op: str, kind: str, args: tuple[Expr, ...]) -> Expr:
    if all(a.op == "constant" for a in args):
        with np.errstate(all="ignore"):
            return constant(OPERATIONS[op](*(DTYPES[a.kind](a.value) for a in args)))
    simpler = _simpler(op, kind, args)
    return make(op, kind, args) if simpler is None else simpler


def _simpler(op: str, kind: str, args: tuple[Expr, ...]) -> Expr | None:
    """Simplify by an identity that also holds for infinities and NaN, or return None."""
    first, last = args[0], args[-1]
    if op == "select" and (first.value is not None or args[1] is last):
        return args[1] if first.value else last
    if op in ("neg", "not") and first.op == op:
        return first.args[0]
    if op == "abs" and first.op in ("neg", "abs"):
        return abs(first.args[0])
    if kind != "f" and first is last and op in ("eq", "min", "max") and first.kind != "f":
        return constant(True) if op == "eq" else first
    if (op == "sub" and last.value == 0) or (op in ("div", "floordiv") and last.value == 1):
        return first
    for known, other in ((first, last), (last, first)):
        if (op, known.value) in (("add", 0), ("mul", 1)):
            return other
        if op == "mul" and (known.value == -1 or (known.value == 0 and kind == "i")):
            return -other if known.value else known
        if op in ("and", "or") and kind == "b" and known.value is not None:
            return other if known.value == (op == "and") else known
    return None
