"""Take the square root out of a recurrence that only squares it again.

``pm.GARCH11`` steps by ``vol = sqrt(w + a * x**2 + b * vol**2)``, so each step waits for a root,
and each step of the gradient for a division. With the variance as its state the recurrence has
neither, and the roots are taken afterwards, on vectors.
"""

from __future__ import annotations

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.rewriting.basic import graph_rewriter
from pytensor.graph.traversal import toposort
from pytensor.scan.op import Scan
from pytensor.scan.utils import expand_empty

from ...model.pymc_compat import ScanInputs, first_index, with_rewritten_inner_graph
from .rows import scalar_op, squared


def take_out_roots(graph: FunctionGraph) -> None:
    """Rewrite, in place, each scan whose one state is a square root that the next step squares."""
    for node in graph.toposort():
        if type(node.op) is not Scan or not _squares_its_root(node.op):
            continue
        readers = [reader for reader, _ in graph.clients[node.outputs[0]]]
        if all(map(_drops_the_start, readers)):
            squares = _squares(node)
            alive = _is_alive(squares)
            new = [
                pt.switch(r.op(alive, *r.inputs[1:]), pt.sqrt(r.op(squares, *r.inputs[1:])), np.nan)
                for r in readers
            ]
            graph.replace_all([(r.outputs[0], v) for r, v in zip(readers, new, strict=True)])


def _squares_its_root(op: Scan) -> bool:
    if len(op.inner_outputs) != 1 or op.info.n_sit_sot != 1:
        return False
    state, (new,) = op.inner_inputs[op.info.n_seqs], op.inner_outputs
    uses = [node.outputs[0] for node in toposort([new]) if state in node.inputs]
    return (
        scalar_op(new) is ps.Sqrt
        and state.dtype == new.owner.inputs[0].dtype == "float64"
        and all(v.type == state.type and squared(v) is state for v in uses)
    )


def _drops_the_start(reader: Apply) -> bool:
    """Tell whether a node leaves out the initial state, whose sign its square would lose."""
    rows = first_index(reader)
    return isinstance(rows, slice) and getattr(rows.start, "data", 0) == 1 and rows.step is None


def _squares(node: Apply) -> Variable:
    """Return the squares of a scan's states, by a scan that takes no root."""
    at = node.op.info.n_seqs

    @graph_rewriter
    def without_root(step: FunctionGraph) -> None:
        state = step.inputs[at]
        step.replace_all([(use.outputs[0], state) for use, _ in step.clients[state]])
        step.replace(step.outputs[0], step.outputs[0].owner.inputs[0])

    steps, sequences, (room,), _, _, fixed = ScanInputs.of(node.op, node.inputs)
    start = expand_empty(room[:1] ** 2, room.shape[0] - 1)
    op = with_rewritten_inner_graph(node.op, without_root)
    return Apply(op, [steps, *sequences, start, *fixed], [node.outputs[0].type()]).outputs[0]


def _is_alive(squares: Variable) -> Variable:
    """Mask the steps before the first negative square, from which on the original scan is NaN."""
    step = pt.shape_padright(pt.arange(squares.shape[0]), squares.ndim - 1)
    return step < pt.switch(squares < 0, step, squares.shape[0]).min(axis=0, keepdims=True)
