"""Work around the ops and rewrites of PyTensor and PyMC that are wrong, or cannot be compiled."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.compile.mode import Mode
from pytensor.gradient import disconnected_grad
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.rewriting.basic import in2out, node_rewriter
from pytensor.graph.traversal import toposort
from pytensor.tensor.blockwise import Blockwise

from ...model.identity import is_native
from ...model.pymc_compat import IS_PYTENSOR_2, SIGN_LOSING_REWRITES, Solve, upstream
from .rows import scalar_op


def repaired(mode: Mode) -> Mode:
    """Return a mode in which a determinant keeps its sign, and a failed solve its shape."""
    return mode.excluding(*SIGN_LOSING_REWRITES).register((_KEEP_SHAPES, _AFTER_ALGEBRA))


def _core_name(node: Apply) -> str | None:
    """Return the class name of the node's op or core op, if PyTensor or PyMC define that class."""
    kind = type(getattr(node.op, "core_op", node.op))
    return kind.__name__ if is_native(kind) else None


@node_rewriter([Blockwise])
def _determinant_from_cholesky(graph: FunctionGraph, node: Apply) -> list[Variable] | None:
    """Apply PyTensor 2's rewrite of a determinant, unless it could take the factors of an LU."""
    if _core_name(node) != "Det":
        return None
    readers = {_core_name(reader) for reader, _ in graph.clients[node.inputs[0]]}
    if readers & {"LU", "LUFactor"}:
        return None
    return upstream(SIGN_LOSING_REWRITES[0]).transform(graph, node)


SOUND_DETERMINANTS = [(in2out(_determinant_from_cholesky), 1.05)] if SIGN_LOSING_REWRITES else []
"""The part of `SIGN_LOSING_REWRITES` that is right, to run before PyTensor's ``stabilize``."""


class _ShapeKeepingSolve(Solve):
    """A solve whose NaNs, for a matrix that it cannot factorise, have the shape of a solution.

    In Python, PyTensor's own gives them the shape of the matrix.
    """

    def perform(self, node: Apply, inputs: Sequence[np.ndarray], outputs: list[Any]) -> None:
        super().perform(node, inputs, outputs)
        if outputs[0][0].shape != inputs[1].shape:
            outputs[0][0] = np.full(inputs[1].shape, np.nan, node.outputs[0].dtype)


@node_rewriter([Solve, Blockwise])
def _keep_shape(graph: FunctionGraph, node: Apply) -> list[Variable] | None:
    if type(core := getattr(node.op, "core_op", node.op)) is not Solve:
        return None
    op = _ShapeKeepingSolve(**{name: getattr(core, name) for name in core.__props__})
    return [(op if core is node.op else Blockwise(op))(*node.inputs)]


_KEEP_SHAPES, _AFTER_ALGEBRA = in2out(_keep_shape), 48.5


def stabilise_further(graph: FunctionGraph) -> None:
    """Finish stabilising a graph and its scans in place under PyMC 5, as PyMC 6 does.

    Without this the gradient of a ``logsumexp`` overflows, as in a long hidden Markov model.
    """
    if not IS_PYTENSOR_2:
        return
    in2out(_exp_of_infinity).rewrite(graph)
    for node in graph.toposort():
        if type(node.op).__name__ == "Scan":
            op = node.op.clone()
            upstream("rewrite_pregrad")(op.fgraph)
            stabilise_further(op.fgraph)
            stable = Apply(op, node.inputs, [output.type() for output in node.outputs])
            graph.replace_all(list(zip(node.outputs, stable.outputs, strict=True)))


@node_rewriter([pt.switch])
def _exp_of_infinity(graph: FunctionGraph, node: Apply) -> list[Variable] | None:
    """Replace ``x`` by ``maximum(x, 0)`` in the ``exp`` of ``switch(isinf(x), exp(x), y)``.

    PyTensor 2 writes a stable ``logsumexp`` so, and its gradient would be ``0 * exp(x)``.
    """
    condition, chosen, other = node.inputs
    if scalar_op(condition) is not ps.IsInf or scalar_op(chosen) is not ps.Exp:
        return None
    if (x := chosen.owner.inputs[0]) is not condition.owner.inputs[0]:
        return None
    return [pt.switch(condition, pt.maximum(x, 0), other)]


def _is_positive_definite(matrix: Variable) -> Variable:
    return pt.all(pt.diagonal(disconnected_grad(pt.linalg.cholesky(matrix))) > 0)


_EQUIVALENTS: dict[str | None, Callable[[Any], Variable]] = {
    "PosDefMatrix": _is_positive_definite,
    "LogDet": lambda matrix: pt.linalg.slogdet(matrix)[1],
    "BatchedDiag": lambda rows: pt.where(pt.eye(rows.shape[1], dtype=bool), rows[:, :, None], 0),
}
"""PyMC 5's ops on matrices that run only in Python, each as a graph of PyTensor's own ops."""


@node_rewriter(None)
def _equivalent(graph: FunctionGraph, node: Apply) -> list[Variable] | None:
    build = _EQUIVALENTS.get(_core_name(node))
    return [build(*node.inputs).astype(node.outputs[0].dtype)] if build else None


def with_compilable_ops(outputs: Sequence[Variable]) -> list[Variable]:
    """Replace PyMC 5's ops that run only in Python, such as the check in ``pm.LKJCorr``."""
    if not any(_core_name(node) in _EQUIVALENTS for node in toposort(outputs)):
        return list(outputs)
    graph = FunctionGraph(outputs=list(outputs), clone=True, copy_inputs=False)
    in2out(_equivalent).rewrite(graph)
    return list(graph.outputs)
