"""One model's density on code that it shares with others, and a fallback compiled for it alone.

Shared code can be NaN where a compilation with the model's data as constants is finite (see
`folding`). That fallback is compiled when a chain first gets to such a point, and the chain's work
is then done again. So the draws do not depend on when, or on which worker, it happens.

Grouping the models beforehand by which of their data are all zeros would be simpler, but would cost
a compilation for each pattern of zeros, although few models ever need the fallback: 100 regressions
with 24 patterns take five times as long that way.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..evaluate.interpret import tolerating_bad_matrices
from ..model.lock import LOCK
from ..samplers.protocol import Remark
from .bound import BoundFunction
from .calling import NULL, NativeCall, evaluate, evaluate_rows
from .folding import COMPILED_ALONE, with_constants
from .nuts_program import NutsProgram


class Again(Exception):
    """A signal that a model's fallback has just been compiled, so its chains must be run again."""


class ModelDensity:
    """A ``program`` bound to one model's ``data``, and to the ``shapes`` of its values.

    Positions have shape (..., size). The density writes the gradient and then the log density,
    (..., size + 1). The outputs of a draw are flattened one after another, (..., width).
    """

    def __init__(
        self, program: NutsProgram, data: Sequence[np.ndarray], shapes: Sequence[tuple[int, ...]]
    ) -> None:
        self.program, self.data, self.shapes = program, data, shapes
        self.size = sum(map(math.prod, shapes))
        self.hoisted = [np.array(x, order="C") for x in program.precompute(*data)]
        self._own: NutsProgram | None = None
        self._can_fold: bool | None = None
        self._bound: dict[Any, BoundFunction] = {}

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_own": None, "_bound": {}}  # addresses mean nothing elsewhere

    @property
    def work(self) -> float:
        """A guess at the nanoseconds that a gradient takes."""
        return self._bind(self.program.density, self.hoisted, self.size + 1).work

    @property
    def remark(self) -> Remark | None:
        return None if self._own is None else COMPILED_ALONE

    def logp(self) -> NativeCall:
        """Return the shared code that computes the gradient and log density, for this thread."""
        return self._bind(self.program.density, self.hoisted, self.size + 1).native()

    def outputs(self, width: int) -> NativeCall:
        """Return the shared code that computes a draw's recorded variables, for this thread."""
        return self._bind(self.program.expand, self.hoisted, width).native()

    def fallback(self) -> NativeCall:
        """Return the fallback's gradient and log density, or `NULL` if it is not compiled."""
        return NULL if self._own is None else self._own_logp()

    def compile_fallback(self) -> bool:
        """Compile the fallback if the data could need it. Return whether there is one."""
        if self.may_fold():
            self.own_program()
        return self._own is not None

    def gradient_and_logp(self, position: np.ndarray) -> np.ndarray:
        """Return the gradient followed by the log density, or all NaN if the code raised."""
        out = np.empty(self.size + 1)
        sound = evaluate(self.logp(), position, out)
        if not (sound and math.isfinite(out[-1])) and self._own is not None:
            sound = evaluate(self._own_logp(), position, out)
        return out if sound else np.full_like(out, np.nan)

    def evaluate_few(self, positions: np.ndarray, out: np.ndarray, outputs: np.ndarray) -> bool:
        """Write the gradients and log densities into ``out``, and the draws' ``outputs``.

        As in a chain, the fallback is used where it may help. Return False if the code raised.
        """
        sound = _each(self.logp(), positions, out) and bool(np.isfinite(out).all())
        if not sound and self.may_fold():
            sound = _each(self._own_logp(), positions, out)
        return sound and _each(self.outputs(outputs.shape[1]), positions, outputs)

    def mend(self, positions: np.ndarray, outputs: np.ndarray, sizes: Sequence[int]) -> None:
        """Recompute on the fallback, in place, the rows of ``outputs`` that are not all finite."""
        if np.isfinite(outputs).all():
            return
        floats = np.repeat([dtype == "float64" for dtype in self.program.expand.carriers], sizes)
        rows = ~np.isfinite(outputs[..., floats]).all(axis=-1)
        if rows.any() and self.may_fold():
            again, own = outputs[rows], self._bind(self.own_program().expand, [], sum(sizes))
            evaluate_rows(own.native(), positions[rows], again)
            outputs[rows] = again

    def explain(self, position: np.ndarray) -> None:
        """Raise in Python the error that the compiled code met at this position.

        A matrix that cannot be factorised is no error: it only means that the density is zero
        there.
        """
        with tolerating_bad_matrices():
            self.reproduce(position)

    def reproduce(self, position: np.ndarray) -> None:
        """Compute the density and the outputs in Python, which raises as the compiled code did."""
        pairs = zip(split(position, self.shapes), self.program.graphs.values, strict=True)
        self.program.reproduce([x.astype(v.dtype) for x, v in pairs], self.data)

    def _bind(self, function: Any, data: Sequence[np.ndarray], size: int) -> BoundFunction:
        # If two threads bind at once, keep the first, since compiled code may hold its address.
        if function not in self._bound:
            self._bound.setdefault(function, function.bind(self.shapes, data, size))
        return self._bound[function]

    def _own_logp(self) -> NativeCall:
        return self._bind(self.own_program().density, [], self.size + 1).native()

    def own_program(self) -> NutsProgram:
        """Return the program of the fallback, and compile it if need be."""
        shared = self.program
        with LOCK:
            if self._own is None:
                graphs = with_constants(shared.graphs, shared.inputs, self.data)
                self._own = NutsProgram(graphs, [], shared.kinds, shared.check_bounds, shared.plain)
        return self._own

    def may_fold(self) -> bool:
        """Tell whether the fallback might be finite where the shared code is not."""
        if self._can_fold is None:
            self._can_fold = self.program.may_fold(self.data)
        return self._can_fold


def split(position: np.ndarray, shapes: Sequence[tuple[int, ...]]) -> list[np.ndarray]:
    """Split a position (size, ...) into values of shape (*shape, ...)."""
    values, at = [], 0
    for shape in shapes:
        size = math.prod(shape)
        values.append(position[at : at + size].reshape(shape + position.shape[1:]))
        at += size
    return values


def _each(function: NativeCall, positions: np.ndarray, out: np.ndarray) -> bool:
    """Evaluate a few rows, and keep the GIL: waiting to get it back would take longer."""
    return all(evaluate(function, x, row) for x, row in zip(positions, out, strict=True))
