"""Rewrite a copy of a log density, so that more of it is affine in the effects."""

from __future__ import annotations

from collections.abc import Sequence

import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.rewriting.basic import in2out, node_rewriter
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.elemwise import Elemwise

from ...compiler.algebra.rows import scalar_op
from ...model.pymc_compat import inline_all, is_transparent, own_graph


def prepared(inputs: Sequence[Variable], logp: Variable) -> tuple[list[Variable], Variable]:
    """Return new ``inputs``, and the same log density as a function of them."""
    graph = own_graph(inputs, [logp])
    inline_all(graph, is_transparent)
    in2out(_log_of_exp, _scale_inside, _solve_by_inverse, ignore_newtrees=True).rewrite(graph)
    return list(graph.inputs), graph.outputs[0]


@node_rewriter([Elemwise])
def _log_of_exp(graph: FunctionGraph, node: Apply) -> list[Variable] | None:
    """Cancel the logarithm in a `LogNormal` against its transform."""
    if scalar_op(node.outputs[0]) is not ps.Log:
        return None
    x = node.inputs[0]
    while (
        scalar_op(x) is ps.Identity or type(x.owner and x.owner.op).__name__ == "TransformedValue"
    ):
        x = x.owner.inputs[0]
    return [x.owner.inputs[0].astype(node.outputs[0].dtype)] if scalar_op(x) is ps.Exp else None


@node_rewriter([Elemwise])
def _scale_inside(graph: FunctionGraph, node: Apply) -> list[Variable] | None:
    """Move the scale into ``abs(x) / b`` and ``lam * x**2``, as in `Laplace` and `StudentT`."""
    (result,), op = node.outputs, scalar_op(node.outputs[0])
    if op is ps.TrueDiv and scalar_op(node.inputs[0]) is ps.Abs:
        (x,), b = node.inputs[0].owner.inputs, node.inputs[1]
        return [(pt.sign(b) * abs(x / b)).astype(result.dtype)]
    if op is ps.Mul and len(node.inputs) == 2 and scalar_op(node.inputs[1]) is ps.Pow:
        lam, (x, power) = node.inputs[0], node.inputs[1].owner.inputs
        if _constant(power) == 2 and _constant(lam) is None and power.ndim <= x.ndim:
            return [(pt.sign(lam) * (x * pt.sqrt(abs(lam))) ** 2).astype(result.dtype)]
    return None


def _constant(v: Variable) -> float | None:
    while type(v.owner and v.owner.op).__name__ == "DimShuffle":
        v = v.owner.inputs[0]
    return v.data.item() if isinstance(v, Constant) and v.data.size == 1 else None


@node_rewriter([Blockwise])
def _solve_by_inverse(graph: FunctionGraph, node: Apply) -> list[Variable] | None:
    """Turn a triangular solve, as in `MvNormal`, into a product with the inverse matrix."""
    op, (result, *_) = node.op.core_op, node.outputs
    if type(op).__name__ != "SolveTriangular":
        return None
    matrix, b = node.inputs
    inverse = pt.linalg.solve_triangular(
        matrix, pt.eye(matrix.shape[-1]), lower=op.lower, unit_diagonal=op.unit_diagonal, b_ndim=2
    )
    solved = (inverse * b[..., None, :]).sum(axis=-1) if op.b_ndim == 1 else inverse @ b
    return [pt.specify_shape(solved, result.type.shape).astype(result.dtype)]
