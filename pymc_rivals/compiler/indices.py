"""Make array indices raise when they are out of range. Numba would read or write past the end."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import pytensor
import pytensor.tensor as pt
from pytensor.compile.mode import get_default_mode
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.op import HasInnerGraph
from pytensor.graph.rewriting.basic import in2out, node_rewriter
from pytensor.graph.traversal import applys_between
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor.blockwise import Blockwise

from ..model.pymc_compat import index_layout, with_rewritten_inner_graph
from .algebra.repairs import repaired

_IN_RANGE = CheckAndRaise(IndexError, "An index is out of range for the array that it indexes.")


def with_checked_indices(outputs: Sequence[Variable]) -> list[Variable]:
    graph = FunctionGraph(outputs=list(outputs), clone=True, copy_inputs=False)
    _CHECK.rewrite(graph)
    return list(graph.outputs)


@contextmanager
def checking_indices() -> Iterator[None]:
    """Add index checks, and our `repaired` mode, to whatever PyMC compiles within the block."""
    with pytensor.config.change_flags(mode=repaired(get_default_mode()).register((_CHECK, 0.05))):
        yield


def _unchecked(node: Apply) -> Iterator[tuple[int, int]]:
    """Yield each input that is an array of indices, with its axis. Numba does check a scalar."""
    axis = batch = node.op.batch_ndim(node) if isinstance(node.op, Blockwise) else 0
    for at in index_layout(node):
        if at is None or not isinstance(node.inputs[at].type, pt.TensorType):
            axis += 1
        elif node.inputs[at].dtype == "bool":
            axis += node.inputs[at].ndim - batch
        else:
            yield at, axis
            axis += 1


def _needs_checks(node: Apply) -> bool:
    core = getattr(node.op, "core_op", node.op)
    if isinstance(core, HasInnerGraph):
        return any(map(_needs_checks, applys_between(core.inner_inputs, core.inner_outputs)))
    return any(True for _ in _unchecked(node))


def _in_range(index: Any, length: Any) -> Variable:
    """Wrap ``index`` in a check that it is within ``length``.

    The extremes are taken as floats, so that `hoist` computes those of data once for each model.
    """
    flat = index.ravel().astype("float64")
    lowest, highest = pt.join(0, flat, [0.0]).min(), pt.join(0, flat, [-1.0]).max()
    return _IN_RANGE(index, lowest >= -length, highest < length)


@node_rewriter(None)
def _check(graph: FunctionGraph, node: Apply) -> list[Variable] | None:
    if not _needs_checks(node):
        return None
    op, inputs = node.op, list(node.inputs)
    if isinstance(op, HasInnerGraph):
        op = with_rewritten_inner_graph(op, _CHECK)
    elif isinstance(getattr(op, "core_op", None), HasInnerGraph):
        op = Blockwise(with_rewritten_inner_graph(op.core_op, _CHECK), signature=op.signature)
    for at, axis in _unchecked(node):
        inputs[at] = _in_range(inputs[at], inputs[0].shape[axis])
    return Apply(op, inputs, [output.type() for output in node.outputs]).outputs


_CHECK = in2out(_check, ignore_newtrees=True)
