"""One graph that stands for many: the leaves that are data become its inputs."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.compile import SharedVariable
from pytensor.graph.basic import Apply, Variable
from pytensor.scalar import ScalarType
from pytensor.tensor.random.type import RandomType
from pytensor.tensor.shape import SpecifyShape

from ..read.trace import Trace

_LONGEST_SHAPE = 4
"""Short integer vectors are mostly shapes or axes, and those are best left as constants."""


class Template:
    """The common form of traces that share a signature.

    Every variable gets the most specific type that holds for all of them: a length stays static
    where they agree on it, and is left open where they do not. With ``constant``, a single trace
    keeps all its data as constants, and so all that PyTensor can make of them.
    """

    def __init__(self, traces: Sequence[Trace], constant: bool = False) -> None:
        self.first = first = traces[0]
        self.shapes = [
            _common_shape([t.variables[i].type.shape for t in traces])
            if isinstance(v.type, pt.TensorType)
            else None
            for i, v in enumerate(first.variables)
        ]
        open_leaves = () if constant else first.leaves
        self.dtypes = {i: dtype for i in open_leaves if (dtype := _input_dtype(i, traces))}
        """The leaves that become inputs, by position."""

    @property
    def key(self) -> Hashable:
        """Equal for templates that build the same graph."""
        fixed = [
            (v.dtype, v.tobytes()) for i, v in self.first.leaves.items() if i not in self.dtypes
        ]
        return self.first.signature, tuple(self.shapes), tuple(self.dtypes.items()), tuple(fixed)

    def data(self, trace: Trace) -> list[np.ndarray]:
        """One member's values for the inputs."""
        return [trace.leaves[i].astype(dtype, copy=False) for i, dtype in self.dtypes.items()]

    def build(self) -> tuple[list[Variable], list[Variable]]:
        """Make the graph, which shares no mutable part with any model: its inputs and outputs."""
        inputs: list[Variable] = []
        new: dict[Variable, Variable] = {}
        variables = self.first.variables
        for i, old in enumerate(variables):
            if old in new:
                continue
            if old.owner is not None:
                node = _rebuild(old.owner, [new[v] for v in old.owner.inputs], self.shapes[i:])
                new.update(zip(old.owner.outputs, node.outputs, strict=True))
            elif i in self.dtypes:
                inputs.append(
                    pt.tensor(f"data{i}__", dtype=self.dtypes[i], shape=self.shapes[i] or ())
                )
                is_scalar = isinstance(old.type, ScalarType)
                new[old] = pt.scalar_from_tensor(inputs[-1]) if is_scalar else inputs[-1]
            else:
                new[old] = self._root(i, old)
        return inputs, [new[variables[i]] for i in self.first.outputs]

    def _root(self, i: int, old: Variable) -> Variable:
        if isinstance(old.type, RandomType):
            return pytensor.shared(np.random.default_rng(0))
        if i in self.first.leaves and not isinstance(old.type, ScalarType):
            return pt.TensorConstant(old.type, self.first.leaves[i].copy())
        if isinstance(old, SharedVariable):
            return old.type.make_constant(self.first.shared_values[old])
        if hasattr(old, "data"):
            return old
        return _retype(old.type, self.shapes[i])(name=old.name)


def _common_shape(shapes: list[tuple[int | None, ...]]) -> tuple[int | None, ...]:
    return tuple(n[0] if len(set(n)) == 1 else None for n in zip(*set(shapes), strict=True))


def _retype(kind: Any, shape: tuple[int | None, ...] | None) -> Any:
    return kind if shape is None or shape == kind.shape else kind.clone(shape=shape)


def _input_dtype(i: int, traces: Sequence[Trace]) -> str | None:
    """The dtype of the input that replaces leaf ``i``, or None if it stays a constant.

    Data become inputs even where the members agree, so that other data can reuse the compiled code.
    """
    leaves = [t.leaves[i] for t in traces]
    first = leaves[0]
    floating = first.dtype.kind == "f"
    if any(isinstance(t.variables[i], SharedVariable) for t in traces):
        is_data = floating or first.ndim > 0
    else:
        is_data = first.size > (1 if floating else _LONGEST_SHAPE) and not np.isinf(first).all()
    dtypes = {x.dtype for x in leaves}
    if not is_data and len(dtypes) == 1 and all(np.array_equal(x, first) for x in leaves[1:]):
        return None
    if first.size == 1 and first.dtype.kind in "if":
        # PyTensor may give a Python scalar the smallest dtype that fits, which could overflow.
        if all(dtype.kind == "i" for dtype in dtypes):
            return "int64"
        return "float64" if np.dtype("float64") in dtypes else pytensor.config.floatX
    return np.result_type(*dtypes).name


def _rebuild(node: Apply, inputs: list[Variable], shapes: Sequence[Any]) -> Apply:
    if any(
        getattr(old.type, "dtype", None) != getattr(new.type, "dtype", None)
        for old, new in zip(node.inputs, inputs, strict=True)
    ):
        node = node.op.make_node(*inputs)
        inputs = node.inputs
    elif hasattr(getattr(node.op, "core_op", node.op), "inner_inputs") and any(
        old.type != new.type for old, new in zip(node.inputs, inputs, strict=True)
    ):
        node = node.op.make_node(*inputs)  # raises if the inner graph needs the old lengths
        inputs = node.inputs
        if any(v.owner and isinstance(v.owner.op, SpecifyShape) for v in inputs):
            raise TypeError(f"{node.op} is tied to the lengths of one model.")
    outputs = [_retype(v.type, shape)() for v, shape in zip(node.outputs, shapes, strict=False)]
    return Apply(node.op, inputs, outputs)
