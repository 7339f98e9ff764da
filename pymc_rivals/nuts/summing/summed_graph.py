"""The graph of a density with discrete variables summed out, shared by models of one structure."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from ...compiler.algebra.gradient import graph_of, on_doubles
from ...compiler.algebra.promotion import with_explicit_casts
from ...compiler.algebra.rewrite import stabilise
from ...compiler.algebra.terms import with_less_work
from ...compiler.fused import FusedFunction
from ...compiler.nuts_program import NutsProgram
from ...evaluate.interpret import Interpreted
from ...model.lock import LOCK
from .limits import tightest
from .summands import readers, summands_of
from .table import ValueTable

_graphs: WeakKeyDictionary[NutsProgram, SummingGraph] = WeakKeyDictionary()


class Support(NamedTuple):
    """The bounds of each element of a discrete variable. Where it has none they are infinite."""

    lowest: np.ndarray
    highest: np.ndarray


def summing_graph(program: NutsProgram) -> SummingGraph:
    """Return the `SummingGraph` of a compiled program, and build it on first use."""
    with LOCK:
        if program not in _graphs:
            _graphs[program] = SummingGraph(program)
        return _graphs[program]


def summed_function(program: NutsProgram, summed: tuple[int, ...]) -> FusedFunction:
    """Return the compiled sum over the ``summed`` variables, which is cached in the program."""
    with LOCK:
        if summed not in program.sums:
            program.sums[summed] = summing_graph(program).compiled(summed)
        return program.sums[summed]


class SummingGraph:
    """The graphs that sum a model's discrete variables out, with a `ValueTable` for each.

    A variable is known by its place among the free variables.
    """

    def __init__(self, program: NutsProgram) -> None:
        self._values, computed = on_doubles(program.graphs._replace(outputs=[]))
        self._data, self._kinds = program.inputs, program.kinds
        self._check_bounds = program.check_bounds
        stabilise(graph := graph_of(with_explicit_casts(computed)[0], bool(self._data)))
        self._summands = summands_of(graph.outputs[0], self._check_bounds)
        self.tables = {
            i: ValueTable(self._values[i], kind != "discrete", self._values, self._summands)
            for i, kind in enumerate(self._kinds)
            if kind != "continuous"
        }
        self._facts = {i: self._facts_of(table) for i, table in self.tables.items()}

    def examine(
        self, i: int, values: Sequence[np.ndarray], data: Sequence[np.ndarray]
    ) -> tuple[Support, bool]:
        """Return a variable's bounds in one model, and whether its elements are independent.

        Only the shapes of the ``values`` matter.
        """
        table, shape, size = self.tables[i], values[i].shape, values[i].size
        is_apart, *found = self._facts[i](*values, *data, np.arange(size).reshape(shape))
        is_lower = [limit.is_lower for limit in table.limits]
        ends = tightest(size, list(zip(is_lower, found[::2], found[1::2], strict=True)))
        return Support(*(x.reshape(shape) for x in ends)), bool(is_apart)

    def meet(self, i: int, j: int) -> bool:
        """Tell whether any summand reads both of two variables, so that only one can be summed."""
        first, second = ({one.whole for one in self.tables[n].summands} for n in (i, j))
        return not first.isdisjoint(second)

    def compiled(self, summed: Sequence[int]) -> FusedFunction:
        """Compile the gradient, the log density, and each table as conditional probabilities.

        The data are the program's, each table's inputs, and the number that stands for NaN in a
        table. That is -inf unless the model has a fallback to ask.
        """
        for_nan, tables = pt.dscalar(), [self.tables[i] for i in summed]
        logp, bare = self._rest(summed)
        slopes, weights = {bare: pt.ones_like(bare)}, []
        for table in tables:
            assert table.graph is not None
            cells = pt.switch(pt.isnan(table.graph), for_nan, table.graph)
            top = cells.max(axis=0)
            relative = pt.exp(cells - top)
            total = relative.sum(axis=0)
            logp += (top + pt.log(total)).sum()
            weights.append(relative * (1 / total))
            # The gradient of a log of a sum is the mean of the gradients of its terms' logs.
            slopes[table.graph] = table.graph.type.filter_variable(weights[-1])
        inputs = [*self._data, *(v for table in tables for v in table.inputs), for_nan]
        outputs = [*self._gradients(slopes), logp, *weights]
        return FusedFunction(self._values, inputs, outputs, self._check_bounds)

    def _rest(self, summed: Sequence[int]) -> tuple[Variable, Variable]:
        """Return the terms that read no summed variable, with and without their checks."""
        taken = {one.whole for i in summed for one in self.tables[i].summands}
        others = [one.whole for one in self._summands if one.whole not in taken]
        logp, bare = with_less_work(
            pt.add(*others, np.float64(0), np.float64(0)), self._values, self._check_bounds
        )
        for _, array, conditions in (one for one in self._summands if one.whole in taken):
            reading = readers([array, *conditions], [self._values[i] for i in summed])
            if array not in reading:
                logp, bare = logp + array.sum(), bare + array.sum()
            for condition in conditions:
                if condition not in reading:
                    logp = pt.switch(pt.all(condition) | pt.eq(array.size, 0), logp, -np.inf)
        return logp, bare

    def _gradients(self, slopes: dict[Variable, Variable]) -> list[Variable]:
        pairs = zip(self._values, self._kinds, strict=True)
        smooth = [v for v, kind in pairs if kind == "continuous"]
        found = smooth and pytensor.grad(
            None, smooth, known_grads=slopes, disconnected_inputs="ignore"
        )
        given = dict(zip(smooth, found, strict=True))
        return [given[v] if v in given else pt.zeros_like(v) for v in self._values]

    def _facts_of(self, table: ValueTable) -> Interpreted:
        is_apart = pt.all(pt.stack([np.array(table.graph is not None), *table.requirements]))
        limits = [v for limit in table.limits for v in (limit.bounds, limit.owners)]
        inputs = [*self._values, *self._data, table.numbers]
        return Interpreted(inputs, [is_apart, *limits], self._check_bounds)
