"""The general path: any model, on PyMC's own step methods."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm

from ...model.lock import holding
from ...model.pymc_compat import begin_chain, reseed_rngs, set_target_accept
from ..draws import ChainByChain, ChainDraws
from ..protocol import STATS, USUAL_ACCEPT, Cancelled, Draws, Lane, Span, Warmup
from .model_sampler import BoundModel, ModelSampler
from .step_program import RENAMED, StepProgram

Reports = Sequence[Sequence[dict[str, Any]]]
"""The statistics of each step method, for each draw."""


def is_step_state(state: Any) -> bool:
    """Tell whether a chain's state was made by a `StepSampler`."""
    return isinstance(state, dict) and "methods" in state


class StepSampler(ChainByChain, ModelSampler):
    """Draws with PyMC's step methods, whose state it saves and restores around each span."""

    lane: Lane = "process"
    program: StepProgram

    def __init__(self, model: BoundModel, program: StepProgram) -> None:
        super().__init__(model)
        self.program, self.runs_own_model = program, program.on_own_model
        own_data = model.snapshot.signature.shared_values.values() if self.runs_own_model else ()
        self.data = [*model.data, *own_data]
        kinds = dict.fromkeys(type(method).__name__ for method in program.methods)
        self.name = "pymc: " + " + ".join(kinds)
        self.jitter = all(isinstance(method, pm.NUTS) for method in program.methods)
        self.has_target_accept = bool(program.tunable)
        self.divisible = not program.rngs
        start = self.first_start(model)
        self.describe(model.snapshot, self.evaluate(start)[1])
        self.row_bytes += program.stats.itemsize

    def evaluate(self, position: np.ndarray) -> tuple[float, list[np.ndarray]]:
        program, values = self.program, self.split(position)
        with holding(program.shared, self.data), np.errstate(all="ignore"):
            reseed_rngs(program.rngs, 0)
            logp = float(program.logp(*values))
            outputs = program.expand(*values) if np.isfinite(logp) else []
            return logp, [np.array(output) for output in outputs]

    def can_start(self, position: np.ndarray) -> bool:
        return bool(np.isfinite(self.evaluate(position)[0]))

    def start(self, warmup: Warmup, stop: np.ndarray) -> dict[str, Any]:
        rng = np.random.default_rng(warmup.seed)
        values = self.split(self.start_for(warmup, rng))
        return self._warm_up(values, rng, warmup.tune, warmup.target_accept or USUAL_ACCEPT, stop)

    def advance(self, state: dict[str, Any], span: Span, stop: np.ndarray) -> ChainDraws:
        program = self.program
        if state["pymc"] != pm.__version__:  # another release may store its states otherwise
            rng = np.random.default_rng([state["seed"], span.start])
            tune, accept = state["warmup"]
            state = self._warm_up(state["values"], rng, tune, accept, stop)
        point = {k: v.copy() for k, v in zip(program.names, state["values"], strict=True)}
        with holding(program.shared, self.data), np.errstate(all="ignore"):
            program.restore(state)
            reseed_rngs(program.rngs, [state["seed"], span.start])
            new = self._draw(point, span, stop)
            return new._replace(state=state | program.save() | new.state)

    def settings(self, states: Sequence[Any]) -> dict[str, Any]:
        depths = [own.max_treedepth for own in self.program.methods if isinstance(own, pm.NUTS)]
        return super().settings(states) | ({"max_treedepth": max(depths)} if depths else {})

    def position_of(self, state: dict[str, Any]) -> np.ndarray:
        return np.concatenate([value.ravel() for value in state["values"]], dtype=float)

    def _warm_up(
        self,
        values: list[np.ndarray],
        rng: np.random.Generator,
        tune: int,
        target_accept: float,
        stop: np.ndarray,
    ) -> dict[str, Any]:
        program, seed = self.program, int(rng.integers(2**62))
        with holding(program.shared, self.data), np.errstate(all="ignore"):
            program.restore(program.fresh)
            reseed_rngs(program.rngs, seed)
            begin_chain(program.step, rng, tune, tune)  # PyMC's methods ignore the number of draws
            point = self._tune(values, tune, target_accept, stop)
            made = {"seed": seed, "pymc": pm.__version__, "warmup": (tune, target_accept)}
            return made | program.save() | {"values": self._values(point)}

    def _tune(
        self, values: list[np.ndarray], tune: int, target_accept: float, stop: np.ndarray
    ) -> dict[str, Any]:
        step, point = self.program.step, dict(zip(self.program.names, values, strict=True))
        step.tune = True
        if hasattr(step, "reset_tuning"):
            step.reset_tuning()
        for method in self.program.tunable:
            set_target_accept(method, target_accept)
        for _ in range(tune):
            if stop[0]:
                raise Cancelled
            point, _ = step.step(point)
        step.stop_tuning()
        return point

    def _draw(self, point: dict[str, Any], span: Span, stop: np.ndarray) -> ChainDraws:
        """Draw ``span`` from ``point``. The state that is returned holds only the last values."""
        program = self.program
        outputs = [
            np.empty((span.rows, *shape), dtype)
            for shape, dtype in zip(self.output_shapes, self.dtypes, strict=True)
        ]
        reports: list[list[dict[str, Any]]] = []
        divergent = []
        for t in range(span.start, span.stop):
            if stop[0]:
                raise Cancelled
            point, report = program.step.step(point)
            if any(stats.get("diverging") for stats in report):
                divergent.append(t)
            if (t + 1) % span.stride == 0:
                values = program.expand(*self._values(point))
                for output, value in zip(outputs, values, strict=True):
                    output[len(reports)] = value
                reports.append(report)
        draws = dict(zip(self.slots, outputs, strict=True)) | self._statistics(reports)
        return ChainDraws(draws, {"values": self._values(point)}, np.array(divergent, np.int64))

    def _statistics(self, reports: Reports) -> Draws:
        return {STATS: _tabulate(reports, self.program.stats)} if self.program.stats.names else {}

    def _values(self, point: dict[str, Any]) -> list[np.ndarray]:
        pairs = zip(self.program.names, self.value_dtypes, strict=True)
        return [np.array(point[name], dtype) for name, dtype in pairs]


def _tabulate(reports: Reports, dtype: np.dtype) -> np.ndarray:
    table = np.zeros(len(reports), dtype)
    original = {new: old for old, new in RENAMED.items()}
    for field in dtype.names or ():
        name = original.get(field, field)
        rows = [[s[key] for s in report for key in {name, field} if key in s] for report in reports]
        column = table[field]
        if all(len(row) == column[0].size for row in rows):
            column[...] = np.reshape(rows, column.shape)
    return table
