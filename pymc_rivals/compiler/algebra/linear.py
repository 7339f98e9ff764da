"""Multiply a residual out, into columns of data times functions of the parameters.

For instance, ``y - (a[group] + b * x) * z`` has the terms ``y``, ``z * -a[group]`` and
``(x * z) * -b``. Rows that pick the same parameters, here those of one group, make a *cell*.
"""

from __future__ import annotations

from collections.abc import Iterable
from functools import cache, reduce
from typing import NamedTuple

import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.tensor.elemwise import DimShuffle
from pytensor.tensor.math import Dot, Sum

from .rows import Rows, has_rows, scalar_op

_GROWTH = 8
"""The most terms that may be made on the way, for each op of the graph that is multiplied out."""


class Term(NamedTuple):
    """The product ``data * factor``, summed over any second axis. None stands for 1."""

    data: Variable | None
    factor: Variable | None
    """A function of the parameters that is the same for all rows of a cell."""


class Factors(NamedTuple):
    """The parts of a product. None stands for 1."""

    data: Variable | None
    per_cell: Variable | None
    mixed: Variable | None
    """The one factor that is neither data nor the same within a cell."""


class NotLinear(Exception):
    """The residual is not a sum of `Term`s, or has too many for them to save any work."""


class Expansion:
    """The expansion into `Term`s of the variables that ``root`` is computed from, each once."""

    def __init__(self, rows: Rows, root: Variable) -> None:
        self._rows, self._allowance = rows, _GROWTH * len(rows.reach(root).between)
        self.factors, self.terms = cache(self._factors), cache(self._terms)
        self._times = cache(_times)  # so that equal columns are one variable, and can be merged

    def _factors(self, v: Variable) -> Factors:
        reach = self._rows.reach(v)
        if reach.whole and not reach.numbers:  # its rows differ only in the parameters they pick
            return Factors(None, v, None)
        if v not in self._rows.moving:
            return Factors(v, None, None)
        if scalar_op(v) not in (ps.Mul, ps.TrueDiv):
            return Factors(None, None, v)
        parts = [self.factors(x) for x in v.owner.inputs]
        if scalar_op(v) is ps.TrueDiv:
            if parts[1].mixed is not None:
                raise NotLinear
            parts[1] = Factors(*(x if x is None else 1 / x.astype("float64") for x in parts[1]))
        mixed = [part.mixed for part in parts if part.mixed is not None]
        if len(mixed) > 1:
            raise NotLinear
        data = reduce(self._times, (part.data for part in parts))
        per_cell = reduce(self._times, (part.per_cell for part in parts))
        return Factors(data, per_cell, mixed[0] if mixed else None)

    def _terms(self, v: Variable | None) -> list[Term]:
        return [Term(None, pt.ones(1))] if v is None else _merged(self._multiplied_out(v))

    def _multiplied_out(self, v: Variable) -> list[Term]:
        data, per_cell, mixed = self.factors(v)
        if mixed is None:
            return [Term(data, per_cell)]
        if mixed is not v:
            self._allowance -= len(terms := self.terms(mixed))
            if self._allowance < 0:
                raise NotLinear
            return [Term(self._times(t.data, data), self._times(t.factor, per_cell)) for t in terms]
        if scalar_op(v) in (ps.Add, ps.Sub, ps.Neg):
            *first, last = map(self.terms, v.owner.inputs)
            last = last if scalar_op(v) is ps.Add else [*map(_negative, last)]
            return [term for some in (*first, last) for term in some]
        return [self._over_columns(v)]

    def _over_columns(self, v: Variable) -> Term:
        """Return the term of ``(X * b).sum(axis=1)`` or of ``X @ b``."""
        op, inputs = v.owner and v.owner.op, v.owner.inputs if v.owner else []
        if not (inputs and inputs[0].type.ndim == 2 and has_rows(matrix := inputs[0])):
            raise NotLinear
        if isinstance(op, Sum) and op.axis == (1,):
            data, per_cell, mixed = self.factors(matrix)
            has_columns = data is not None and not data.broadcastable[1]
            if has_columns and per_cell is not None and mixed is None:
                return Term(data, per_cell)
        is_product = matrix.owner and type(matrix.owner.op) is Dot
        if isinstance(op, DimShuffle) and op.new_order == (0,) and is_product:
            x, b = matrix.owner.inputs
            if x not in self._rows.moving:
                return Term(x, b.T[:1])
        raise NotLinear


def _merged(terms: Iterable[Term]) -> list[Term]:
    """Add up the terms that have the same data, and all those that are data alone."""
    offsets, factors = [], dict[Variable | None, list[Variable]]()
    for data, factor in terms:
        if factor is None:
            offsets.append(data)
        else:
            factors.setdefault(data, []).append(factor)
    merged = [Term(data, _total(some)) for data, some in factors.items()]
    return [*merged, Term(_total(offsets), None)] if offsets else merged


def _total(parts: list[Variable]) -> Variable:
    return parts[0] if len(parts) == 1 else pt.add(*(part.astype("float64") for part in parts))


def _times(a: Variable | None, b: Variable | None) -> Variable | None:
    """Multiply in double precision, as these two need not have met in the model."""
    if a is None or b is None:
        return b if a is None else a
    ndim = max(a.ndim, b.ndim)
    a, b = (x if x.ndim == ndim else pt.shape_padright(x) for x in (a, b))
    return a.astype("float64") * b.astype("float64")


def _negative(term: Term) -> Term:
    if term.factor is None:
        return Term(-pt.cast(term.data, "float64"), None)
    return Term(term.data, -term.factor.astype("float64"))
