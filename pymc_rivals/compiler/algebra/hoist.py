"""Take out of a graph what depends on the data alone, to compute it once for each model.

The fused loops would do most of this by themselves. But a graph that they cannot take goes to
Numba, which has no version of the ops that shorten the data, such as `DistinctRows`.
"""

from collections.abc import Sequence

import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.graph.replace import clone_replace
from pytensor.graph.traversal import ancestors, toposort

from ...model.identity import is_native


def dependence(
    outputs: Sequence[Variable], values: Sequence[Variable], data: Sequence[Variable]
) -> tuple[set[Variable], set[Variable]]:
    """Return the variables that depend on ``values``, and those that depend on ``data`` alone."""
    moving, from_data = set(values), set(data)
    for node in toposort(outputs):
        if moving.intersection(node.inputs):
            moving.update(node.outputs)
        elif from_data.intersection(node.inputs):
            from_data.update(node.outputs)
    return moving, from_data


def hoist(
    outputs: list[Variable], values: Sequence[Variable], data: Sequence[Variable]
) -> tuple[list[Variable], list[Variable], list[Variable]]:
    """Cut the graph where it stops depending on ``data`` alone.

    Return the outputs, their new inputs, and each of those inputs as a function of ``data``.
    """
    _, from_data = dependence(outputs, values, data)
    # Integers are mostly shapes and indices, about which the rewrites need to reason.
    stops = [
        v
        for v in from_data
        if v.owner is None
        or (
            type(v.type) is pt.TensorType
            and not (v.dtype.startswith("int") and is_native(type(v.owner.op)))
        )
    ]
    needed = set(stops)
    expressions = [v for v in ancestors(outputs, blockers=stops) if v in needed]
    inputs = [v.type() for v in expressions]
    replacements = dict(zip(expressions, inputs, strict=True))
    return clone_replace(outputs, replacements), inputs, expressions
