"""Evaluate a model's density without our compiler, as a reference to check the compiler by."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import toposort

from ..compiler.algebra.gradient import as_pymc_derives
from ..compiler.algebra.hoist import dependence
from ..model.graphs import Graphs
from ..model.lock import LOCK
from .evaluation import Batch
from .interpret import Interpreted
from .plan import Plan


class Reference:
    """Three ways to evaluate ``graphs``, whose data are ``inputs``.

    Each is set up on first use.
    """

    def __init__(
        self, graphs: Graphs, inputs: list[Variable], kinds: Sequence[str], check_bounds: bool
    ) -> None:
        self._graphs, self._inputs = graphs, inputs
        self._kinds, self._check_bounds = kinds, check_bounds

    def as_written(
        self, values: Sequence[np.ndarray], data: Sequence[np.ndarray]
    ) -> list[np.ndarray]:
        """Return the log density and the outputs, op by op in NumPy and with no rewrite at all.

        The values and the results have one more axis, their last, for any number of points. This is
        quick enough for every target, but may overflow or round where ``pm.sample`` would not.
        """
        n, (plan, fixed) = values[0].shape[-1], self._plan
        with np.errstate(all="ignore"):
            found = plan(Batch(n), *values, *(x[..., None] for x in data), *fixed)
        return [x if x.shape[-1] == n else x.repeat(n, axis=-1) for x in found]

    def as_pymc(
        self, values: Sequence[np.ndarray], data: Sequence[np.ndarray], with_gradient: bool
    ) -> list[np.ndarray]:
        """Return the log density and outputs at one point, after all of PyTensor's rewrites.

        These are the numbers that ``pm.sample`` would have. The flat gradient comes last, if it is
        asked for. Setting it up takes about as long as a compilation.
        """
        with LOCK:
            if not with_gradient:
                return self._density.as_compiled(*values, *data)
            found = self._with_gradient.as_compiled(*(x.astype(float) for x in values), *data)
        n = len(values)
        return [*found[n:], np.concatenate([x.ravel() for x in found[:n]])]

    def stabilised(
        self, values: Sequence[np.ndarray], data: Sequence[np.ndarray]
    ) -> list[np.ndarray]:
        """Return the log density and outputs at one point, without the rewrites for speed."""
        return self._density.stabilised(*values, *data)

    def can_start(self, values: Sequence[np.ndarray], data: Sequence[np.ndarray]) -> bool:
        """Tell whether PyMC finds the density and its gradient finite at this point."""
        try:
            logp, *_, gradient = self.as_pymc(values, data, with_gradient=True)
        except Exception:
            return False
        return bool(np.isfinite(logp) and np.isfinite(gradient).all())

    @cached_property
    def _plan(self) -> tuple[Plan, list[Any]]:
        """The `Plan` of the graphs, and the values of its last inputs, which no model changes.

        Those constants are about half of a small graph, so computing them once halves the cost of a
        check.
        """
        inputs, outputs = [*self._graphs.values, *self._inputs], self._graphs.computed
        with LOCK, np.errstate(all="ignore"):
            varying = dependence(outputs, inputs, [])[0]
            read = (
                v for node in toposort(outputs) if node.outputs[0] in varying for v in node.inputs
            )
            fixed = [v for v in dict.fromkeys(read) if v.owner and v not in varying]
            return Plan([*inputs, *fixed], outputs), Plan([], fixed)(Batch(1))

    @cached_property
    def _density(self) -> Interpreted:
        graphs = self._graphs
        return Interpreted([*graphs.values, *self._inputs], graphs.computed, self._check_bounds)

    @cached_property
    def _with_gradient(self) -> Interpreted:
        values, density, outputs = as_pymc_derives(self._graphs, self._kinds, bool(self._inputs))
        return Interpreted([*values, *self._inputs], [*density, *outputs], self._check_bounds)
