"""Tell when a model's own constants may let PyTensor fold away what shared code has to compute.

With ``x`` all zeros, PyTensor makes 0 of ``x * log(a)``. As an input, ``x`` leaves NaN for a
negative ``a``. Such a rewrite needs an operand that absorbs the other: a factor of 0, a base of 1,
or a condition that never takes a branch. Without one, what is not finite in shared code is not
finite in the model's own either, and compiling that would gain nothing.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.op import HasInnerGraph
from pytensor.graph.replace import clone_replace
from pytensor.graph.traversal import toposort
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor.basic import Join

from ..evaluate.interpret import Interpreted
from ..model.graphs import Graphs
from ..model.lock import LOCK
from ..model.pymc_compat import constant_as
from .algebra.hoist import dependence
from .algebra.rows import scalar_op

COMPILED_ALONE = (
    "were compiled by themselves, as shared code may not be finite on their data",
    "Data or hyperparameters that are all 0 or all 1 can do this. Each compilation takes time.",
)


@dataclass(eq=False)
class FoldingTest:
    """A test of whether a model's data hold an absorbing operand, such as a column of zeros.

    Its graph is built on the first call.
    """

    outputs: Sequence[Variable]
    values: Sequence[Variable]
    inputs: Sequence[Variable]
    check_bounds: bool

    def __call__(self, data: Sequence[np.ndarray]) -> bool:
        with LOCK:
            return bool(data and self._function(*data)[0])

    @cached_property
    def _function(self) -> Interpreted:
        moving, from_data = dependence(self.outputs, self.values, self.inputs)
        absorbing = dict.fromkeys(
            (v, number)
            for node in toposort(self.outputs)
            if node.outputs[0] in moving and getattr(node.outputs[0], "dtype", None) != "bool"
            for v, number in _absorbing(node, moving)
            if v in from_data and isinstance(v.type, pt.TensorType)
        )
        found = pt.any(pt.stack([np.array(False), *(pt.all(pt.eq(v, n)) for v, n in absorbing)]))
        return Interpreted(self.inputs, [found], self.check_bounds)


def with_constants(
    graphs: Graphs, inputs: Sequence[Variable], data: Sequence[np.ndarray]
) -> Graphs:
    """Return the density and the outputs with one model's ``data`` in place of the ``inputs``."""
    constants = {v: constant_as(v.type, x) for v, x in zip(inputs, data, strict=True)}
    logp, *outputs = clone_replace(graphs.computed, constants)
    return graphs._replace(logp=[logp], outputs=outputs)


def _absorbing(node: Apply, moving: set[Variable]) -> list[tuple[Variable, int]]:
    """Return the inputs that could make another irrelevant, each with the value it would need."""
    op, scalar = getattr(node.op, "core_op", node.op), scalar_op(node.outputs[0])
    if scalar is ps.Switch:
        condition, *branches = node.inputs
        return [(condition, n) for n, branch in enumerate(branches) if branch in moving]
    only_moves_numbers = isinstance(op, CheckAndRaise | Join) or hasattr(op, "set_instead_of_inc")
    if only_moves_numbers or scalar in (ps.Add, ps.Sub):
        return []
    # The integers of other ops are shapes and indices.
    numbers = [v for v in node.inputs if scalar or "float" in getattr(v, "dtype", "")]
    bases = numbers if isinstance(op, HasInnerGraph) else numbers[:1] if scalar is ps.Pow else []
    return [*((v, 0) for v in numbers), *((v, 1) for v in bases)]
