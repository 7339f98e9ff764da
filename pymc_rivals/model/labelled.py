"""Lower the labelled tensors of ``pymc.dims`` to plain ones."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.compile import SharedVariable
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.op import HasInnerGraph
from pytensor.graph.replace import clone_replace
from pytensor.graph.rewriting.basic import in2out, node_rewriter
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.graph.traversal import ancestors


def lowered(values: Sequence[Variable], outputs: Sequence[Variable]) -> list[Variable]:
    """Return the values and then the outputs as plain tensors. Only data stay labelled inside."""
    if not any(map(_is_labelled, ancestors([*values, *outputs]))):
        return [*values, *outputs]
    plain = [pt.tensor(dtype=v.dtype, shape=v.type.shape, name=v.name) for v in values]
    labelled = {old: _like(old, new) for old, new in zip(values, plain, strict=True)}
    rest = clone_replace([_plain(v) for v in outputs], labelled)
    rest = rewrite_graph(rest, include=("lower_xtensor",))
    generators = (v for v in ancestors(rest) if _made_by(v, "XRNGToRNG"))
    plain_generators = {
        v: pytensor.shared(np.random.default_rng(0))
        for v in generators
        if v.owner.inputs[0].owner is None
    }
    graph = FunctionGraph(outputs=clone_replace(rest, plain_generators), clone=False)
    _UNLABEL.rewrite(graph)
    return [*plain, *graph.outputs]


def origin(variable: Variable) -> Variable:
    """Return the labelled data that ``variable`` was lowered from, or else the variable itself."""
    if _made_by(variable, "TensorFromXTensor"):
        (labelled,) = variable.owner.inputs
        if isinstance(labelled, Constant | SharedVariable):
            return labelled
    return variable


def _made_by(variable: Variable, op: str) -> bool:
    return variable.owner is not None and type(variable.owner.op).__name__ == op


def _is_labelled(variable: Variable) -> bool:
    return hasattr(variable.type, "dims")


def _plain(variable: Variable) -> Variable:
    if _made_by(variable, "XTensorFromTensor"):
        return variable.owner.inputs[0]
    return variable.values if _is_labelled(variable) else variable


def _like(old: Variable, new: Variable) -> Variable:
    if not _is_labelled(old):
        return new
    from pytensor.xtensor import as_xtensor

    return as_xtensor(new, dims=old.type.dims)


@node_rewriter(None)
def _unlabel(graph: FunctionGraph, node: Apply) -> list[Variable] | None:
    """Strip the labels that PyTensor's lowering leaves on ops of any type, such as ``Shape``."""
    if not any(map(_is_labelled, node.inputs)) or isinstance(node.op, HasInnerGraph):
        return None
    if _made_by(node.outputs[0], "TensorFromXTensor"):
        return [_plain(node.inputs[0])] if _made_by(node.inputs[0], "XTensorFromTensor") else None
    if type(node.op).__module__.startswith("pytensor.xtensor"):
        return None
    outputs = node.op.make_node(*map(_plain, node.inputs)).outputs
    return [_like(old, new) for old, new in zip(node.outputs, outputs, strict=True)]


_UNLABEL = in2out(_unlabel, ignore_newtrees=True)
