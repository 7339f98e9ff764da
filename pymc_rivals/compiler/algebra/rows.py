"""Follow the rows of the data through a graph, and put other rows in their place."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.graph.basic import Apply, Variable
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor.elemwise import CAReduce, DimShuffle, Elemwise
from pytensor.tensor.math import Dot

from ...model.identity import is_native
from ...model.pymc_compat import index_layout, index_of


class RowInputs(NamedTuple):
    """The variables that one row of a variable is computed from, besides those all rows share."""

    numbers: tuple[Variable, ...] = ()
    """Arrays of data, with the rows on their first axis."""
    indices: tuple[Variable, ...] = ()
    """Vectors of data that pick a parameter for each row."""
    between: frozenset[Variable] = frozenset()
    """The intermediate variables, which are computed from ``numbers`` and ``indices``."""
    whole: bool = True
    """False if anything else has rows too, such as a vector with a parameter for each row."""

    @property
    def columns(self) -> list[Variable]:
        return list(dict.fromkeys(self.numbers + self.indices))


def together(reaches: Sequence[RowInputs]) -> RowInputs:
    return RowInputs(
        tuple(dict.fromkeys(v for r in reaches for v in r.numbers)),
        tuple(dict.fromkeys(v for r in reaches for v in r.indices)),
        frozenset().union(*(r.between for r in reaches)),
        all(r.whole for r in reaches),
    )


def has_rows(v: Variable) -> bool:
    return getattr(v.type, "broadcastable", ())[:1] == (False,)


def scalar_op(v: Variable) -> Any:
    """Return the class of the elementwise op that gives ``v``, or None if no such op does."""
    op = v.owner and v.owner.op
    return type(op.scalar_op) if isinstance(op, Elemwise) else None


def squared(v: Variable) -> Variable | None:
    """Return the variable of which ``v`` is the square, if it is one."""
    exponent = getattr(v.owner.inputs[-1], "data", None) if v.owner else None
    is_square = scalar_op(v) is ps.Sqr or (scalar_op(v) is ps.Pow and np.all(exponent == 2))
    return v.owner.inputs[0] if is_square else None


class Rows:
    """Find the data from which each row of a graph's variable is computed, and substitute others.

    ``moving`` holds the graph's variables that depend on the model's parameters.
    """

    def __init__(self, moving: set[Variable]) -> None:
        self.moving = moving
        self._reach: dict[Variable, RowInputs] = {}

    def reach(self, v: Variable) -> RowInputs:
        if v not in self._reach:
            self._reach[v] = self._found(v)
        return self._reach[v]

    def replaced(
        self, variables: Sequence[Variable], columns: Mapping[Variable, Variable]
    ) -> list[Variable]:
        """Rebuild the variables on other ``columns`` of data. Their inputs must be `whole`."""
        done = dict(columns)

        def visit(v: Variable) -> Variable:
            if v not in done and has_rows(v):
                node, along = v.owner, self.along(v.owner)
                inputs = [visit(x) if n in along else x for n, x in enumerate(node.inputs)]
                done[v] = node.op.make_node(*inputs).outputs[v.index]
            return done.get(v, v)

        return [visit(v) for v in variables]

    def _found(self, v: Variable) -> RowInputs:
        if not has_rows(v):
            return RowInputs()
        if v not in self.moving:
            return RowInputs(numbers=(v,))
        along = self.along(v.owner) if v.owner and is_native(type(v.owner.op)) else []
        inputs = [v.owner.inputs[n] for n in along]
        if along and along[0] > 0 and index_layout(v.owner):
            return RowInputs(indices=tuple(inputs), between=frozenset([v]))
        return together(
            [*map(self.reach, inputs), RowInputs(between=frozenset([v]), whole=bool(along))]
        )

    def along(self, node: Apply) -> list[int]:
        """Return the positions of the inputs whose rows map one to one to the output's rows."""
        op, inputs = node.op, node.inputs
        if isinstance(op, Elemwise):
            return [n for n, v in enumerate(inputs) if has_rows(v)]
        if layout := index_layout(node):
            if hasattr(op, "set_instead_of_inc") or hasattr(op, "core_op"):
                return []
            if None in layout:
                key = index_of(op, inputs[1:])
                plain = all(isinstance(k, slice) or not getattr(k, "ndim", 0) for k in key)
                return [0] if plain and isinstance(key[0], slice) and key[0] == slice(None) else []
            picks = all(self._picks(v) for v in inputs[1:])
            return list(range(1, len(inputs))) if picks else []
        core = getattr(op, "core_op", None)
        if is_native(type(core)) and type(core).__name__ == "SolveTriangular":
            return [1] if inputs[0].ndim > 2 and not has_rows(inputs[0]) else []
        keeps = (
            (isinstance(op, DimShuffle) and op.new_order[0] == 0)
            or (isinstance(op, CAReduce) and op.axis is not None and 0 not in op.axis)
            or isinstance(op, Dot | CheckAndRaise)
        )
        return [0] if keeps else []

    def _picks(self, v: Variable) -> bool:
        is_vector = isinstance(v.type, pt.TensorType) and v.ndim == 1 and has_rows(v)
        return is_vector and "int" in v.dtype and v not in self.moving
