"""One model's density with some discrete variables summed out, each over its windows of values."""

from __future__ import annotations

import math
from collections.abc import Mapping
from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np

from ...compiler.bound import BoundFunction
from ...compiler.calling import NULL, evaluate
from ...compiler.model_density import ModelDensity
from ...model.lock import LOCK
from ..moves.summed import ELEMENT, SummedCalls
from .summed_graph import Support, summed_function, summing_graph
from .table import ValueTable


class Windows(NamedTuple):
    """The values that each element of a variable is summed over. All have the variable's shape."""

    lowest: np.ndarray
    length: np.ndarray
    support: Support


class SummedDensity:
    """A model's ``joint`` density with some discrete variables summed out.

    ``windows`` has the values to sum over, by each variable's place among the free variables.
    """

    def __init__(self, joint: ModelDensity, windows: Mapping[int, Windows]) -> None:
        self.joint, self.windows = joint, dict(sorted(windows.items()))
        self._data, self.elements, self.width = self._laid_out(summing_graph(joint.program).tables)
        self._may_fold = joint.may_fold()
        self._bound: dict[bool, BoundFunction] = {}

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_bound": {}}  # addresses mean nothing elsewhere

    @property
    def work(self) -> float:
        """A guess at the nanoseconds that a gradient takes."""
        return self._function(is_own=False).work

    def calls(self) -> SummedCalls:
        """Return the code that one thread's chains call."""
        joint, fallback = self.joint, self.joint.fallback()
        own = NULL if fallback is NULL else self._function(is_own=True).native()
        shared = self._function(is_own=False).native()
        functions = shared, own, joint.logp(), fallback
        return SummedCalls(self.elements, joint.size, self.width, functions)

    def evaluate(self, position: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the gradient with the log density, and each summed element's probabilities.

        The probabilities are (element, value), with the values counted from the window's start.
        Where the density is not finite they are NaN.
        """
        out, size = np.empty(self.width), self.joint.size
        for is_own in (False, True) if self._may_fold else (False,):
            is_sound = evaluate(self._function(is_own).native(), position, out)
            if is_sound and np.isfinite(out).all():
                break
            out[:] = np.nan
        own, steps = self.elements[:, None], np.arange(self.elements["count"].max())
        places = own["first"] + own["stride"] * np.minimum(steps, own["count"] - 1)
        return out[: size + 1], out[places] * (steps < own["count"])

    def _function(self, is_own: bool) -> BoundFunction:
        """Bind the shared code or, with ``is_own``, that of the model's own constants."""
        if is_own not in self._bound:
            with LOCK:
                if is_own not in self._bound:
                    self._bound[is_own] = self._bind(is_own)
        return self._bound[is_own]

    def _bind(self, is_own: bool) -> BoundFunction:
        joint = self.joint
        program, data = (joint.own_program(), []) if is_own else (joint.program, joint.data)
        if is_own and not np.array_equal(
            self._laid_out(summing_graph(program).tables)[1], self.elements
        ):
            raise ValueError("The model's own constants change the sum over a discrete variable.")
        for_nan = np.array(np.nan if self._may_fold and not is_own else -np.inf)
        function = summed_function(program, tuple(self.windows))
        return function.bind(joint.shapes, [*data, *self._data, for_nan], self.width)

    def _laid_out(
        self, tables: Mapping[int, ValueTable]
    ) -> tuple[list[np.ndarray], np.ndarray, int]:
        """Return the tables' data, a record for each element, and the size of the output."""
        starts = [0, *accumulate(map(math.prod, self.joint.shapes))]
        data, records, width = [], [], self.joint.size + 1
        for i, (lowest, count, support) in self.windows.items():
            data += tables[i].data(lowest, count)
            first_row, rows = tables[i].rows(lowest.ravel(), count.ravel())
            own, numbers = np.empty(lowest.size, ELEMENT), np.arange(lowest.size)
            own["at"], own["lowest"], own["count"] = starts[i] + numbers, lowest.flat, count.flat
            own["first"], own["stride"] = width + first_row * own.size + numbers, own.size
            own["least"], own["most"] = (np.clip(x, -(2**53), 2**53).flat for x in support)
            records.append(own)
            width += int(rows) * own.size
        return data, np.concatenate(records), width
