"""Tell when a model's own constants may let PyTensor fold away what shared code has to compute.

With ``x`` all zeros, PyTensor makes 0 of ``x * log(a)``. As an input, ``x`` leaves NaN for a
negative ``a``. Such rewrites need an operand that is 0 or 1 throughout, or a branch never taken.
"""

from collections.abc import Sequence

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import toposort
from pytensor.scalar import Switch

from .hoist import dependence
from .interpret import Interpreted

COMPILED_ALONE = (
    "were compiled by themselves, as shared code may not be finite on their data",
    "A covariate that is all zeros can do this. The posteriors are right, but it takes time.",
)


def may_fold(
    outputs: Sequence[Variable],
    values: Sequence[Variable],
    data: Sequence[Variable],
    check_bounds: bool,
) -> Interpreted:
    """A test of one model's ``data``."""
    moving, from_data = dependence(outputs, values, data)
    absorbing: dict[tuple[Variable, int], None] = {}
    for node in toposort(outputs):
        scalar_op = getattr(node.op, "scalar_op", None)
        if node.outputs[0] not in moving or getattr(node.outputs[0], "dtype", None) == "bool":
            continue
        if isinstance(scalar_op, Switch):
            condition, *branches = node.inputs
            dead = [n for n, branch in enumerate(branches) if branch in moving]
            absorbing |= {(condition, n): None for n in dead if condition in from_data}
            continue
        for v in node.inputs:
            if v in from_data and isinstance(v.type, pt.TensorType):
                # Other integers are shapes and indices.
                is_number = scalar_op is not None or v.dtype.startswith("float")
                absorbing |= {(v, n): None for n in (0, 1) if is_number}
    found = pt.any(pt.stack([np.array(False), *(pt.all(pt.eq(v, n)) for v, n in absorbing)]))
    return Interpreted(data, [found], check_bounds)
