"""Make the promotion of dtypes explicit, so that no algebra can change it.

In ``b * visits * income``, each integer becomes a float as it meets ``b``. Regrouped as
``b * (visits * income)``, the same product is taken in integers, and may overflow. With a cast
around each of them, it is a product of floats in any order.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cache

import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.graph.traversal import toposort
from pytensor.tensor.elemwise import DimShuffle

from .rows import scalar_op

_FAMILIES = {ps.Add: "sum", ps.Sub: "sum", ps.Mul: "product", ps.TrueDiv: "product"}
"""The families of ops. PyTensor's algebra regroups operands within a family."""


def with_explicit_casts(outputs: Sequence[Variable]) -> list[Variable]:
    """Return ``outputs`` with the operands of each float sum or product cast to its dtype."""

    @cache
    def widened(v: Variable, family: str) -> Variable:
        """Compute ``v`` in 64 bits if it is a sum within a sum, or a product within a product.

        PyTensor would merge the two, so under ``pm.sample`` the inner one does not overflow.
        """
        if v.owner and isinstance(v.owner.op, DimShuffle):
            return widened(v.owner.inputs[0], family).dimshuffle(v.owner.op.new_order)
        # A sum of integers stays exact, since its terms may be large and cancel.
        dtype = "int64" if family == "sum" and not v.dtype.startswith("float") else "float64"
        if _family(v) != family or v.dtype in (dtype, "uint64"):
            return v
        return v.owner.op(*(_cast(widened(x, family), dtype) for x in v.owner.inputs))

    new: dict[Variable, Variable] = {}
    for node in toposort(outputs):
        inputs, result = [new.get(v, v) for v in node.inputs], node.outputs[0]
        if (family := _family(result)) and result.dtype.startswith("float"):
            inputs = [
                v if v.dtype == result.dtype else _cast(widened(v, family), result.dtype)
                for v in inputs
            ]
        if inputs != node.inputs:
            copy = Apply(node.op, inputs, [v.clone() for v in node.outputs])
            new.update(zip(node.outputs, copy.outputs, strict=True))
    return [new.get(v, v) for v in outputs]


def _family(v: Variable) -> str | None:
    return _FAMILIES.get(scalar_op(v))


def _cast(v: Variable, dtype: str) -> Variable:
    if isinstance(v, Constant) and v.data.size == 1:  # which rewrites then recognise at once
        return pt.TensorConstant(v.type.clone(dtype=dtype), v.data.astype(dtype))
    return v.astype(dtype)
