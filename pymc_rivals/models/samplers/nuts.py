"""The fast path: a model's compiled density, under our own NUTS."""

from __future__ import annotations

import math
from collections.abc import Sequence
from itertools import groupby
from typing import Any

import numpy as np

from ...targets.nuts import chain, chains
from ...targets.nuts.density import NativeCall, evaluate, evaluate_rows
from ...targets.nuts.discrete import DiscreteElements
from ...targets.nuts.state import State, extras_of, on_plain_code, unpacked
from ...targets.protocol import (
    NOT_REPARAMETERIZED,
    STATS,
    Block,
    Sampler,
    Span,
    Warmup,
)
from ...targets.random import stream
from ..compile.model_density import ModelDensity
from ..compile.nuts_program import NutsProgram
from ..share.common_graphs import NotCompiled, Structure
from .base import BoundModel, ModelSampler
from .nuts_chains import DEFAULT_TUNE, NutsChains, Start
from .pilot_check import DRAWS, Measurement

_ON_SCALARS = "had their gradients computed without vector instructions, which is slower"
_ON_PLAIN_CODE = (
    "were drawn on PyTensor's own compilation, as ours did not give their model's density",
    "The posteriors are right, but it is slower. Please report the model.",
)
_NO_MASS = 25.0
"""The gap in log mass at which a chain counts as lost: a share of 1e-11."""


def obstacle(structure: Structure) -> str | None:
    """Return the reason why our NUTS cannot sample this structure, or None if it may."""
    if "continuous" not in structure.kinds:
        return "They have no continuous free variable."
    if "counts" in structure.kinds:
        return "They have a free variable that is discrete and multivariate."
    if structure.rngs:
        return "Their density or a Deterministic makes random draws of its own."
    return None


def _discrete(model: BoundModel) -> DiscreteElements:
    given = iter(model.categories())
    fixed = {"continuous": -1, "discrete": 0, "binary": 2}
    each = [fixed[kind] if kind in fixed else next(given) for kind in model.structure.kinds]
    categories = np.repeat(each, [value.size for value in model.points[0]])
    at = np.flatnonzero(categories >= 0)
    return DiscreteElements(at, categories[at], np.ones(at.size))


class NutsSampler(ModelSampler):
    """Draws with our NUTS, and updates any discrete elements by Metropolis steps."""

    name = "nuts"
    lane = "thread"
    default_tune = DEFAULT_TUNE
    divisible = True
    has_target_accept = True
    probe_starts_with_lp = True
    program: NutsProgram

    def __init__(self, model: BoundModel, program: NutsProgram) -> None:
        super().__init__(model)
        self.data, self.max_treedepth = model.data, model.snapshot.max_treedepth
        self.free = model.snapshot.layout.free
        self.discrete = _discrete(model)
        self._adopt(program)
        if self.discrete.at.size:
            self.name, self.default_tune = "nuts + metropolis", Sampler.default_tune
        start = self.find_start(0, np.random.default_rng(0))
        self.describe(model.snapshot, self.structure.outputs(*self.split(start), *self.data))
        self.sizes = [math.prod(shape) for shape in self.output_shapes]
        self.row_bytes += chain.STATS.itemsize
        chains.load_kernels()

    def _adopt(self, program: NutsProgram) -> None:
        self.program, self.density = program, ModelDensity(program, self.data, self.shapes)
        self.chains = NutsChains(
            self.density,
            self.discrete,
            self.structure.transforms,
            self.starts[0],
            self.max_treedepth,
        )
        if program.plain:
            self.remark, self.is_doubted = _ON_PLAIN_CODE, True
        elif program.setback:
            self.remark = _ON_SCALARS, program.setback

    def start(self, warmup: Warmup, stop: np.ndarray) -> State:
        return self.start_all([warmup], stop)[0]

    def advance(self, state: State, span: Span, stop: np.ndarray) -> Block:
        return self.advance_all([state], span, stop)[0]

    def start_all(self, warmups: Sequence[Warmup], stop: np.ndarray) -> list[State]:
        return self._marked(self.chains.warm_up(warmups, self._start_of, stop))

    def advance_all(self, states: Sequence[State], span: Span, stop: np.ndarray) -> list[Block]:
        states = [self.chains.usable(state, stop) for state in states]
        alike = groupby(states, key=lambda state: extras_of(state).coordinates)
        return [block for _, some in alike for block in self._advance([*some], span, stop)]

    def _start_of(self, warmup: Warmup) -> Start:
        rng = np.random.default_rng(warmup.seed)
        return Start(self.start_for(warmup, rng), stream(rng))

    def _marked(self, states: list[State]) -> list[State]:
        return [*map(on_plain_code, states)] if self.program.plain else states

    def _advance(self, states: Sequence[State], span: Span, stop: np.ndarray) -> list[Block]:
        states, drawn = self.chains.draw(states, span, sum(self.sizes), stop)
        for i, row in enumerate(drawn.failed.tolist()):
            if row >= 0:
                self._refuse(drawn.positions[i, row])
        self.density.mend(drawn.positions, drawn.outputs, self.sizes)
        columns = dict(zip(self.slots, self._outputs(drawn.outputs), strict=True))
        columns[STATS] = drawn.stats
        remark = None if self.is_doubted else self.density.remark
        to_check = span.start == 0 and span.rows > 0
        few = drawn.positions[:, :: max(span.rows // DRAWS, 1)].copy() if to_check else None
        blocks = [
            Block(
                {slot: x[i] for slot, x in columns.items()},
                state,
                remark=remark,
                positions=None if few is None else few[i],
            )
            for i, state in enumerate(self._marked(states))
        ]
        if not np.count_nonzero(drawn.diverging):
            return blocks
        pairs = zip(blocks, drawn.diverging, strict=True)
        return [block._replace(divergent=at.nonzero()[0] + span.start) for block, at in pairs]

    def lost(self, pilots: Sequence[Block]) -> list[int]:
        """Return the chains whose density, and mass by Laplace's method, are far below the best.

        A wide mode has a low density but may hold much mass, so both must be low. The margin grows
        with the size, as the error of Laplace's method does.
        """
        margin = _NO_MASS + 2 * self.continuous.size
        if not pilots[0].draws[STATS].size:
            return []
        density = np.array([pilot.draws[STATS]["lp"].mean() for pilot in pilots])
        if np.ptp(density) < margin:
            return []
        mass = density + [self.chains.log_volume(pilot.state) for pilot in pilots]
        best = mass.argmax()
        low = (density < density[best] - margin) & (mass < mass[best] - margin)
        return np.flatnonzero(low).tolist()

    def has_scales(self) -> bool:
        return self.chains.reparameterizer.may_apply()

    def plainer(self) -> ModelSampler:
        if self.program.plain:
            return super().plainer()
        try:
            program = self.structure.nuts_program(plain=True)
        except NotCompiled as error:
            raise RuntimeError(
                f"Our compiled density differs from the model's own. {error} Pass step=pm.NUTS for "
                "this target, and please report the model."
            ) from error
        twin = self.remarked(_ON_PLAIN_CODE)
        twin._adopt(program)
        return twin

    def measure(self, positions: np.ndarray, directions: np.ndarray) -> Measurement:
        out = np.empty((len(positions), positions.shape[1] + 1))
        flat = np.empty((len(positions), sum(self.sizes)))
        if not self.density.evaluate_few(positions, out, flat):
            out[:] = flat[:] = np.nan
        self.density.mend(positions, flat, self.sizes)
        return Measurement(out[:, -1], (out[:, :-1] * directions).sum(axis=1), self._outputs(flat))

    def settings(self, states: Sequence[State]) -> dict[str, Any]:
        rank = max(unpacked(state).metric.stretch.size for state in states)
        kind = "diag" if not rank else "dense" if rank == self.continuous.sum() else "low_rank"
        found = {"metric": kind, "metric_rank": rank, "max_treedepth": self.max_treedepth}
        for extras in map(extras_of, states):
            if extras.coordinates is not None:
                found |= self.chains.reparameterizer.attributes(extras.coordinates, self.free)
            if extras.obstacle is not None:
                found[NOT_REPARAMETERIZED] = extras.obstacle
            if extras.target_accept is not None:
                found["target_accept"] = extras.target_accept
        return found

    def position_of(self, state: State) -> np.ndarray:
        own = extras_of(state).position
        return unpacked(state).position if own is None else own

    def gradient_and_logp(self, position: np.ndarray) -> np.ndarray:
        out = np.empty(position.size + 1)
        if not evaluate(self.density.logp(), position, out):
            self.density.explain(position)
            out[:] = -np.inf
        return out

    def can_start(self, position: np.ndarray) -> bool:
        return bool(np.isfinite(self.gradient_and_logp(position)).all())

    def evaluate(self, position: np.ndarray) -> tuple[float, list[np.ndarray]]:
        logp = self.gradient_and_logp(position)[-1]
        if not np.isfinite(logp):
            return logp, []
        flat = np.empty(sum(self.sizes))
        if not evaluate(self._expand(), position, flat):
            self._refuse(position)
        return logp, self._outputs(flat)

    def evaluate_all(self, positions: np.ndarray) -> tuple[np.ndarray, list[np.ndarray]]:
        n, size = positions.shape
        out, flat = np.empty((n, size + 1)), np.empty((n, sum(self.sizes)))
        sound = evaluate_rows(self.density.logp(), positions, out) < 0 and np.isfinite(out).all()
        if sound and evaluate_rows(self._expand(), positions, flat) < 0:
            return out[:, -1], self._outputs(flat)
        return super().evaluate_all(positions)

    def _expand(self) -> NativeCall:
        return self.density.outputs(sum(self.sizes))

    def _refuse(self, position: np.ndarray) -> None:
        """Raise whatever kept the outputs from being computed here."""
        self.density.reproduce(position)
        raise ValueError("A deterministic changed its shape from one draw to another.")

    def _outputs(self, flat: np.ndarray) -> list[np.ndarray]:
        """Split ``flat`` (..., width) into the outputs, each (..., *shape) in its dtype."""
        outputs, at = [], 0
        for size, shape, carrier, dtype in zip(
            self.sizes, self.output_shapes, self.program.expand.carriers, self.dtypes, strict=True
        ):
            column = flat.view(carrier)[..., at : at + size].reshape(flat.shape[:-1] + shape)
            outputs.append(column.astype(dtype, copy=False))
            at += size
        return outputs
