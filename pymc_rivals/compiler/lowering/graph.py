"""Lower a whole graph to arrays.

An op with no rule is compiled by itself, and called from the loops. If it depends on the data
alone, as a sort of the rows may, NumPy computes it once for each model instead.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cache
from itertools import accumulate

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.traversal import toposort
from pytensor.scalar import ScalarType
from pytensor.tensor.type import DenseTensorType

from ..algebra.rewrite import rewritten
from ..loops.arrays import Array, Index
from ..loops.expressions import Expr, Unsupported, constant, flat_index, product
from ..loops.lengths import COLUMNS, PARAMETERS, ROWS, Lengths
from ..loops.statements import Buffer, Call, Data
from ..native import NativeFunction
from . import matrix_ops, scans  # noqa: F401, as they add their rules
from .scalar_ops import kind_of
from .tensor_ops import NoRule, lowered

_CARRIERS = {"b": "int64", "i": "int64", "f": "float64"}


class Lowering:
    """The translation of a graph's variables into lazy arrays.

    The first ``n_values`` inputs are the parameters, which lie in the buffer ``x``.
    """

    def __init__(self, graph: FunctionGraph, n_values: int, check_bounds: bool) -> None:
        self.graph, self.check_bounds, self.lengths = graph, check_bounds, Lengths()
        self.required: list[Array] = []
        self.setbacks: list[str] = []
        self.inputs: list[Variable] = []
        """The graph's inputs, then constants and the functions of data that NumPy must compute."""
        self.called: list[NativeFunction] = []
        self.x = Buffer(constant(0))
        self._moving = set(graph.inputs[:n_values])
        self._arrays: dict[Variable, Array] = {}
        for v in graph.inputs:
            self._arrays[v] = self._input(v)

    def __call__(self, variable: Variable) -> Array:
        if variable.owner is None and variable not in self._arrays:
            self._arrays[variable] = self._constant(variable)
        if variable not in self._arrays:
            for node in toposort([variable], blockers=self._arrays):
                if any(v in self._moving for v in node.inputs):
                    self._moving.update(node.outputs)
                if node.outputs[0] not in self._arrays and _is_array(node.outputs[0]):
                    self._lower(node)
        if variable not in self._arrays:
            raise Unsupported(f"{variable.type} is not an array")
        return self._arrays[variable]

    def is_moving(self, node: Apply) -> bool:
        return node.outputs[0] in self._moving

    def is_data(self, variable: Variable) -> bool:
        return variable not in self._moving

    def readers(self, variable: Variable) -> list[Apply | None]:
        """Return the nodes that read a variable, or ``[None, None]`` if it is not in the graph."""
        clients = self.graph.clients.get(variable)
        return [None, None] if clients is None else [node for node, _ in clients]

    def apart(
        self, inputs: Mapping[Variable, Array], outputs: Sequence[Variable]
    ) -> tuple[list[Array], list[Array]]:
        """Lower another graph, such as a scan's body, given the arrays of its ``inputs``.

        Return its outputs, and the conditions under which it does not raise.
        """
        self._moving.update(inputs)
        for v, array in inputs.items():
            self._note(v, array)
        outer, self.required = self.required, []
        try:
            return [*map(self, outputs)], self.required
        finally:
            self.required = outer

    def _lower(self, node: Apply) -> None:
        if not all(map(_is_array, node.outputs)) or (
            self.is_moving(node) and any(v.dtype == "uint64" for v in node.outputs)
        ):
            raise Unsupported(f"{_name(node)} gives {', '.join(str(v.type) for v in node.outputs)}")
        try:
            results = lowered(self, node)
        except NoRule:
            moving = self.is_moving(node)
            results = self._call(node) if moving else [*map(self._input, node.outputs)]
        for v, array in zip(node.outputs, results, strict=True):
            self._note(v, array)

    def _note(self, v: Variable, array: Array) -> None:
        for length, static in zip(array.shape, _shape(v), strict=True):
            if static is not None:
                self.lengths.equal(length, constant(static))
        self._arrays[v] = array

    def _input(self, v: Variable) -> Array:
        if not _is_array(v):
            raise Unsupported(f"{v.type} is not an array")
        number, moving = len(self.inputs), v in self._moving
        self.inputs.append(v)
        shape = [
            self.lengths.given(number, axis, PARAMETERS if moving else COLUMNS if axis else ROWS)
            if static is None
            else constant(static)
            for axis, static in enumerate(_shape(v))
        ]
        if not moving:
            return Array.over(self.lengths, Data(number), shape, str(kind_of(v.dtype)))
        start, self.x.size = self.x.size, self.x.size + product(shape)
        return Array.over(self.lengths, self.x, shape, "f", start)

    def _constant(self, v: Constant) -> Array:
        stored, value = self._input(v), np.asarray(v.data)
        uniform = value.size > 0 and value.tobytes() == value.flat[0].tobytes() * value.size
        counts = value.dtype.kind == "i" and np.array_equal(value.flat, np.arange(value.size))

        def element(index: Index) -> Expr:
            if counts:  # as a folded ``arange``, which the loops can then tell from other indices
                return flat_index(index, stored.shape)
            at = 0 if uniform else flat_index(index, stored.shape).value
            return constant(value.flat[at]) if at in range(value.size) else stored.at(index)

        array = stored.derived(stored.shape, element)
        array.memory = stored.memory
        return array

    def _call(self, node: Apply) -> list[Array]:
        """Lower a node to a call of Numba's code for its op, on float64 and int64 arguments."""
        arguments = [v for v in dict.fromkeys(node.inputs) if not isinstance(v, Constant)]
        for v in [v for v in arguments if not _is_array(v)]:
            raise Unsupported(f"{_name(node)} takes {v.type}")
        places = {v: _carrier(v)() for v in arguments}
        given = [_as(places[v], v) if v in places else v for v in node.inputs]
        alone = Apply(node.op, given, [v.type() for v in node.outputs])
        outputs = [pt.as_tensor(v).astype(_carrier(v).dtype) for v in alone.outputs]
        shapes = self._shapes(node, places, outputs)
        starts = list(accumulate(map(product, shapes), initial=constant(0)))

        @cache
        def call() -> list[Call]:
            function = NativeFunction([], [*places.values()], outputs, self.check_bounds)
            self.called.append(function)
            memory = [(self(v).memory, self(v).shape) for v in arguments]
            return [Call(function.compiled.address, starts[-1], memory)]

        buffer = Buffer(starts[-1] + 1, call)
        return [
            Array.over(self.lengths, buffer, shape, str(kind_of(v.dtype)), start)
            for v, shape, start in zip(node.outputs, shapes, starts, strict=False)
        ]

    def _shapes(
        self, node: Apply, places: dict[Variable, Variable], outputs: Sequence[Variable]
    ) -> list[list[Expr]]:
        lengths = [v.shape[axis] for v in outputs for axis in range(v.ndim)]
        graph = rewritten([*places.values()], lengths, self.check_bounds)
        if any(_name(other) == _name(node) for other in graph.apply_nodes):
            raise Unsupported(f"the shape of {_name(node)} is not known beforehand")
        self._arrays.update(zip(graph.inputs, map(self, places), strict=True))
        self._moving.update(graph.inputs)
        found = (self.lengths.computed(self(length).at(())) for length in graph.outputs)
        return [[next(found) for _ in range(v.ndim)] for v in outputs]


def _name(node: Apply) -> str:
    """Return the class name of the op, or of the op that it applies to each element or block."""
    op = node.op
    return type(getattr(op, "scalar_op", None) or getattr(op, "core_op", op)).__name__


def _is_array(v: Variable) -> bool:
    return isinstance(v.type, DenseTensorType | ScalarType) and kind_of(v.dtype) is not None


def _shape(v: Variable) -> tuple[int | None, ...]:
    return getattr(v.type, "shape", ())


def _carrier(v: Variable) -> pt.TensorType:
    return pt.TensorType(_CARRIERS[str(kind_of(v.dtype))], _shape(v))


def _as(place: Variable, like: Variable) -> Variable:
    cast = place.astype(like.dtype)
    return pt.scalar_from_tensor(cast) if isinstance(like.type, ScalarType) else cast
