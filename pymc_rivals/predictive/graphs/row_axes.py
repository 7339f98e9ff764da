"""Follow the rows of an observed variable back through a model's graph."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Sequence

import numpy as np
from pytensor.compile import SharedVariable
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.traversal import ancestors, toposort, walk
from pytensor.tensor.elemwise import CAReduce, DimShuffle
from pytensor.tensor.math import Dot
from pytensor.tensor.random.type import RandomType
from pytensor.tensor.shape import Shape, Shape_i

from ...model.pymc_compat import index_layout, index_of

Axis = tuple[Variable, int]


def values_read(outputs: Sequence[Variable], ends: Collection[Variable] = ()) -> set[Variable]:
    """Return the variables, up to the ``ends``, whose values and not just shapes are needed."""

    def inputs(v: Variable) -> Sequence[Variable]:
        is_end = v in ends or not v.owner or isinstance(v.owner.op, Shape | Shape_i)
        return () if is_end else v.owner.inputs

    return set(walk(outputs, inputs))


def summarised_data(outputs: Sequence[Variable], ends: Collection[Variable]) -> set[str]:
    """Name the ``pm.Data`` whose rows are reduced to one number, as by ``x.mean()``."""
    found, read = set(), values_read(outputs, ends)
    for node in toposort(outputs, blockers=ends):
        is_over_rows = isinstance(node.op, CAReduce) and 0 in (node.op.axis or (0,))
        if is_over_rows and node.outputs[0] in read and node.outputs[0].dtype.startswith("float"):
            inputs = values_read(node.inputs)
            if not any(isinstance(v.type, RandomType) for v in inputs):
                found |= {v.name for v in inputs if isinstance(v, SharedVariable) and v.name}
    return found


def along(variable: Variable, axis: int, ends: Collection[Variable]) -> set[Axis]:
    """Return the axes of the ``ends`` that map one to one to an ``axis`` of ``variable``."""
    found, seen, stack = set(), set(), [(variable, axis)]
    while stack:
        if (own := stack.pop()) not in seen:
            seen.add(own)
            if own[0] in ends:
                found.add(own)
            elif own[0].owner:
                stack.extend(_sources(*own))
    return found


def _sources(variable: Variable, axis: int) -> Iterator[Axis]:
    """Yield the axes of a node's inputs that run along an axis of its output."""
    op, inputs = variable.owner.op, variable.owner.inputs
    if isinstance(op, DimShuffle):
        if op.new_order[axis] != "x":
            yield inputs[0], op.new_order[axis]
    elif isinstance(op, CAReduce):
        yield inputs[0], [a for a in range(inputs[0].ndim) if a not in op.axis][axis]
    elif isinstance(getattr(op, "core_op", op), Dot):
        left, right = inputs
        if axis < left.ndim - 1:
            yield left, axis
            # A random matrix, such as a GP's Cholesky factor, mixes one value for each row.
            if any(isinstance(v.type, RandomType) for v in ancestors([left])):
                yield right, max(right.ndim - 2, 0)
        else:
            yield right, right.ndim - 1
    elif hasattr(op, "set_instead_of_inc") or not index_layout(variable.owner):
        if not isinstance(op, Shape):
            yield from _broadcast(variable, axis)
    else:
        index = [*index_of(op, inputs[1:]), *[slice(None)] * inputs[0].ndim][: inputs[0].ndim]
        kept = [(a, i) for a, i in enumerate(index) if isinstance(i, slice) or np.ndim(i)]
        # An array of indices says itself which element a row gets, unless it only counts the rows.
        if len(kept) == variable.ndim and _keeps_places(kept[axis][1]):
            yield inputs[0], kept[axis][0]


def _broadcast(variable: Variable, axis: int) -> Iterator[Axis]:
    """Yield the inputs' axes that NumPy would line up with this one, leaving core axes aside."""
    node = variable.owner
    cores = getattr(node.op, "ndims_params", None)
    if cores and (core := getattr(node.op, "ndim_supp", None)) is not None:
        parameters = list(zip(node.op.dist_params(node), cores, strict=False))
    else:
        parameters, core = [(v, 0) for v in node.inputs], 0
    for v, own in parameters:
        if axis >= variable.ndim - core:  # as the mean of a multivariate normal does
            own = core
        if (at := getattr(v, "ndim", 0) - own + core - variable.ndim + axis) >= 0:
            yield from [(v, at)] if at < getattr(v, "ndim", 0) else []


def _keeps_places(index: slice | Variable) -> bool:
    if isinstance(index, slice) or index.dtype == "bool":  # a mask, as for the gaps of a variable
        return True
    if not isinstance(index, Constant | SharedVariable):
        return False
    values = index.data if isinstance(index, Constant) else index.get_value()
    return np.array_equal(values, np.arange(np.size(values)))
