"""Read the bounds of a discrete variable from the conditions under which a density is finite.

A bound may come from the prior, as for a ``DiscreteUniform``, or from the data: a population is at
least as large as any count of it. A bound that depends on another free variable is not used.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.tensor.elemwise import DimShuffle
from pytensor.tensor.shape import SpecifyShape

from ...compiler.algebra.rows import scalar_op
from ...model.pymc_compat import index_layout
from .lifting import Entangled, Lifter

_FORMS = {ps.GE: (True, False), ps.GT: (True, True), ps.LE: (False, False), ps.LT: (False, True)}
"""Two flags for each comparison: whether its left side is the greater, and whether it is strict."""


class Limit(NamedTuple):
    """Lower or upper bounds, and the elements that they bound. The two arrays broadcast."""

    is_lower: bool
    bounds: Variable
    owners: Variable


def limits_in(
    conditions: Sequence[Variable], variable: Variable, lifter: Lifter, unknown: set[Variable]
) -> Iterator[Limit]:
    """Yield the bounds that ``conditions`` set on a variable, unless they are ``unknown``."""
    for condition in conditions:
        is_negated = scalar_op(condition) is ps.Invert
        comparison = condition.owner.inputs[0] if is_negated else condition
        if scalar_op(comparison) not in _FORMS:
            continue
        is_greater, is_strict = (x != is_negated for x in _FORMS[scalar_op(comparison)])
        left, right = comparison.owner.inputs
        for own, other, is_lower in ((left, right, is_greater), (right, left, not is_greater)):
            if other in unknown or not _is_copy(own, variable):
                continue
            try:
                owners = lifter(own).owners
            except Entangled:
                continue
            x = other.astype("float64") * (1 if is_lower else -1)
            least = pt.floor(x) + 1 if is_strict else pt.ceil(x)
            yield Limit(is_lower, least if is_lower else -least, owners)


def tightest(
    size: int, limits: Sequence[tuple[bool, np.ndarray, np.ndarray]]
) -> tuple[np.ndarray, np.ndarray]:
    """Return each element's lowest and highest value, or infinity, given the evaluated limits."""
    lowest, highest = np.full(size, -np.inf), np.full(size, np.inf)
    for is_lower, *arrays in limits:
        bounds, owners = np.broadcast_arrays(*arrays)
        (np.fmax if is_lower else np.fmin).at(lowest if is_lower else highest, owners, bounds)
    return lowest, highest


def _is_copy(v: Variable, variable: Variable) -> bool:
    """Tell whether each entry of ``v`` is an element of the variable."""
    while v is not variable and v.owner:
        op = v.owner.op
        is_exact = scalar_op(v) is ps.Cast and v.dtype in ("int32", "int64", "float64")
        is_part = index_layout(v.owner) and not hasattr(op, "set_instead_of_inc")
        if not (is_exact or is_part or isinstance(op, DimShuffle | SpecifyShape)):
            return False
        v = v.owner.inputs[0]
    return v is variable
