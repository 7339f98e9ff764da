"""Sum the rows of a switchpoint model for all switchpoints at once, by running sums.

If an array reads a scalar ``tau`` only through a comparison such as ``t < tau``, each of its rows
has just two forms. With the rows in order of ``t``, the sum for any ``tau`` is a running sum of one
form from the start, plus a running sum of the other from the end. That takes a time of rows plus
values, where evaluating the array for each value takes rows times values.
"""

from __future__ import annotations

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.graph.replace import graph_replace

from ..compile.hoist import dependence
from ..compile.rows import has_rows, scalar_op
from .lifting import Lifter

_COMPARISONS = (ps.LT, ps.LE, ps.GT, ps.GE)


def threshold_of(
    array: Variable, lifter: Lifter, reading: set[Variable], values: list[Variable]
) -> Variable | None:
    """Return the one comparison with data through which a vector reads a scalar, if it has one."""
    found, seen, waiting = set(), set(), [array]
    while waiting:
        if (v := waiting.pop()) in seen:
            continue
        seen.add(v)
        if v.ndim != 1 or not has_rows(v) or scalar_op(v) is None:
            return None
        inputs = [x for x in v.owner.inputs if x in reading]
        if scalar_op(v) in _COMPARISONS and not any(map(has_rows, inputs)):
            found.add(v)
        else:
            waiting += inputs
    if len(found) != 1:
        return None
    (comparison,) = found
    outcomes = lifter(comparison).by_value
    return None if outcomes in dependence([outcomes], values, [])[0] else comparison


def running_totals(array: Variable, comparison: Variable, lifter: Lifter) -> Variable:
    """Return the sum of ``array`` at each value, given the ``comparison`` of `threshold_of`."""
    outcomes = lifter(comparison).by_value
    # A comparison with one number is true for nested sets of rows, so they all lead this order.
    order, count = pt.argsort(-outcomes.sum(axis=0), kind="stable"), outcomes.sum(axis=1)
    if_true, if_false = (_given(array, comparison, x, order.shape[0])[order] for x in (True, False))
    return _total_of_first(if_true, count) + _total_of_first(if_false[::-1], order.shape[0] - count)


def _given(array: Variable, comparison: Variable, outcome: bool, rows: Variable) -> Variable:
    constant = comparison.type.filter_variable(pt.alloc(np.array(outcome), rows))
    return graph_replace(array, {comparison: constant})


def _total_of_first(x: Variable, count: Variable) -> Variable:
    return pt.switch(count > 0, pt.cumsum(x)[pt.maximum(count - 1, 0)], 0)
