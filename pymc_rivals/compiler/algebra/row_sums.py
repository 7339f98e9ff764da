"""Give a sum over the rows of the data as few rows as will do.

A sum of squares of linear residuals needs only a triangular factor of the data. A logarithm needs
only the distinct rows of the columns that it reads. So those are summed by themselves. All other
terms stay together row by row, as they may cancel: ``y - start[k]`` is small where both are large.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cache

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.graph.replace import graph_replace
from pytensor.graph.traversal import ancestors, walk
from pytensor.tensor.math import All, Any

from .equal_rows import DistinctRows
from .rows import RowInputs, Rows, has_rows, scalar_op, together
from .squares import fewer_squares
from .vector_squares import fewer_vector_squares

Group = list[Variable]
"""Terms of a `RowSum` that are added within each row first, and only then over the rows."""
_LOGARITHMS = (ps.Log, ps.Log1p, ps.math.GammaLn)
_ZERO = pt.constant(np.zeros(1))


class RowSum:
    """A vector with an element for each row of data, as a linear combination of *leaves*.

    A leaf is a part that is not itself a sum. Its coefficient is the same for all rows.
    """

    def __init__(self, vector: Variable, rows: Rows) -> None:
        self.vector, self.rows = vector, rows
        found = walk([vector], lambda v: [v.owner.inputs[n] for n in self._terms(v)])
        self.leaves = [v for v in found if not self._terms(v)]

    def with_fewer_rows(self, conditions: list[Variable]) -> tuple[Variable, list[Variable]]:
        """Return the sum of the vector, and the ``conditions`` on the rows that are left."""
        totals, logarithms, others = [], [], []
        for leaf in self.leaves:
            if (short := self._shortened(leaf)) is not None:
                totals.append(self._only({leaf: short}).sum())
            elif scalar_op(leaf) in _LOGARITHMS:
                logarithms.append([leaf])
            else:
                others.append(leaf)
        parts = [*logarithms, others] if others else logarithms
        groups: list[Group] = []
        for part in filter(self._varies, parts):
            groups = self._joined(groups, part)
        if not totals and not any(self._reach(group).whole for group in groups):
            return self.vector.sum(), conditions
        # A term that stays beside those that it cancels against costs less accuracy.
        for part in [part for part in parts if not self._varies(part)]:
            if hosts := [g for g in groups if self._sources(part) <= self._sources(g)]:
                min(hosts, key=lambda group: len(self._sources(group))).extend(part)
            else:
                totals.append(self._total_of_simple(part))
        for group in groups:
            total, conditions = self._counted_once(group, conditions)
            totals.append(total)
        return pt.add(*totals, 0.0), conditions

    def _shortened(self, leaf: Variable) -> Variable | None:
        """Return a shorter vector that has the same sum as the leaf, if the leaf is a square."""
        if not (self._varies([leaf]) and self.rows.reach(leaf).whole):
            return None
        short = fewer_squares(leaf, self.rows)
        return fewer_vector_squares(leaf, self.rows) if short is None else short

    def _varies(self, leaves: Group) -> bool:
        """Tell whether any of the leaves both differs between rows and reads the parameters."""
        return any(has_rows(leaf) and leaf in self.rows.moving for leaf in leaves)

    def _total_of_simple(self, leaves: Group) -> Variable:
        """Sum leaves that are each data alone, or the same for all rows."""
        first, *more = leaves
        if has_rows(first) and not more:  # data, which can then be summed before sampling
            return self._only({first: first.sum()[None]}).sum()
        vector = self._only({leaf: leaf for leaf in leaves})
        return vector.sum() if has_rows(vector) else vector.sum() * self.vector.shape[0]

    def _counted_once(
        self, group: Group, conditions: list[Variable]
    ) -> tuple[Variable, list[Variable]]:
        """Sum a group over its distinct rows, and move the conditions on it to those rows too."""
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

    def _reach(self, leaves: Sequence[Variable]) -> RowInputs:
        return together([self.rows.reach(leaf) for leaf in leaves])

    def _sources(self, leaves: Sequence[Variable]) -> set[Variable]:
        """Return the arrays of data that the leaves' rows come from."""
        found = ancestors(self._reach(leaves).columns)
        return {v for v in found if v.owner is None and has_rows(v)}

    def _joined(self, groups: list[Group], new: Group) -> list[Group]:
        """Add a ``new`` group, merged with each that computes anything in common with it."""
        own = self._reach(new).between
        apart = [group for group in groups if own.isdisjoint(self._reach(group).between)]
        return [*apart, [x for group in groups if group not in apart for x in group] + new]

    def _terms(self, v: Variable) -> list[int]:
        """Return the positions of the inputs of which ``v`` is a linear function."""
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

    def _only(self, leaves: Mapping[Variable, Variable]) -> Variable:
        """Rebuild the vector with these replacements for some leaves, and zero for the others."""

        @cache
        def part(v: Variable) -> Variable:
            if not (terms := self._terms(v)):
                return leaves.get(v, _ZERO)
            inputs = [part(x) if n in terms else x for n, x in enumerate(v.owner.inputs)]
            return _ZERO if all(inputs[n] is _ZERO for n in terms) else v.owner.op(*inputs)

        return part(self.vector)
