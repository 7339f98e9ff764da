"""Replace the draws that rounding alone can change, for the check of shared code only.

A multivariate normal may be drawn through the eigenvectors of its covariance, as the conditional of
a Gaussian process is. Where eigenvalues are close, rounding turns or flips those. Two right
evaluations then give different draws from the same generator, and cannot be compared.

So both sides of the check draw ``mean + cov @ z / sqrt(trace(cov))`` instead, with ``z`` standard
normal. That is smooth, is no wider than the real draw, and moves with every element of ``mean`` and
``cov``. So an error in them still shows.
"""

from __future__ import annotations

from collections.abc import Sequence

import pytensor.tensor as pt
from pytensor.compile.builders import OpFromGraph
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.traversal import toposort
from pytensor.tensor.random.basic import MvNormalRV, normal

from ...model.pymc_compat import inlined, own_graph

_TINY = 1e-30


def with_stand_ins(
    inputs: Sequence[Variable], outputs: Sequence[Variable]
) -> tuple[Sequence[Variable], Sequence[Variable]]:
    """Copy a graph, with a smooth formula for each MvNormal draw that uses eigenvectors."""
    if not any(map(_uses_eigenvectors, toposort(outputs))):
        return inputs, outputs
    graph = own_graph(inputs, outputs)
    while node := next(filter(_uses_eigenvectors, graph.toposort()), None):
        new = inlined(node) if isinstance(node.op, OpFromGraph) else _stand_in(node)
        graph.replace_all(list(zip(node.outputs, new, strict=True)))
    return graph.inputs, graph.outputs


def _uses_eigenvectors(node: Apply) -> bool:
    if isinstance(node.op, OpFromGraph):
        return any(map(_uses_eigenvectors, toposort(node.op.inner_outputs)))
    return isinstance(node.op, MvNormalRV) and node.op.method != "cholesky"


def _stand_in(node: Apply) -> list[Variable]:
    rng, size, mean, cov = node.inputs
    variances = pt.diagonal(cov, axis1=-2, axis2=-1)
    shape = (mean + variances).shape
    if isinstance(size.type, pt.TensorType):
        shape = (*size, shape[-1])
    next_rng, z = normal.make_node(rng, shape, 0.0, 1.0).outputs
    scale = pt.sqrt(variances.sum(axis=-1, keepdims=True) + _TINY)
    value = mean + (cov * z[..., None, :]).sum(axis=-1) / scale
    return [next_rng, value.astype(node.outputs[1].dtype)]
