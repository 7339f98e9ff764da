"""Step methods from outside PyMC, which may keep state that we can neither save nor restore.

pymc-bart's, for one, holds its trees in Rust, and hands them to the model after the last draw. So
each chain gets new methods, and runs from its warm-up to its end as under ``pm.sample``.
"""

from __future__ import annotations

from contextlib import suppress
from typing import Any

import numpy as np

from ...model.lock import holding
from ...model.pymc_compat import begin_chain, reseed_rngs
from ..draws import ChainDraws
from ..protocol import STATS, USUAL_ACCEPT, Draws, Span, Warmup
from .model_sampler import BoundModel
from .step_methods import Reports, StepSampler
from .step_program import RENAMED, UNRECORDED, StepProgram


class OnePieceSampler(StepSampler):
    lane = "home"
    resumable = False
    remark = (
        "got an equal share in one piece, as their step methods cannot be stopped and resumed",
        "They cannot be extended, and no file holds what a method keeps in the model, such as "
        "BART's trees.",
    )

    def __init__(self, model: BoundModel, program: StepProgram) -> None:
        super().__init__(model, program)
        self.snapshot = model.snapshot

    def start(self, warmup: Warmup, stop: np.ndarray) -> Any:
        """Put off the warm-up until `advance`, as a method must first know its number of draws."""
        return warmup

    def advance(self, state: Any, span: Span, stop: np.ndarray) -> ChainDraws:
        program, rng = self.program, np.random.default_rng(state.seed)
        values = self.split(self.start_for(state, rng))
        with holding(program.shared, self.data), np.errstate(all="ignore"):
            with self.snapshot.as_read() as model:
                program.choose(model, self.snapshot.step, self.split(self.starts[0]))
            reseed_rngs(program.rngs, int(rng.integers(2**62)))
            begin_chain(program.step, rng, state.tune, span.length)
            point = self._tune(values, state.tune, state.target_accept or USUAL_ACCEPT, stop)
            return self._draw(point, span, stop)

    def _statistics(self, reports: Reports) -> Draws:
        """Tabulate the statistics, and add those that are text or arrays in PyMC's shapes."""
        draws = super()._statistics(reports)
        for name in {name: None for stats in reports[0] for name in stats}:
            if RENAMED.get(name, name) in (self.program.stats.names or ()):
                continue
            with suppress(ValueError):  # ragged
                values = np.array([[s[name] for s in report if name in s] for report in reports])
                if values.dtype.kind in "biufU" and not name.startswith((*UNRECORDED, *RENAMED)):
                    values = np.moveaxis(values, 1, -1)
                    single = values.shape[-1] == 1 and (values.ndim > 2 or values.dtype.kind != "U")
                    draws[STATS[0], name] = values[..., 0] if single else values
        return draws
