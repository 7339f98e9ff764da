"""Give an op the dtype that its result really has, where PyTensor declares a narrower one.

``cumsum(z > 0)`` is declared to be boolean, but it counts, as in NumPy. Stored as declared, every
count would be True.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.traversal import toposort
from pytensor.tensor.basic import MakeVector

from ..identity import is_native
from ..pymc_compat import IfElse
from .rebuild import reapply

_GIVE_FLOATS = ("Softmax", "LogSoftmax", "Expm")
"""The ops that give floats although PyTensor 2 declares integers, when given integers."""


def with_real_dtypes(outputs: Sequence[Variable]) -> list[Variable]:
    """Return ``outputs`` with such ops widened, and with them all that is computed from them."""
    new: dict[Variable, Variable] = {}
    for node in toposort(outputs):
        inputs = [new.get(v, v) for v in node.inputs]
        if dtype := _real_dtype(node):
            inputs = [inputs[0].astype(dtype)]
        if inputs != node.inputs:
            new.update(zip(node.outputs, _applied_to(node, inputs), strict=True))
    return [new.get(v, v) for v in outputs]


def _real_dtype(node: Apply) -> str | None:
    kind = type(getattr(node.op, "core_op", node.op))
    if kind.__name__ not in ("CumOp", *_GIVE_FLOATS) or not is_native(kind):
        return None
    declared = np.dtype(node.outputs[0].dtype)
    if declared.kind not in "biu":
        return None
    return "float64" if kind.__name__ in _GIVE_FLOATS else np.zeros(1, declared).cumsum().dtype.name


def _applied_to(node: Apply, inputs: list[Variable]) -> Sequence[Variable]:
    if isinstance(node.op, MakeVector):  # which is made for one dtype
        return [pt.stack(inputs)]
    if isinstance(node.op, IfElse):  # whose branches must have one dtype
        n = len(node.outputs)
        for i in range(1, n + 1):
            a, b = inputs[i], inputs[i + n]
            if getattr(a, "dtype", None) != getattr(b, "dtype", None):
                dtype = np.result_type(a.dtype, b.dtype).name
                inputs[i], inputs[i + n] = a.astype(dtype), b.astype(dtype)
    return reapply(node, inputs, [getattr(v.type, "shape", None) or None for v in node.outputs])
