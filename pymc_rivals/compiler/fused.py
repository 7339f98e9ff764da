"""Compile a graph into a C function of fused, vectorised loops."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.fg import FunctionGraph

from ..evaluate.interpret import Interpreted
from ..model.lock import LOCK
from .algebra.rewrite import rewritten
from .bound import BoundFunction, carriers_of
from .loops.arrays import mapped
from .loops.function import LoopFunction
from .lowering.graph import Lowering


class FusedFunction:
    """A C function of ``values`` and ``data`` that writes the flattened ``outputs`` in turn.

    It is pickled as its rewritten graph, so that every process runs the same operations.
    """

    def __init__(
        self,
        values: Sequence[Variable],
        data: Sequence[Variable],
        outputs: Sequence[Variable],
        check_bounds: bool,
    ) -> None:
        self.graph = rewritten([*values, *data], outputs, check_bounds)
        self.n_values, self.check_bounds = len(values), check_bounds
        self._compile()

    def __getstate__(self) -> tuple[Any, ...]:
        return self.graph.inputs, self.graph.outputs, self.n_values, self.check_bounds

    def __setstate__(self, state: tuple[Any, ...]) -> None:
        inputs, outputs, self.n_values, self.check_bounds = state
        with LOCK:
            self.graph = FunctionGraph(inputs, outputs, clone=False)
            self._compile()

    def bind(
        self, shapes: Sequence[tuple[int, ...]], data: Sequence[np.ndarray], size: int
    ) -> BoundFunction:
        """Bind one model's ``data``, the ``shapes`` of its values and its output's ``size``."""
        inputs = [*map(np.empty, shapes), *data]
        for v, x in zip(self.graph.inputs, inputs, strict=True):
            if not v.type.is_valid_value(x):
                raise TypeError(f"An array of shape {x.shape} does not fit {v.type}.")
        computed = iter(self._of_data(*data) if self._of_data else ())
        inputs += [
            np.asarray(v.data) if isinstance(v, Constant) else next(computed) for v in self._more
        ]
        return BoundFunction(self.loops.address, self.loops.table(inputs, size))

    def _compile(self) -> None:
        graph, self.carriers = self.graph, carriers_of(self.graph.outputs)
        lowering = Lowering(graph, self.n_values, self.check_bounds)
        outputs = [
            mapped(lambda e: e, "f" if carrier == "float64" else "i", lowering(v))
            for v, carrier in zip(graph.outputs, self.carriers, strict=True)
        ]
        conditions = [array.at(()).to("b") for array in lowering.required]
        self.loops = LoopFunction(lowering.lengths, lowering.x, outputs, conditions)
        self.called = lowering.called
        """The functions that Numba compiled for the ops that cannot be lowered to loops."""
        self.setbacks = lowering.setbacks
        self._more = lowering.inputs[len(graph.inputs) :]
        of_data = [pt.as_tensor(v) for v in self._more if not isinstance(v, Constant)]
        data = graph.inputs[self.n_values :]
        self._of_data = Interpreted(data, of_data, self.check_bounds) if of_data else None
