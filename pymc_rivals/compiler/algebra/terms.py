"""Take a log density apart into sums over rows, and the conditions under which it is finite."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import cache, reduce

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.graph.basic import Constant, Variable
from pytensor.tensor.basic import MakeVector
from pytensor.tensor.math import Sum

from ...model.pymc_compat import is_parameter_check
from .hoist import dependence
from .row_sums import RowSum
from .rows import Rows, scalar_op

_FEW_ROWS = 16


def with_less_work(
    logp: Variable, values: Sequence[Variable], check_bounds: bool
) -> tuple[Variable, Variable]:
    """Rewrite ``logp`` so that its sums run over fewer rows.

    Return it with and without its parameter checks. The gradient is taken of the second, since a
    check of all the rows would cost it a further pass over them.
    """
    checked, unchecked = [], []
    for part in parts_of(logp, set()):
        if not is_total(part):
            bare, conditions = without_checks(part, check_bounds)
            checked.append(_guarded(bare, conditions))
            unchecked.append(bare)
            continue
        bare, conditions = without_checks(part.owner.inputs[0], check_bounds)
        conditions = [pt.all(c) for c in conditions]
        total = bare.sum()
        if bare.ndim == 1 and (bare.type.shape[0] or _FEW_ROWS) >= _FEW_ROWS:
            rows = Rows(dependence([bare, *conditions], values, [])[0])
            total, conditions = RowSum(bare, rows).with_fewer_rows(conditions)
        density = _guarded(total, conditions)
        if not all(bare.type.shape):
            density = pt.switch(bare.size > 0, density, 0)
        checked.append(density)
        unchecked.append(total)
    return pt.add(*checked, 0.0), pt.add(*unchecked, 0.0)


def parts_of(v: Variable, opened: set[Variable]) -> Iterator[Variable]:
    """Yield the scalar terms of the sum ``v``, through any nested sums.

    ``opened`` collects the sums that have been taken apart. One that is met again is yielded whole.
    """
    inner = v.owner.inputs[0].owner if v.owner and isinstance(v.owner.op, Sum) else None
    node = inner if inner and isinstance(inner.op, MakeVector) and inner.inputs else None
    if v in opened or not (node or scalar_op(v) in (ps.Add, ps.Sub, ps.Neg)):
        yield v
        return
    opened.add(v)
    *added, last = (node or v.owner).inputs
    for x in added:
        yield from parts_of(x, opened)
    for part in parts_of(last, opened):
        if node or scalar_op(v) is ps.Add:
            yield part
        else:
            yield (-part.owner.inputs[0]).sum() if is_total(part) else -part


def is_total(v: Variable) -> bool:
    return bool(v.owner) and isinstance(v.owner.op, Sum) and v.ndim == 0 and v.dtype[0] == "f"


def _guarded(v: Variable, conditions: Sequence[Variable]) -> Variable:
    return pt.switch(reduce(pt.and_, conditions), v, -np.inf) if conditions else v


def without_checks(root: Variable, check_bounds: bool) -> tuple[Variable, list[Variable]]:
    """Strip the checks from ``root``. Return it, and the conditions without which it is -inf."""

    @cache
    def strip(v: Variable) -> tuple[Variable, list[Variable]]:
        if v.owner is None:
            return v, []
        inputs, op = v.owner.inputs, scalar_op(v)
        if is_parameter_check(v.owner.op):
            bare, conditions = strip(inputs[0])
            own = [pt.as_tensor(c).astype(bool) for c in inputs[1:] if check_bounds]
            return bare, conditions + own
        if op is ps.Switch:
            return strip_switch(v)
        if op in (ps.Add, ps.Sub):
            added = inputs if op is ps.Add else inputs[:1]
            bare, each = zip(*map(strip, added), strict=True)
            if list(bare) != added:
                conditions = list(dict.fromkeys(c for some in each for c in some))
                return v.owner.op(*bare, *inputs[len(added) :]), conditions
        return v, []

    def strip_switch(v: Variable) -> tuple[Variable, list[Variable]]:
        given, *branches = v.owner.inputs
        choice = given.astype(bool)
        for taken, kept, other in zip((choice, ~choice), branches, branches[::-1], strict=True):
            is_nothing = isinstance(other, Constant) and np.all(other.data == -np.inf)
            if is_nothing and kept.type.broadcastable == v.type.broadcastable:
                bare, conditions = strip(kept)
                return bare, [taken, *conditions]
        (a, if_a), (b, if_b) = map(strip, branches)
        if choice.type.broadcastable == (True,) * v.ndim:
            choice, if_a, if_b = choice.squeeze(), [*map(pt.all, if_a)], [*map(pt.all, if_b)]
        conditions = [~choice | c for c in if_a] + [choice | c for c in if_b]
        return (pt.switch(given, a, b) if [a, b] != branches else v), conditions

    return strip(root)
