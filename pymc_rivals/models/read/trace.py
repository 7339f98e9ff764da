"""Walk a graph, and split it into its structure and its data."""

from __future__ import annotations

import math
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import cloudpickle
import numpy as np
from pytensor.compile import SharedVariable
from pytensor.compile.builders import OpFromGraph
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.graph.op import HasInnerGraph
from pytensor.scalar import ScalarType
from pytensor.scan.op import Scan
from pytensor.tensor.elemwise import DimShuffle
from pytensor.tensor.random.type import RandomType
from pytensor.tensor.type import DenseTensorType

from ..compat import has_gradient_overrides
from .identity import Opaque, Unique, is_native, op_token, value_token


class Trace:
    """A graph's variables in a canonical order, a copy of its data, and its signature.

    Graphs with equal signatures have the same ops and wiring. They differ only in the values and
    lengths of their numeric leaves, and in the dtypes of scalars, as far as these leave it the same
    which arithmetic is done in integers.

    Parameters
    ----------
    outputs
        What to walk from.
    shared_values
        Values of shared variables as they were read earlier, to use instead of the current ones.
    """

    def __init__(
        self, outputs: Sequence[Variable], shared_values: Mapping[Variable, Any] | None = None
    ) -> None:
        self.variables: list[Variable] = []
        self.leaves: dict[int, np.ndarray] = {}
        self.shared_values = dict(shared_values or {})
        self.opaque = False
        """Whether the graph holds code that we cannot see into."""
        self.plain = True
        """Whether it is free of inner graphs and exotic types, which a template cannot relax."""
        position: dict[Variable, int] = {}
        tokens: list[Hashable] = []
        stack = list(reversed(outputs))
        while stack:
            variable = stack[-1]
            node = variable.owner
            if variable in position:
                stack.pop()
                continue
            if node is None:
                tokens.append(self._root(variable))
            elif waiting := [v for v in node.inputs if v not in position]:
                stack.extend(reversed(waiting))
                continue
            else:
                wiring = tuple([position[v] for v in node.inputs])
                tokens.append(
                    (self._op(node.op), wiring, _in_integers(node), *map(self._type, node.outputs))
                )
            for new in (variable,) if node is None else node.outputs:
                position[new] = len(self.variables)
                self.variables.append(new)
        self.outputs = [position[v] for v in outputs]
        self.signature: Hashable = (*tokens, tuple(self.outputs))

    def types(self) -> Hashable:
        """The exact types and shapes, which the signature leaves open."""
        shapes = tuple(leaf.shape for leaf in self.leaves.values())
        return tuple(v.type for v in self.variables), shapes

    def _type(self, variable: Variable) -> Hashable:
        kind = variable.type
        if type(kind).__name__ == "TensorType":
            return kind.broadcastable
        self.plain &= isinstance(kind, RandomType | ScalarType) or isinstance(variable, Constant)
        return kind

    def _root(self, variable: Variable) -> Hashable:
        if isinstance(variable.type, RandomType) or not isinstance(
            variable, Constant | SharedVariable
        ):
            return "input", self._type(variable), getattr(variable.type, "dtype", None)
        if isinstance(variable, Constant):
            value = variable.data
        elif variable in self.shared_values:
            value = self.shared_values[variable]
        else:
            value = self.shared_values[variable] = variable.get_value()
        if not isinstance(variable.type, DenseTensorType | ScalarType):
            return "fixed", self._type(variable), self._fixed(value)
        leaf = self.leaves[len(self.variables)] = np.array(value, order="C")
        kind = leaf.dtype.kind
        # PyMC reads an infinite constant as "no bound" and then derives another density.
        special = (
            (bool(np.isposinf(leaf).all()), bool(np.isneginf(leaf).all()))
            if kind == "f" and leaf.size and math.isinf(leaf.flat[0])
            else None
        )
        any_number = leaf.size == 1 and kind in "if" and all(getattr(variable, "broadcastable", ()))
        return "leaf", self._type(variable), "number" if any_number else leaf.dtype, special

    def _fixed(self, value: Any) -> Hashable:
        try:
            return value_token(value)
        except Opaque:
            return cloudpickle.dumps(value)

    def _op(self, op: Any) -> Any:
        try:
            core = getattr(op, "core_op", op)
            if not isinstance(core, HasInnerGraph):
                return op_token(op)
            self.plain = False
            return type(op), getattr(op, "signature", None), self._inner_graph(core)
        except Opaque:
            self.opaque, self.plain = True, False
            return Unique(op)

    def _inner_graph(self, op: Any) -> Any:
        """An inner graph is never relaxed, so its types and constants must match exactly."""
        if not is_native(type(op)):
            raise Opaque
        if isinstance(op, Scan):
            settings: Hashable = (op.info, op.truncate_gradient)
        elif isinstance(op, OpFromGraph) and not has_gradient_overrides(op):
            simple = {k: v for k, v in vars(op).items() if isinstance(v, int | float | str | tuple)}
            settings = value_token(simple)
        else:
            raise Opaque
        inner = Trace([*op.inner_inputs, *op.inner_outputs])
        if inner.opaque:
            raise Opaque
        constants = value_token(list(inner.leaves.values()))
        return type(op), settings, inner.signature, inner.types(), constants


def _in_integers(node: Apply) -> bool:
    """Integers overflow where floats do not, and floats round where integers do not."""
    is_integer = "int" in getattr(node.outputs[0], "dtype", "")
    return is_integer and not isinstance(node.op, DimShuffle)
