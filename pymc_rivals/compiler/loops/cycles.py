"""Sort the work of a recurrence: what each step must do, and what can be done for all at once."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from functools import cache

from .arrays import loops_of, room
from .expressions import Expr, constant, substituted, walk
from .lengths import Lengths
from .operations import COSTLY, cost
from .statements import Buffer, Repeat, Write, in_memory


def dependents(sources: Collection[Buffer], reads: Mapping[Buffer, set[Buffer]]) -> set[Buffer]:
    """Return the other buffers that are computed from ``sources``, however indirectly."""
    found = set(sources)
    while more := {b for b, own in reads.items() if b not in found and not found.isdisjoint(own)}:
        found |= more
    return found.difference(sources)


def computed_ahead(
    roots: Sequence[Expr], repeat: Repeat, states: Collection[Buffer], lengths: Lengths
) -> dict[Expr, Expr]:
    """Find the costly parts of a step that depend on its number but on none of the ``states``.

    Map each to a read of a new buffer, which a pass on vectors fills for all steps.
    """
    number, (index,) = repeat.counter(constant(0), "i"), lengths.indices([repeat.count])

    @cache
    def is_free(e: Expr) -> bool:
        is_state = e.op == "load" and e.detail in states
        return not (is_state or e.op in ("fold", "index")) and all(map(is_free, e.args))

    @cache
    def changes(e: Expr) -> bool:
        return e is number or any(map(changes, e.args))

    def price(e: Expr) -> int:
        parts = (part for part in walk([e], changes) if changes(part) and part.kind == "f")
        return sum(cost(part.op) for part in parts if cost(part.op) > 1)

    def ahead(e: Expr) -> Expr:
        (value,), loops = substituted([e], {number: index}), loops_of([index])
        write = Write(loops, lengths.longest(loops), index, value.to(in_memory(e.kind)))
        return Buffer(room([repeat.count]), lambda: [write])(number, e.kind)

    largest = (e for e in walk(roots, lambda e: not is_free(e)) if is_free(e) and changes(e))
    return {e: ahead(e) for e in largest if price(e) >= COSTLY}
