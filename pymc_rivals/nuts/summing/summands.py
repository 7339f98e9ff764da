"""Take a log density apart into the arrays that it adds up, and say which of them read what."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.traversal import toposort
from pytensor.tensor.basic import MakeVector, ScalarFromTensor, TensorFromScalar
from pytensor.tensor.elemwise import DimShuffle
from pytensor.tensor.math import All, Any
from pytensor.tensor.shape import Shape, Shape_i, SpecifyShape

from ...compiler.algebra.rows import scalar_op
from ...compiler.algebra.terms import is_total, parts_of, without_checks
from ...model.pymc_compat import index_layout, is_parameter_check


class Summand(NamedTuple):
    """One of the scalars that a log density adds up."""

    whole: Variable
    array: Variable
    """The array whose sum it is, where the conditions hold."""
    conditions: list[Variable]
    """Boolean arrays. If any of their elements is false, the summand is -inf."""


def summands_of(logp: Variable, check_bounds: bool) -> list[Summand]:
    """Return the summands of a log density."""
    found = []
    for whole in parts_of(logp, set()):
        array, conditions = without_checks(_check_first(_summed_array(whole)), check_bounds)
        conditions = [*conditions, *_left_in(array)]
        found.append(Summand(whole, array, [c for one in conditions for c in _conjuncts(one)]))
    return found


def readers(outputs: Sequence[Variable], sources: Sequence[Variable]) -> set[Variable]:
    """Return the variables that depend on the numbers in ``sources``, not just on their shapes."""
    found = set(sources)
    for node in toposort(outputs):
        if found.intersection(node.inputs) and not isinstance(node.op, Shape | Shape_i):
            found.update(node.outputs)
    return found


def is_conversion(v: Variable) -> bool:
    """Tell whether ``v`` is its one input, as a scalar in place of a tensor or the reverse."""
    return bool(v.owner) and isinstance(v.owner.op, ScalarFromTensor | TensorFromScalar)


def _summed_array(v: Variable) -> Variable:
    """Return the array whose sum is the scalar ``v``, which may be a multiple of a sum."""
    if scalar_op(v) is ps.Cast and v.owner.inputs[0].dtype == "float32" and v.dtype == "float64":
        return _summed_array(v.owner.inputs[0])
    if is_total(v):
        return v.owner.inputs[0]
    if scalar_op(v) is ps.Mul and sum(map(is_total, v.owner.inputs)) == 1:
        return pt.mul(*(x.owner.inputs[0] if is_total(x) else x for x in v.owner.inputs))
    return v


def _check_first(array: Variable) -> Variable:
    """Move a check of parameters out of an indexing, by which PyMC leaves out missing values."""
    node = array.owner
    if node and isinstance(node.op, SpecifyShape):  # as for a variable that has dims
        return _check_first(node.inputs[0])
    is_part = node and index_layout(node) and not hasattr(node.op, "set_instead_of_inc")
    if is_part or (node and isinstance(node.op, DimShuffle)):
        inner = node.inputs[0].owner
        if inner and is_parameter_check(inner.op):
            return inner.op(node.op(inner.inputs[0], *node.inputs[1:]), *inner.inputs[1:])
    return array


def _left_in(array: Variable) -> list[Variable]:
    """Return the condition under which a flat density's ``switch`` is finite, if it is one.

    Such a switch cannot be stripped like other checks, because it gives the array its shape.
    """
    if scalar_op(array) is not ps.Switch:
        return []
    given, *branches = array.owner.inputs
    pairs = zip((~given.astype(bool), given.astype(bool)), branches, strict=True)
    return [c for c, x in pairs if isinstance(x, Constant) and np.all(x.data == -np.inf)]


def _conjuncts(v: Variable, holds: bool = True) -> Iterator[Variable]:
    """Split the condition ``v == holds`` into arrays that must each be true in every element."""
    op, scalar = v.owner and v.owner.op, scalar_op(v)
    splits = (
        is_conversion(v)
        or isinstance(op, MakeVector | (All if holds else Any))
        or scalar in (ps.Invert, ps.AND if holds else ps.OR)
    )
    if splits and all(x.dtype == "bool" for x in v.owner.inputs):
        for x in v.owner.inputs:
            yield from _conjuncts(x, holds != (scalar is ps.Invert))
    elif holds and scalar is ps.OR and v.ndim == 0 and v.dtype == "bool":
        *excuses, last = v.owner.inputs  # as for the checks within one branch of a switch
        yield from (reduce(pt.or_, excuses, one) for one in _conjuncts(last))
    else:
        yield pt.as_tensor(v) if holds else ~pt.as_tensor(v)
