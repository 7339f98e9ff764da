"""PyTensor's algebra, without its own ways of fusing and of reusing memory."""

from __future__ import annotations

from collections.abc import Sequence

from pytensor.compile import optdb
from pytensor.compile.builders import OpFromGraph
from pytensor.graph.basic import Variable
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.rewriting.basic import MergeOptimizer
from pytensor.graph.rewriting.db import RewriteDatabaseQuery

from ..compat import inlined, own_graph
from .interpret import bounds_rewrite

_NOT_FOR_US = (
    *("BlasOpt", "cxx_only", "local_pow_to_nested_squaring", "local_uint_constant_indices"),
    *("scan_save_mem_prealloc", "scan_reduce_trace_prealloc"),
)
_BEFORE_FUSION = 48.5


def rewritten(
    inputs: Sequence[Variable], outputs: Sequence[Variable], check_bounds: bool
) -> FunctionGraph:
    """A copy. An op that only wraps a graph is opened once rewrites have had their look at it."""
    graph = own_graph(inputs, outputs)
    query = RewriteDatabaseQuery(
        ["fast_run", bounds_rewrite(check_bounds)],
        exclude=_NOT_FOR_US,
        position_cutoff=_BEFORE_FUSION,
    )
    optdb.query(query).rewrite(graph)
    opened = False
    while wrapper := next((n for n in graph.toposort() if isinstance(n.op, OpFromGraph)), None):
        graph.replace_all(list(zip(wrapper.outputs, inlined(wrapper), strict=True)))
        opened = True
    if opened:
        graph = own_graph(graph.inputs, graph.outputs)
        query = query.excluding("local_logsoftmax", "symbolic_op_recognition")
        optdb.query(query).rewrite(graph)
    MergeOptimizer().rewrite(graph)
    return graph
