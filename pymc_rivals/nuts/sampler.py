"""The fast path: a model's compiled density, under our own NUTS."""

from __future__ import annotations

import math
import time
from collections.abc import Hashable, Mapping, Sequence
from functools import partial
from itertools import accumulate, pairwise
from typing import Any

import numpy as np

from ..compiler.calling import NativeCall, evaluate, evaluate_rows
from ..compiler.model_density import ModelDensity, split
from ..compiler.nuts_program import NutsProgram
from ..model.sharing.structure import NotCompiled, Structure
from ..samplers.protocol import (
    MIRRORED,
    MODE_LEVERAGES,
    MODE_SHARES,
    NOT_REPARAMETERIZED,
    SEARCH_UNFINISHED,
    STATS,
    DrawRequest,
    NewDraws,
    Sampler,
    Span,
)
from ..samplers.pymc.model_sampler import BoundModel, ModelSampler
from ..samplers.pymc.pilot_check import DRAWS, Measurement
from ..samplers.random_streams import random_words
from . import batch_of_chains, chain, drawing
from .drawing import Made, NutsModel, ToDraw, until_it_stands
from .modes import mixture
from .modes.scouting import Scouted, Scouting, scout, start_of
from .state import Extras, State, extras_of, on_plain_code, rank_of, unpacked
from .summing.check_sum import gaps
from .summing.treatment import SUMMED_OUT, nuts_model, unsummed
from .warmup import shortcut, stages
from .warmup.stages import DEFAULT_TUNE, Cold

_ON_SCALARS = "run partly without vector instructions, which is slower"
_ON_PLAIN_CODE = (
    "were drawn on PyTensor's own compilation, as ours did not give their model's density",
    "That is slower. Please report the model.",
)
_NO_MASS = 25.0
"""The gap in log mass at which a chain counts as lost: a share of 1e-11."""
_APART_IN_DENSITY, _APART_IN_POSITION, _LEAST_TO_COMPARE = 1.0, 10.0, 50
"""The variances between chains, over those within them, from which a pilot has not settled. It
needs so many draws in half a chain to tell."""


def obstacle(structure: Structure) -> str | None:
    """Return the reason why our NUTS cannot sample this structure, or None if it may."""
    if "continuous" not in structure.kinds and not structure.is_finite:
        return "They have no continuous free variable, and a discrete one with no known bound."
    if "counts" in structure.kinds:
        return "They have a free variable that is discrete and multivariate."
    if structure.rngs:
        return "Their density or a Deterministic makes random draws of its own."
    return None


class NutsSampler(ModelSampler):
    """Draws with our NUTS, and updates any discrete elements by Metropolis steps."""

    name = "nuts"
    lane = "thread"
    default_tune = DEFAULT_TUNE
    divisible = True
    has_target_accept = True
    program: NutsProgram

    def __init__(self, model: BoundModel, program: NutsProgram) -> None:
        super().__init__(model)
        self.max_treedepth = model.snapshot.max_treedepth
        self.free = model.snapshot.layout.free
        self.program, self.density = program, ModelDensity(program, model.data, self.shapes)
        start = self.first_start(model)
        self.describe(model.snapshot, self.structure.outputs(*self.split(start), *model.data))
        self.sizes = [math.prod(shape) for shape in self.output_shapes]
        self.row_bytes += chain.STATS.itemsize
        batch_of_chains.load_kernels()
        chosen, self.remark = nuts_model(self, model, self.density, self.sizes)
        self._adopt(chosen)
        self.scouting = Scouting(model, self.continuous, chosen)
        if chosen.discrete.at.size:
            self.name = "nuts + metropolis"
        if not chosen.discrete.is_summed.all():
            self.default_tune = Sampler.default_tune

    def _adopt(self, model: NutsModel) -> None:
        self.model, self.density = model, model.density
        self.program = program = model.density.program
        self.effort = self.model.work
        # A batch's time is shared out by guesses, which hold only among models of one program.
        self._likeness = program.token, self.model.likeness
        if program.plain:
            self.remark, self.is_doubted = _ON_PLAIN_CODE, True
        elif program.setback:
            self.remark = _ON_SCALARS, program.setback

    def likeness(self, request: DrawRequest) -> Hashable:
        first = request.states[0]
        return self._likeness, request.is_pilot and (first.tune, first.may_end_early, first.metric)

    @staticmethod
    def draw(requests: Sequence[DrawRequest], stop: np.ndarray) -> list[NewDraws]:
        """Warm up and draw all the requests' chains together. Each gets its share of the time."""
        begun, warmup_work = time.perf_counter(), np.ones(len(requests))
        if requests[0].is_pilot:
            states, warmup_work = until_it_stands(_warm_up, requests, stop)
        else:
            states = [
                [_usable(request.routine, s, stop) for s in request.states] for request in requests
            ]
        warm = time.perf_counter() if requests[0].is_pilot else begun
        wanted = [
            ToDraw(sampler.model, own, span, sampler.sizes)
            for (sampler, _, span), own in zip(requests, states, strict=True)
        ]
        made = until_it_stands(drawing.draw, wanted, stop)
        pace = (time.perf_counter() - warm) / sum(own.work for own in made)
        warmup_seconds = (warmup_work * (warm - begun) / warmup_work.sum()).tolist()
        return [
            sampler._new_draws(own, span, pace * own.work, seconds)
            for (sampler, _, span), own, seconds in zip(requests, made, warmup_seconds, strict=True)
        ]

    def _new_draws(self, made: Made, span: Span, seconds: float, warmup: float) -> NewDraws:
        if made.failure is not None:
            self._refuse(made.failure)
        if made.is_finite:
            outputs = self._typed(made.outputs)
        else:
            flat = np.concatenate(made.outputs, axis=-1)
            self.density.mend(made.positions, flat, self.sizes)
            outputs = [*map(np.ascontiguousarray, self._outputs(flat))]
        to_check = span.start == 0 and span.rows > 0
        return NewDraws(
            dict(zip(self.slots, outputs, strict=True)) | {STATS: made.stats},
            made.divergent,
            [*map(on_plain_code, made.states)] if self.program.plain else made.states,
            span.stop,
            seconds,
            None if self.is_doubted else self.density.remark,
            warmup,
            made.positions[:, :: max(span.rows // DRAWS, 1)].copy() if to_check else None,
        )

    def lost(self, pilot: NewDraws) -> list[int]:
        """Return the chains whose density, and mass by Laplace's method, are far below the best.

        A wide mode has a low density but may hold much mass, so both must be low. The margin grows
        with the size, as the error of Laplace's method does.
        """
        margin = _NO_MASS + 2 * self.continuous.size
        if not pilot.draws[STATS].size or extras_of(pilot.states[0]).mixture:
            return []
        density = pilot.draws[STATS]["lp"].mean(axis=1)
        if density.max() - density.min() < margin:
            return []
        mass = density + np.array([*map(self.model.log_volume, pilot.states)])
        best = mass.argmax()
        low = (density < density[best] - margin) & (mass < mass[best] - margin)
        return np.flatnonzero(low).tolist()

    def is_unsettled(self, pilot: NewDraws) -> bool:
        """Compare the halves of the chains by their density, and the chains by their positions.

        The second counts only if scouts could then climb from there, and add a mode.
        """
        lp, positions = pilot.draws[STATS]["lp"], pilot.positions
        if (half := lp.shape[1] // 2) < _LEAST_TO_COMPARE or positions is None:
            return False
        if _is_apart(lp[:, : 2 * half].reshape(-1, half), _APART_IN_DENSITY):
            return True
        may_add_mode = self.scouting.prior is not None and len(positions) > 1
        return may_add_mode and _is_apart(positions[..., self.continuous], _APART_IN_POSITION)

    def regrets_shortcuts(self, pilot: NewDraws) -> bool:
        """Look for divergences, for a chain that never got to the others, and for long stays."""
        extras = [*map(extras_of, pilot.states)]
        if not any(took := [own.tuning_steps for own in extras]):
            return False
        if pilot.divergent.size or not all(took):
            return True
        return bool(extras[0].split_steps) and shortcut.sticks(pilot.draws[STATS])

    def has_scales(self) -> bool:
        return self.model.reparameterizer.may_apply()

    def passes_quickly(self, pilot: NewDraws) -> bool:
        try:
            return self._difference(pilot, quick=True) is None
        except Exception:  # the full check will meet it too, and knows what to do
            return False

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
        twin._adopt(
            unsummed(self, self.model, ModelDensity(program, self.structure_data, self.shapes))
        )
        return twin

    def measure(self, positions: np.ndarray, directions: np.ndarray) -> Measurement:
        out = np.empty((len(positions), positions.shape[1] + 1))
        flat = np.empty((len(positions), sum(self.sizes)))
        if not self.density.evaluate_few(positions, out, flat):
            out[:] = flat[:] = np.nan
        self.density.mend(positions, flat, self.sizes)
        if self.model.summed:
            out[:, -1] += gaps(self.model.summed, positions)
        return Measurement(out[:, -1], (out[:, :-1] * directions).sum(axis=1), self._outputs(flat))

    def settings(self, states: Sequence[State]) -> dict[str, Any]:
        rank = max(map(rank_of, states))
        kind = "diag" if not rank else "dense" if rank == self.continuous.sum() else "low_rank"
        found = {"metric": kind, "metric_rank": rank, "max_treedepth": self.max_treedepth}
        if self.model.summed:
            found[SUMMED_OUT] = [self.free[i] for i in self.model.summed.windows]
        found |= _of_shortcuts([*map(extras_of, states)])
        for extras in map(extras_of, states):
            if extras.coordinates is not None:
                found |= self.model.reparameterizer.attributes(extras.coordinates, self.free)
            if extras.obstacle is not None:
                found[NOT_REPARAMETERIZED] = extras.obstacle
            if extras.target_accept is not None:
                found["target_accept"] = extras.target_accept
        return found | self._of_modes(extras_of(states[0])) | super().settings(states)

    def _of_modes(self, extras: Extras) -> dict[str, Any]:
        """Return the attributes that say what scouts have found."""
        found: dict[str, Any] = {}
        if extras.mixture is not None:
            shares, leverages = mixture.shares_and_leverages(
                extras.mixture, self.model.unsummed.size
            )
            if len(shares) > 1:
                found |= {MODE_SHARES: shares, MODE_LEVERAGES: leverages}
        if extras.is_search_unfinished:
            found[SEARCH_UNFINISHED] = 1
        if extras.mirrored is not None:
            mirrored = np.frombuffer(extras.mirrored, np.int64)
            flags = split(np.isin(np.arange(self.continuous.size), mirrored), self.shapes)
            found[MIRRORED] = [name for name, x in zip(self.free, flags, strict=True) if x.any()]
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
        pairs = zip(accumulate(self.sizes), self.sizes, strict=True)
        return self._typed([flat[..., end - size : end] for end, size in pairs])

    def _typed(self, columns: Sequence[np.ndarray]) -> list[np.ndarray]:
        """Give each output (..., size) its own shape and dtype.

        If one needs a copy then all get one, so that the memory that they shared can be freed.
        """
        carriers = self.program.expand.carriers
        is_converted = self.dtypes != carriers
        return [
            x.view(carrier).reshape(x.shape[:-1] + shape).astype(dtype, copy=is_converted)
            for x, shape, carrier, dtype in zip(
                columns, self.output_shapes, carriers, self.dtypes, strict=True
            )
        ]


def _of_shortcuts(extras: Sequence[Extras]) -> dict[str, Any]:
    """Return the attributes that say which move runs, and how long a shortened warm-up was."""
    steps, lengths = extras[0].split_steps, [own.tuning_steps or 0 for own in extras]
    found = {"move": "split_hmc", "split_steps": steps} if steps else {"move": "nuts"}
    return found | ({"tuning_steps": max(lengths)} if all(lengths) else {})


def _is_apart(draws: np.ndarray, ratio: float) -> bool:
    """Tell whether the means of some (chain, draw, ...) differ by much in any element."""
    between = draws.mean(axis=1).var(axis=0, ddof=1)
    return bool((between > ratio * draws.var(axis=1).mean(axis=0)).any())


def _usable(sampler: NutsSampler, state: State, stop: np.ndarray) -> State:
    if isinstance(state, bytes):  # so it is in the model's own coordinates
        return state
    return until_it_stands(stages.usable, sampler.model, state, stop)


def _warm_up(
    requests: Sequence[DrawRequest], stop: np.ndarray
) -> tuple[list[list[State]], np.ndarray]:
    """Return each request's states after the warm-up, and a guess at its nanoseconds."""
    found = scout([(sampler, warmups[0]) for sampler, warmups, _ in requests], stop)
    cold, known = [], {}
    for (sampler, warmups, _), own in zip(requests, found, strict=True):
        extras = Extras(whole_steps=None if warmups[0].reparameterize else True)
        if own is not None:
            extras = own.added_to(extras, warmups[0])
        cold += [Cold(sampler.model, warmup, extras) for warmup in warmups]
        known[sampler.model] = sampler, own
    states, work = stages.warm_up(cold, partial(_starts, known), stop)
    ends = [0, *accumulate(len(request.states) for request in requests)]
    return [states[a:b] for a, b in pairwise(ends)], np.add.reduceat(work, ends[:-1])


def _starts(
    known: Mapping[NutsModel, tuple[NutsSampler, Scouted | None]], cold: Sequence[Cold]
) -> tuple[np.ndarray, np.ndarray]:
    """Return each chain's position and random stream, as (chain, size) and (chain, 4).

    ``known`` has each model's sampler, and what its scouts found.
    """
    continuous = known[cold[0].model][0].continuous
    seeds: list[Any] = [(warmup.stream[0], *warmup.stream[1]) for _, warmup, _ in cold]
    words = random_words(seeds, 4 + continuous.size)
    jitters = continuous * (words[:, 4:] * 2.0**-63 - 1)
    positions = [
        start_of(*known[model], warmup, jitter)
        for (model, warmup, _), jitter in zip(cold, jitters, strict=True)
    ]
    return np.array(positions), words[:, :4]
