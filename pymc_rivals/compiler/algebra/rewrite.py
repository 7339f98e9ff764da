"""Apply PyTensor's algebraic rewrites, without its own fusion and reuse of memory."""

from __future__ import annotations

from collections.abc import Sequence

from pytensor.compile import optdb
from pytensor.compile.builders import OpFromGraph
from pytensor.graph.basic import Variable
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.rewriting.basic import MergeOptimizer
from pytensor.graph.rewriting.db import RewriteDatabaseQuery

from ...model.pymc_compat import (
    SIGN_LOSING_REWRITES,
    bounds_rewrite,
    inline_all,
    own_graph,
    stabilise_inner_graphs,
)
from . import distributive
from .repairs import SOUND_DETERMINANTS, stabilise_further

_NOT_FOR_US = (
    *("BlasOpt", "cxx_only", "local_pow_to_nested_squaring", "local_uint_constant_indices"),
    *("scan_save_mem_prealloc", "scan_reduce_trace_prealloc", "specialize_matmul_to_batched_dot"),
)
_BEFORE_FUSION = 48.5


def stabilise(graph: FunctionGraph) -> None:
    """Apply, in place, the rewrites that PyMC applies to a density before taking its gradient."""
    optdb.query(_query(["canonicalize", "stabilize"], ["local_view_op"])).rewrite(graph)
    stabilise_inner_graphs(graph)
    stabilise_further(graph)


def rewritten(
    inputs: Sequence[Variable], outputs: Sequence[Variable], check_bounds: bool
) -> FunctionGraph:
    """Return a rewritten copy. An ``OpFromGraph`` is inlined only after rewrites have seen it."""
    graph = own_graph(inputs, outputs)
    query = _query(["fast_run", bounds_rewrite(check_bounds)], _NOT_FOR_US)
    optdb.query(query).rewrite(graph)
    if inline_all(graph, lambda op: isinstance(op, OpFromGraph)):
        graph = own_graph(graph.inputs, graph.outputs)
        query = query.excluding("local_logsoftmax", "symbolic_op_recognition")
        optdb.query(query).rewrite(graph)
    MergeOptimizer().rewrite(graph)
    return graph


def _query(include: Sequence[str], exclude: Sequence[str]) -> RewriteDatabaseQuery:
    return RewriteDatabaseQuery(
        include,
        exclude=[*exclude, distributive.PYTENSORS_OWN, *SIGN_LOSING_REWRITES],
        position_cutoff=_BEFORE_FUSION,
        extra_rewrites=[*distributive.IN_ITS_PLACE, *SOUND_DETERMINANTS],
    )
