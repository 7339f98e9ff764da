"""Cut the work on each row into phases, so that the processor can overlap neighbouring rows.

In ``log(1 + exp(x @ b))`` nearly every instruction waits for the one before it, and the next rows
lie too far ahead for the processor to begin on them meanwhile. So a pass takes a *block* of rows at
a time, and gives each function of such a chain a short loop of its own over that block. The
operations and their order within a row stay the same, and so does every bit of the result.
"""

from __future__ import annotations

from collections.abc import Collection, Sequence
from functools import cache

from .expressions import Expr, walk

BLOCK = 64
"""The rows in a block: few enough for their data to stay in the nearest cache between phases."""


def phases_of(roots: Sequence[Expr], row: Expr, slow: Collection[Expr]) -> list[list[Expr]]:
    """Return the values that each phase computes and keeps, on the way to ``roots``.

    A phase ends with those of the ``slow`` expressions that wait only for earlier phases.
    """

    def of_row(e: Expr) -> bool:
        return row in e.loops

    def ends_phase(e: Expr) -> bool:
        return e in slow and e.loops == (row,)

    @cache
    def depth(e: Expr) -> int:
        return ends_phase(e) + max(map(depth, filter(of_row, e.args)), default=0)

    def is_to_do(e: Expr) -> bool:
        return of_row(e) and e not in done

    def is_worth_keeping(e: Expr) -> bool:
        """Tell whether to store ``e``. Flags, indices and reads of memory are cheap to redo."""
        return e.loops == (row,) and e.kind == "f" and e.op != "run"

    ends = [*filter(ends_phase, walk(roots, of_row))]
    done: set[Expr] = set()
    phases = []
    for number in range(1, max(map(depth, ends), default=0) + 1):
        computed = walk([e for e in ends if depth(e) == number], is_to_do)
        new = {*filter(is_worth_keeping, computed)} - done
        done |= new
        phases.append([e for e in walk(roots, is_to_do) if e in new])
    return phases if len(phases) > 1 else []  # one function alone overlaps well enough
