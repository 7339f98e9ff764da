"""The gradient of a log density, in the layout that NUTS reads."""

from __future__ import annotations

from collections.abc import Sequence

import pytensor
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.replace import clone_replace
from pytensor.graph.traversal import toposort

from ...model.graphs import Graphs
from ...model.identity import is_native
from ...model.pymc_compat import upstream
from .repairs import stabilise_further


def on_doubles(graphs: Graphs) -> tuple[list[Variable], list[Variable]]:
    """Return float64 inputs in place of the value variables, and a copy of the graphs on them."""
    values = [pt.tensor(dtype="float64", shape=v.type.shape) for v in graphs.values]
    casts = {old: new.astype(old.dtype) for old, new in zip(graphs.values, values, strict=True)}
    return values, clone_replace(graphs.computed, casts)


def graph_of(logp: Variable, has_inputs: bool) -> FunctionGraph:
    """Wrap ``logp`` in a ``FunctionGraph``, which rewrites can change in place.

    Unless it ``has_inputs`` for its data, those are constants.
    """
    # Without shapes at hand, PyTensor 2 rewrites 0 / x for ever where the data are constants.
    features = [] if has_inputs else [upstream("ShapeFeature")()]
    return FunctionGraph(outputs=[logp], features=features, clone=False)


def gradients(logp: Variable, values: Sequence[Variable], kinds: Sequence[str]) -> list[Variable]:
    """Return the gradient of ``logp`` in each value variable, with zeros for a discrete one."""
    smooth = [v for v, kind in zip(values, kinds, strict=True) if kind == "continuous"]
    try:
        slopes = pytensor.grad(logp, smooth, disconnected_inputs="ignore")
    except NotImplementedError as error:  # which may not name the op
        ops = {type(node.op) for node in toposort([logp])}
        names = sorted(op.__name__ for op in ops if not is_native(op))
        raise NotImplementedError(str(error) or f"no gradient in {', '.join(names)}") from error
    found = dict(zip(smooth, slopes, strict=True))
    return [found[v] if v in found else pt.zeros_like(v) for v in values]


def as_pymc_derives(
    graphs: Graphs, kinds: Sequence[str], has_inputs: bool
) -> tuple[list[Variable], list[Variable], list[Variable]]:
    """Differentiate the log density as PyMC does, with none of our own rewrites.

    Return the value variables, the gradients followed by the log density, and the outputs.
    """
    values, (logp, *outputs) = on_doubles(graphs)
    stabilise_further(graph := upstream("rewrite_pregrad")(graph_of(logp, has_inputs)))
    (logp,) = graph.outputs
    return values, [*gradients(logp, values, kinds), logp], outputs
