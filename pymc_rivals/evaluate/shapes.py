"""Broadcast as PyTensor does, which is stricter than NumPy.

An axis stretches only if its length is known to be one when the graph is built. That of a
``pm.Data`` never is: one row beside twenty is a mistake, such as new ``x`` beside a stale ``y``.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence

import numpy as np
from pytensor.graph.basic import Variable

Lengths = Sequence[int | None]
"""The lengths of an array's axes, with None for those that may stretch."""


class LengthMismatch(ValueError):
    """Arrays of different lengths meet in one op."""

    def __init__(self, one: int, other: int) -> None:
        super().__init__(one, other)
        self.lengths = sorted((one, other))

    def __str__(self) -> str:
        return "arrays of lengths {} and {} meet".format(*self.lengths)


def lengths_of(variable: Variable, value: np.ndarray, core_axes: int = 0) -> Lengths:
    """Return the lengths of ``value``, without its draws and the ``core_axes`` before them."""
    static = getattr(variable.type, "shape", ())
    return [None if static[i] == 1 else value.shape[i] for i in range(len(static) - core_axes)]


def check_lengths(operands: Iterable[Lengths]) -> None:
    """Raise unless the operands agree, from their last axes backwards."""
    agreed: dict[int, int] = {}
    for lengths in operands:
        for axis, length in enumerate(reversed(lengths)):
            if length is not None and agreed.setdefault(axis, length) != length:
                raise LengthMismatch(agreed[axis], length)
