"""A structure's density and outputs as C functions, for our own NUTS."""

from __future__ import annotations

import logging
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from pytensor.graph.basic import Variable

from ..evaluate.interpret import Interpreted
from ..model.graphs import Graphs
from ..model.lock import LOCK
from ..model.pymc_compat import op_without_numba
from ..samplers.protocol import Program
from ..util.words import gist
from .algebra.gradient import as_pymc_derives, gradients, graph_of, on_doubles
from .algebra.hoist import hoist
from .algebra.promotion import with_explicit_casts
from .algebra.rewrite import stabilise
from .algebra.roots import take_out_roots
from .algebra.terms import with_less_work
from .folding import FoldingTest
from .fused import FusedFunction
from .loops.expressions import Unsupported
from .native import NativeFunction

logger = logging.getLogger("pymc_rivals")


def why_not_compiled(error: Exception) -> str:
    """Explain an error from `NutsProgram` in a sentence for the user."""
    cause = gist(error)
    if isinstance(error, ImportError):
        return f"Our NUTS cannot be compiled: {cause}. Upgrade pymc-rivals."
    if op := op_without_numba(cause):
        return f"Numba has no implementation of {op}."
    return f"Their density cannot be compiled with a gradient ({type(error).__name__}: {cause})."


class NutsProgram(Program):
    """Two C functions: the gradient with the log density, and the outputs of a draw.

    A ``plain`` program has none of our rewrites and loops. PyTensor and Numba alone compile it.
    """

    stand_in: Variable | None = None
    """A log density to read conditional coordinates from, if the model's own does not serve."""

    def __init__(
        self,
        graphs: Graphs,
        inputs: list[Variable],
        kinds: Sequence[str],
        check_bounds: bool,
        plain: bool,
    ) -> None:
        super().__init__()
        self.graphs = graphs._replace(initial=[], categories=[])
        self.inputs, self.kinds, self.check_bounds, self.plain = inputs, kinds, check_bounds, plain
        if plain:
            values, density, outputs = as_pymc_derives(graphs, kinds, bool(inputs))
            hoisted = expressions = inputs
        else:
            values, computed = on_doubles(graphs)
            logp, *outputs = with_explicit_casts(computed)
            stabilise(graph := graph_of(logp, bool(inputs)))
            take_out_roots(graph)
            both = with_less_work(graph.outputs[0], values, check_bounds)
            (logp, bare, *outputs), hoisted, expressions = hoist([*both, *outputs], values, inputs)
            density = [*gradients(bare, values, kinds), logp]
        self.density, of_density = self._compiled(values, hoisted, density)
        self.expand, of_outputs = self._compiled(values, hoisted, outputs)
        self.setback = of_density
        """The reason why its loops are not all fused, if they are not."""
        if not of_density and of_outputs and isinstance(self.expand, NativeFunction):
            self.setback = f"{of_outputs} That slows only their deterministics, not the gradient."
        self._of_data = expressions
        self.sums: dict[tuple[int, ...], FusedFunction] = {}
        """The densities so far with the free variables at those places summed out."""

    def _compiled(
        self, *parts: Sequence[Variable]
    ) -> tuple[FusedFunction | NativeFunction, str | None]:
        """Return a function, and the reason why its loops are not all fused, if they are not."""
        values, data, outputs = parts
        if self.plain:
            return NativeFunction(values, data, outputs, self.check_bounds), None
        try:
            fused = FusedFunction(values, data, outputs, self.check_bounds)
            return fused, next(iter(fused.setbacks), None)
        except Exception as error:
            logger.debug("A graph is left to PyTensor and Numba.", exc_info=True)
            cause = str(error) if isinstance(error, Unsupported) else gist(error)
        setback = f"Their loops could not be fused: {cause}."
        return NativeFunction(values, data, outputs, self.check_bounds), setback

    def __getstate__(self) -> dict[str, Any]:
        return {k: v for k, v in vars(self).items() if not isinstance(v, Interpreted | FoldingTest)}

    @cached_property
    def precompute(self) -> Interpreted:
        """The parts of the graphs that depend on a model's data alone, as a function of them."""
        with LOCK:
            return Interpreted(self.inputs, self._of_data, self.check_bounds)

    @cached_property
    def may_fold(self) -> FoldingTest:
        return FoldingTest(self.graphs.computed, self.graphs.values, self.inputs, self.check_bounds)

    def reproduce(self, values: Sequence[np.ndarray], data: Sequence[np.ndarray]) -> None:
        """Raise in Python whatever made the C code fail at this point."""
        with LOCK:
            self._interpreted(*values, *data)

    @cached_property
    def _interpreted(self) -> Interpreted:
        graphs = self.graphs
        inputs = [*graphs.values, *self.inputs]
        return Interpreted(inputs, graphs.computed, self.check_bounds)
