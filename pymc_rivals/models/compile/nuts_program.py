"""A structure's density and outputs as C functions, for our own NUTS."""

from __future__ import annotations

import logging
import re
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.replace import clone_replace
from pytensor.graph.traversal import toposort

from ...loops.expressions import Unsupported
from ...targets.protocol import Program
from ...words import gist
from ..compat import constant_as, upstream
from ..lock import LOCK
from ..read.graphs import Graphs
from ..read.identity import is_native
from .folding import may_fold
from .fused import FusedFunction
from .hoist import hoist
from .interpret import Interpreted
from .native import NativeFunction
from .promotion import with_explicit_casts
from .rewrite import stabilise
from .terms import with_less_work

logger = logging.getLogger("pymc_rivals")


def why_not_compiled(error: Exception) -> str:
    """What an error from `NutsProgram` means to the user."""
    cause = gist(error)
    if isinstance(error, ImportError):
        return f"Our NUTS cannot be compiled: {cause}. Upgrade pymc-rivals."
    if op := re.search(r"object mode to run (.*?)'s perform", cause):
        return f"Numba has no implementation of {op[1]}."
    return f"Their density cannot be compiled with a gradient ({type(error).__name__}: {cause})."


class NutsProgram(Program):
    """Two C functions: the gradient with the log density, and the outputs of a draw."""

    def __init__(
        self, graphs: Graphs, inputs: list[Variable], kinds: Sequence[str], check_bounds: bool
    ) -> None:
        super().__init__()
        self.graphs = graphs._replace(initial=[], categories=[])
        self.inputs, self.kinds, self.check_bounds = inputs, kinds, check_bounds
        values = [pt.tensor(dtype="float64", shape=v.type.shape) for v in graphs.values]
        computed = clone_replace(
            graphs.computed,
            {old: new.astype(old.dtype) for old, new in zip(graphs.values, values, strict=True)},
        )
        logp, *outputs = with_explicit_casts(computed)
        # Without shapes at hand, PyTensor 2 rewrites 0 / x for ever.
        graph = FunctionGraph(
            outputs=[logp], features=[] if inputs else [upstream("ShapeFeature")()], clone=False
        )
        stabilise(graph)
        (logp,) = graph.outputs
        both = with_less_work(logp, values, check_bounds)
        (logp, unchecked, *outputs), hoisted, expressions = hoist([*both, *outputs], values, inputs)
        smooth = [v for v, kind in zip(values, kinds, strict=True) if kind == "continuous"]
        try:
            slopes = pytensor.grad(unchecked, smooth, disconnected_inputs="ignore")
        except NotImplementedError as error:  # which does not say of what
            ops = {type(node.op) for node in toposort([logp])}
            names = sorted(op.__name__ for op in ops if not is_native(op))
            raise NotImplementedError(str(error) or f"no gradient in {', '.join(names)}") from error
        found = dict(zip(smooth, slopes, strict=True))
        gradients = [found[v] if v in found else pt.zeros_like(v) for v in values]
        self.setback: str | None = None
        """Why its loops are not vectorised."""
        self.density = self._compiled(values, hoisted, [*gradients, logp])
        self.expand = self._compiled(values, hoisted, outputs)
        self.precompute = Interpreted(inputs, expressions, check_bounds)

    def _compiled(self, *parts: Sequence[Variable]) -> FusedFunction | NativeFunction:
        values, data, outputs = parts
        try:
            return FusedFunction(values, data, outputs, self.check_bounds)
        except Exception as error:
            logger.debug("A graph is left to PyTensor and Numba.", exc_info=True)
            cause = str(error) if isinstance(error, Unsupported) else gist(error)
        function = NativeFunction(values, data, outputs, self.check_bounds)
        self.setback = f"Their loops could not be fused: {cause}."
        return function

    def __getstate__(self) -> dict[str, Any]:
        return {k: v for k, v in vars(self).items() if not isinstance(v, Interpreted)}

    def with_constants(self, data: Sequence[np.ndarray]) -> NutsProgram:
        """The program of one model alone, whose data PyTensor may fold into the graph."""
        graphs = self.graphs
        with LOCK:
            constants = {v: constant_as(v.type, x) for v, x in zip(self.inputs, data, strict=True)}
            logp, *outputs = clone_replace(graphs.computed, constants)
            graphs = graphs._replace(logp=[logp], outputs=outputs)
            return NutsProgram(graphs, [], self.kinds, self.check_bounds)

    def may_fold(self, data: Sequence[np.ndarray]) -> bool:
        """Whether `with_constants` may be finite where this program is not."""
        with LOCK:
            return bool(self._may_fold(*data)[0])

    def reproduce(self, values: Sequence[np.ndarray], data: Sequence[np.ndarray]) -> None:
        """Raise in Python whatever made the C code fail at this point."""
        with LOCK:
            self._interpreted(*values, *data)

    @cached_property
    def _may_fold(self) -> Interpreted:
        return may_fold(self.graphs.computed, self.graphs.values, self.inputs, self.check_bounds)

    @cached_property
    def _interpreted(self) -> Interpreted:
        graphs = self.graphs
        inputs = [*graphs.values, *self.inputs]
        return Interpreted(inputs, graphs.computed, self.check_bounds)
