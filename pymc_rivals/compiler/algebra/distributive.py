"""Multiply a sum out only where that cancels a division.

PyTensor's own rewrite also does so to merge constants. In a recurrence such as ``c = c - k * c``
each step's sum is used twice, so that doubles the graph with every step.
"""

from __future__ import annotations

import pytensor.scalar as ps
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.rewriting.basic import in2out, node_rewriter
from pytensor.tensor.elemwise import Elemwise

from ...model.pymc_compat import upstream
from .rows import scalar_op

PYTENSORS_OWN = "local_greedy_distributor"


@node_rewriter([Elemwise])
def _distribute(graph: FunctionGraph, node: Apply) -> list[Variable] | None:
    """Rewrite ``(y / mu - 1) * mu`` as ``y - mu``, which is finite where ``mu`` underflows."""
    if scalar_op(node.outputs[0]) not in (ps.Mul, ps.TrueDiv):
        return None
    above, below = _fraction(node.outputs[0])
    cancels = any(_cancels(v, above, below) for v in above) or any(
        _cancels(v, below, above) for v in below
    )
    return upstream(PYTENSORS_OWN).transform(graph, node) if cancels else None


def _fraction(v: Variable) -> tuple[list[Variable], list[Variable]]:
    """Return the factors of a variable's numerator, and those of its denominator."""
    return upstream("local_mul_canonizer").get_num_denum(v)


def _cancels(factor: Variable, beside: list[Variable], opposite: list[Variable]) -> bool:
    """Tell whether ``factor`` is a sum with a term that cancels against another factor."""
    added, subtracted = upstream("local_add_canonizer").get_num_denum(factor)
    if len(terms := [*added, *subtracted]) < 2:
        return False
    for above, below in map(_fraction, terms):
        common = {*below} & {*beside} | {*above} & {*opposite}
        if not all(isinstance(v, Constant) for v in common):
            return True
    return False


IN_ITS_PLACE = [(in2out(_distribute), position) for position in (1.05, 1.55)]
"""Our rewrite in place of PyTensor's, to run after ``canonicalize`` and after ``stabilize``."""
