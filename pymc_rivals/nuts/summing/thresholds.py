"""Sum a switchpoint out by running totals, so that the work is the rows plus the values."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors, walk

from ...compiler.algebra.rows import has_rows, scalar_op
from .lifting import Lifted, Lifter

_COMPARISONS = (ps.LT, ps.LE, ps.GT, ps.GE)
_OUTCOMES = np.array([[False], [True]])


def comparisons_in(array: Variable, lifter: Lifter, values: Sequence[Variable]) -> list[Variable]:
    """Return the comparisons with data by which an array reads a scalar, as ``t < switch``.

    The array must read it in no other way, and the comparisons must differ only in their data.
    Otherwise the result is empty.
    """
    reading = lifter.reading

    def is_end(v: Variable) -> bool:
        if v.owner is None:
            return True
        is_comparison = scalar_op(v) in _COMPARISONS and v.ndim == 1 and has_rows(v)
        return is_comparison and not any(has_rows(x) for x in v.owner.inputs if x in reading)

    def inputs(v: Variable) -> list[Variable]:
        return [] if is_end(v) else [x for x in v.owner.inputs if x in reading]

    ends = [v for v in walk([array], inputs) if is_end(v)]
    if not all(v.owner for v in ends):
        return []
    forms = {(scalar_op(v), *(x if x in reading else None for x in v.owner.inputs)) for v in ends}
    sources = set(ancestors([_data_of(v, lifter) for v in ends]))
    return ends if len(forms) == 1 and sources.isdisjoint(values) else []


def both_forms(array: Variable, comparisons: Sequence[Variable], lifter: Lifter) -> Variable:
    """Return each row's term of an array's sum if the comparisons are false, and if true.

    The result is (2, row). The outcomes are treated as a binary variable with an element for each
    row.
    """
    first, *others = (_data_of(v, lifter) for v in comparisons)
    rows = pt.arange(first.shape[0])
    start = Lifted(pt.constant(_OUTCOMES), rows)
    inner = Lifter(dict.fromkeys(comparisons, start), lifter.reading, lifter.moving)
    forms = inner.added(pt.zeros((2, first.shape[0])), array)
    lifter.requirements += [*inner.requirements, *(_are_equal(first, x) for x in others)]
    return forms


def running_totals(forms: Variable, comparison: Variable, lifter: Lifter) -> Variable:
    """Return the rows' total log density at each value of a switchpoint, by cumulative sums.

    ``forms`` (2, row) has each row's term where the ``comparison`` is false, and where it is true.
    """
    outcomes = lifter(comparison).by_value
    # A comparison with one number is true for nested sets of rows, so they all lead this order.
    order, count = pt.argsort(-outcomes.sum(axis=0), kind="stable"), outcomes.sum(axis=1)
    if_true = _total_of_first(forms[1][order], count)
    return if_true + _total_of_first(forms[0][order[::-1]], order.shape[0] - count)


def _data_of(comparison: Variable, lifter: Lifter) -> Variable:
    return next(x for x in comparison.owner.inputs if x not in lifter.reading)


def _are_equal(a: Variable, b: Variable) -> Variable:
    n = pt.minimum(a.shape[0], b.shape[0])
    return pt.eq(a.shape[0], b.shape[0]) & pt.all(pt.eq(a[:n], b[:n]))


def _total_of_first(x: Variable, count: Variable) -> Variable:
    return pt.switch(count > 0, pt.cumsum(x)[pt.maximum(count - 1, 0)], 0)
