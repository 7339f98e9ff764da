"""Take a log density apart into sums over rows, and give each as few rows as will do."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from functools import reduce

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.replace import graph_replace
from pytensor.graph.traversal import ancestors
from pytensor.tensor.basic import MakeVector
from pytensor.tensor.math import All, Any, Sum

from .equal_rows import DistinctRows
from .hoist import dependence
from .rows import Reach, Rows, has_rows, together
from .squares import fewer_squares, scalar_op

_FEW_ROWS = 16


def with_less_work(
    logp: Variable, values: Sequence[Variable], check_bounds: bool
) -> tuple[Variable, Variable]:
    """The same density, and one that equals it where it is finite, to take the gradient of.

    A check of all the rows would make the gradient wait for a pass of its own.
    """
    checked, unchecked = [], []
    for part in _parts(logp):
        if not _is_total(part):
            bare, conditions = _without_checks(part, check_bounds)
            checked.append(_guarded(bare, conditions))
            unchecked.append(bare)
            continue
        bare, conditions = _without_checks(part.owner.inputs[0], check_bounds)
        conditions = [pt.all(c) for c in conditions]
        total = bare.sum()
        if bare.ndim == 1 and (bare.type.shape[0] or _FEW_ROWS) >= _FEW_ROWS:
            rows = Rows(dependence([bare, *conditions], values, [])[0])
            total, conditions = _Sum(bare, rows).with_fewer_rows(conditions)
        density = _guarded(total, conditions)
        if not all(bare.type.shape):
            density = pt.switch(bare.size > 0, density, 0)
        checked.append(density)
        unchecked.append(total)
    return pt.add(*checked, 0.0), pt.add(*unchecked, 0.0)


def _parts(v: Variable) -> Iterator[Variable]:
    """The scalars that ``v`` adds up."""
    inner = v.owner.inputs[0].owner if v.owner and isinstance(v.owner.op, Sum) else None
    node = inner if inner and isinstance(inner.op, MakeVector) else None
    if node or scalar_op(v) is ps.Add:
        for x in (node or v.owner).inputs:
            yield from _parts(x)
    elif scalar_op(v) in (ps.Sub, ps.Neg):
        *added, subtracted = v.owner.inputs
        for x in added:
            yield from _parts(x)
        for part in _parts(subtracted):
            yield (-part.owner.inputs[0]).sum() if _is_total(part) else -part
    else:
        yield v


def _is_total(v: Variable) -> bool:
    return bool(v.owner) and isinstance(v.owner.op, Sum) and v.ndim == 0 and v.dtype[0] == "f"


def _guarded(v: Variable, conditions: Sequence[Variable]) -> Variable:
    return pt.switch(reduce(pt.and_, conditions), v, -np.inf) if conditions else v


def _without_checks(v: Variable, check_bounds: bool) -> tuple[Variable, list[Variable]]:
    """``v`` where all the conditions hold. Where one does not, its sum is minus infinity."""
    if v.owner is None:
        return v, []
    inputs, op = v.owner.inputs, scalar_op(v)
    if getattr(v.owner.op, "can_be_replaced_by_ninf", False):
        bare, conditions = _without_checks(inputs[0], check_bounds)
        return bare, conditions + [pt.as_tensor(c).astype(bool) for c in inputs[1:] if check_bounds]
    if op is ps.Switch:
        choice, branches = inputs[0].astype(bool), inputs[1:]
        for taken, kept, other in zip((choice, ~choice), branches, branches[::-1], strict=True):
            is_nothing = isinstance(other, Constant) and np.all(other.data == -np.inf)
            if is_nothing and kept.type.broadcastable == v.type.broadcastable:
                bare, conditions = _without_checks(kept, check_bounds)
                return bare, [taken, *conditions]
        (a, if_a), (b, if_b) = (_without_checks(x, check_bounds) for x in branches)
        if choice.type.broadcastable == (True,) * v.ndim:
            choice, if_a, if_b = choice.squeeze(), [*map(pt.all, if_a)], [*map(pt.all, if_b)]
        conditions = [~choice | c for c in if_a] + [choice | c for c in if_b]
        return (pt.switch(inputs[0], a, b) if [a, b] != branches else v), conditions
    if op in (ps.Add, ps.Sub):
        added = inputs if op is ps.Add else inputs[:1]
        bare, each = zip(*(_without_checks(x, check_bounds) for x in added), strict=True)
        if list(bare) != added:
            return v.owner.op(*bare, *inputs[len(added) :]), [c for some in each for c in some]
    return v, []


class _Sum:
    """A vector as a sum of leaves, each with a coefficient that is the same for all rows."""

    def __init__(self, vector: Variable, rows: Rows) -> None:
        self.vector, self.rows = vector, rows
        self.leaves = list(dict.fromkeys(self._leaves(vector)))

    def with_fewer_rows(self, conditions: list[Variable]) -> tuple[Variable, list[Variable]]:
        rows, totals, fixed = self.rows, [], []
        groups: list[list[Variable]] = []
        for leaf in self.leaves:
            if not (has_rows(leaf) and leaf in rows.moving):
                fixed.append(leaf)
            elif rows.reach(leaf).whole and (short := fewer_squares(leaf, rows)) is not None:
                totals.append(self._only({leaf: short}).sum())
            else:
                groups = self._joined(groups, leaf)
        if not totals and not any(self._reach(group).whole for group in groups):
            return self.vector.sum(), conditions
        # A term that stays beside those that it cancels against costs less accuracy.
        for leaf in fixed:
            homes = [g for g in groups if self._sources([leaf]) <= self._sources(g)]
            if homes:
                min(homes, key=lambda group: len(self._sources(group))).append(leaf)
            else:
                total = leaf.sum() if has_rows(leaf) else leaf.sum() * self.vector.shape[0]
                totals.append(self._only({leaf: total[None]}).sum())
        for group in groups:
            total, conditions = self._counted_once(group, conditions)
            totals.append(total)
        return pt.add(*totals, 0.0), conditions

    def _counted_once(
        self, group: list[Variable], conditions: list[Variable]
    ) -> tuple[Variable, list[Variable]]:
        """A condition on what the group computes goes on the same rows, so as to share its pass."""
        rows, reach = self.rows, self._reach(group)
        vector = self._only({leaf: leaf for leaf in group})
        if not reach.whole:
            return vector.sum(), conditions
        checks = [
            v
            for v in ancestors(conditions)
            if v.owner and isinstance(v.owner.op, All | Any) and v.ndim == 0
            if rows.reach(v.owner.inputs[0]).whole
            if rows.reach(v.owner.inputs[0]).between & reach.between
        ]
        columns = self._reach([*group, *(v.owner.inputs[0] for v in checks)]).columns
        counts, *distinct = DistinctRows()(*columns)
        new = dict(zip(columns, distinct, strict=True))
        each = rows.replaced([*group, *(v.owner.inputs[0] for v in checks)], new)
        if checks:
            moved = {v: v.owner.op(x) for v, x in zip(checks, each[len(group) :], strict=True)}
            conditions = [
                moved[c] if c in moved else graph_replace(c, moved, strict=False)
                for c in conditions
            ]
        return (counts * self._only(dict(zip(group, each, strict=False)))).sum(), conditions

    def _reach(self, leaves: Sequence[Variable]) -> Reach:
        return together([self.rows.reach(leaf) for leaf in leaves])

    def _sources(self, leaves: Sequence[Variable]) -> set[Variable]:
        """The arrays of data that their rows come from."""
        found = ancestors(self._reach(leaves).columns)
        return {v for v in found if v.owner is None and has_rows(v)}

    def _joined(self, groups: list[list[Variable]], leaf: Variable) -> list[list[Variable]]:
        """Leaves that compute anything in common stay together."""
        own = self.rows.reach(leaf).between
        apart = [group for group in groups if own.isdisjoint(self._reach(group).between)]
        return [*apart, [x for group in groups if group not in apart for x in group] + [leaf]]

    def _terms(self, v: Variable) -> list[int]:
        """The inputs of which ``v`` is a linear function."""
        if v not in self.rows.moving or not has_rows(v) or (op := scalar_op(v)) is None:
            return []
        along = [n for n, x in enumerate(v.owner.inputs) if has_rows(x)]
        if op in (ps.Add, ps.Sub, ps.Neg):
            return list(range(len(v.owner.inputs)))
        if op is ps.Switch and 0 not in along:
            return [1, 2]
        return (
            along
            if (op is ps.Mul and len(along) == 1) or (op is ps.TrueDiv and along == [0])
            else []
        )

    def _leaves(self, v: Variable) -> Iterator[Variable]:
        if terms := self._terms(v):
            for n in terms:
                yield from self._leaves(v.owner.inputs[n])
        else:
            yield v

    def _only(self, leaves: Mapping[Variable, Variable], v: Variable | None = None) -> Variable:
        """The sum with these in place of some leaves, and without the others."""
        v = self.vector if v is None else v
        if not (terms := self._terms(v)):
            return leaves.get(v, _ZERO)
        inputs = [self._only(leaves, x) if n in terms else x for n, x in enumerate(v.owner.inputs)]
        return _ZERO if all(inputs[n] is _ZERO for n in terms) else v.owner.op(*inputs)


_ZERO = pt.constant(np.zeros(1))
