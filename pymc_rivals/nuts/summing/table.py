"""The table of one discrete variable: the log density of each element at each of its values."""

from __future__ import annotations

import logging
from collections.abc import Sequence
from functools import reduce

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.traversal import ancestors

from ...compiler.algebra.hoist import dependence
from .lifting import Entangled, Lifted, Lifter, as_table
from .limits import limits_in
from .summands import Summand, readers
from .thresholds import both_forms, comparisons_in, running_totals

logger = logging.getLogger("pymc_rivals")
_MOST_UNROLLED = 4


class ValueTable:
    """The graph of the table of a ``variable``, which is one of the ``values`` of a density.

    Each element runs over a *window* of consecutive values, which is data. If ``is_alike``, all
    windows have the same start, so that ``log(sigma[z])``, say, is taken once for each value.
    """

    def __init__(
        self,
        variable: Variable,
        is_alike: bool,
        values: list[Variable],
        summands: Sequence[Summand],
    ) -> None:
        everything = [v for one in summands for v in (one.whole, one.array, *one.conditions)]
        self._reading, moving = readers(everything, [variable]), readers(everything, values)
        self._variable, self._values = variable, values
        self.is_alike = is_alike or not variable.ndim
        self.summands = [one for one in summands if one.whole in self._reading]
        conditions = [c for one in self.summands for c in one.conditions if c in self._reading]

        self.numbers = pt.tensor(dtype="int64", shape=variable.type.shape)
        """An input: the number of each element."""
        self._lowest, self._count = self.numbers.type(), self.numbers.type()
        # As a second axis, the values are taken to be fewer than the elements.
        self._steps = pt.tensor(dtype="int64", shape=(1, None))
        self._first = pt.lscalar()
        self.inputs = [self.numbers, self._lowest, self._count, self._steps, self._first]

        unused = Lifted(pt.shape_padleft(variable), self.numbers)
        follower = Lifter({variable: unused}, self._reading, moving)
        # A shape can depend on a free variable too, though not a number of categories.
        unknown = moving if is_alike else dependence(everything, values, [])[0]
        self.limits = list(limits_in(conditions, variable, follower, unknown))
        self._fixed = self._fixed_values() if self.is_alike else None
        by_value, self._is_in_window = self._windows(variable.ndim)
        self._lifter = Lifter({variable: Lifted(by_value, self.numbers)}, self._reading, moving)
        self.requirements = self._lifter.requirements
        self.has_threshold = False
        """True if the variable is a switchpoint, whose table takes running sums (`thresholds`)."""
        self.graph: Variable | None = None
        """The table as (value, element), or None if the elements may depend on each other."""
        try:
            self.graph = self._built(conditions)
        except Entangled as error:
            logger.debug("A discrete variable cannot be summed out, because of %s.", error)

    def data(self, lowest: np.ndarray, count: np.ndarray) -> list[np.ndarray]:
        """Return the graph's `inputs` for a sum over ``count`` values from each ``lowest``."""
        numbers = np.arange(lowest.size).reshape(lowest.shape)
        return [numbers, lowest, count, np.arange(count.max())[None], np.array(lowest.min())]

    def rows(self, lowest: np.ndarray, count: np.ndarray) -> tuple[np.ndarray, int]:
        """Return the table's row of each element's ``lowest`` value, and the number of rows."""
        if self._fixed is not None:
            return lowest - self._fixed[0], self._fixed.size
        return np.zeros_like(lowest), count.max()

    def _fixed_values(self) -> np.ndarray | None:
        """Return the values, if they are few and the same for all models. Loops then unroll."""
        ends = {}
        for is_lower, bounds, owners in self.limits:
            is_constant = all(v.owner or isinstance(v, Constant) for v in ancestors([bounds]))
            if is_constant and owners is self.numbers and all(bounds.type.broadcastable):
                ends[is_lower] = bounds.eval(mode="FAST_COMPILE").item()
        if len(ends) < 2 or not 0 <= ends[False] - ends[True] < _MOST_UNROLLED:
            return None
        return np.arange(int(ends[True]), int(ends[False]) + 1)

    def _windows(self, ndim: int) -> tuple[Variable, Variable]:
        """Return the values (value, *shape), and which of them are in each element's window."""
        order = 0, *"x" * ndim
        if self._fixed is not None:
            values = pt.constant(self._fixed.astype(float)).dimshuffle(order)
            return values, (values >= self._lowest) & (values < self._lowest + self._count)
        steps = self._steps[0].dimshuffle(order)
        # A shorter window repeats its last value, as a later one might be a bad index.
        values = (
            self._first + steps
            if self.is_alike
            else self._lowest + pt.minimum(steps, self._count - 1)
        )
        return values.astype("float64"), steps < self._count

    def _built(self, conditions: Sequence[Variable]) -> Variable:
        arrays = [one.array for one in self.summands if one.array in self._reading]
        vetoes = [pt.switch(c, np.float64(0), -np.inf) for c in dict.fromkeys(conditions)]
        self._reading.update(vetoes)
        vetoed = as_table(pt.switch(self._is_in_window, np.float64(0), -np.inf))
        lifter, table = self._lifter, pt.zeros_like(vetoed)
        others = [v for v in self._values if v is not self._variable]
        varying = readers([*arrays, *vetoes], others)
        by_threshold: dict[Variable, list[Variable]] = {}
        for array in (*arrays, *vetoes):
            # What reads no other free variable is computed once for each model, however it is done.
            may_run = array in varying and not self.numbers.ndim
            if may_run and (found := comparisons_in(array, lifter, self._values)):
                by_threshold.setdefault(found[0], []).append(both_forms(array, found, lifter))
            elif array in vetoes:
                vetoed = lifter.added(vetoed, array)
            else:
                table = lifter.added(table, array)
        for comparison, forms in by_threshold.items():
            table += running_totals(reduce(pt.add, forms), comparison, lifter)[:, None]
        self.has_threshold = bool(by_threshold)
        return pt.switch(vetoed < 0, -np.inf, table)
