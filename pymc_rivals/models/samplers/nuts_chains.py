"""Warm up and advance one model's NUTS chains, each in the coordinates that its state names."""

from __future__ import annotations

import logging
import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ...targets.conditional.affine import CannotBuild
from ...targets.conditional.mapping import CoordinateMap
from ...targets.nuts import chains
from ...targets.nuts.density import NULL, evaluate_rows
from ...targets.nuts.discrete import DiscreteElements
from ...targets.nuts.metric import log_volume
from ...targets.nuts.state import Extras, State, extras_of, unpacked, with_extras
from ...targets.protocol import (
    CAUTIOUS_ACCEPT,
    MOST_CAUTIOUS_ACCEPT,
    USUAL_ACCEPT,
    Cancelled,
    Span,
    Warmup,
)
from ...targets.random import stream
from ..compile.model_density import ModelDensity
from .reparameterize import Choice, Reparameterizer, Scouted

logger = logging.getLogger("pymc_rivals")

DEFAULT_TUNE = 400
_SKEWED = 0.18
"""The spread of a constrained variable's transform, such as a log, above which one of its tails is
steep enough to cause lone divergences."""
_LEAST_TUNE = 40
"""A shorter warm-up has too few draws to choose coordinates from."""
_TRIAL_TUNE, _TRIAL_DRAWS, _TRIAL_DEPTH = 50, 50, 7


class Start(NamedTuple):
    """Where a chain begins its warm-up: a position of the model, and a random stream."""

    position: np.ndarray
    rng: np.ndarray


class NutsChains:
    """The chains of a model's ``density``, which has the initial position ``start``."""

    def __init__(
        self,
        density: ModelDensity,
        discrete: DiscreteElements,
        transforms: Sequence[str | None],
        start: np.ndarray,
        max_depth: int,
    ) -> None:
        self._density, self._discrete, self._max_depth = density, discrete, max_depth
        self._is_constrained = [name is not None for name in transforms]
        self.reparameterizer = Reparameterizer(density, transforms, start)
        self._latest: tuple[Warmup | None, Choice] = None, Choice()
        """The latest choice, which chains that are warmed up apart need not make again."""
        self._trusted: bytes | None = None
        """The latest coordinates that were found to fit this process's graph."""

    def warm_up(
        self, warmups: Sequence[Warmup], start_of: Callable[[Warmup], Start], stop: np.ndarray
    ) -> list[State]:
        """Warm up any of a target's chains, with the settings that the start of its first chooses.

        If that changes nothing, the draws are the same as if there had been no choice.
        """
        starts, first = [*map(start_of, warmups)], warmups[0]
        lead = first.lead or first
        if first.tune < _LEAST_TUNE or not self._has_choice(lead):
            return self._warmed(starts, Extras(), first, stop)
        known, choice = self._latest
        has_lead = first.chain == lead.chain

        def review(positions: np.ndarray, gradients: np.ndarray) -> float | None:
            nonlocal choice
            if known != lead:
                choice = self._choose(Scouted(positions, gradients), lead, stop)
            goes_on = has_lead and choice.coordinates is None
            return _accept(choice.extras, first) if goes_on else None

        if has_lead or known != lead:
            own = starts if has_lead else [start_of(lead)]
            states = self._warmed(own, Extras(), first, stop, review)
            self._latest = lead, choice
            if has_lead and choice.coordinates is None:
                return [with_extras(state, choice.extras) for state in states]
        states = self._warmed(starts, choice.extras, first, stop)
        for i, state in enumerate(states):
            if choice.is_out_of_reach(unpacked(state).position):
                extras = choice.extras._replace(coordinates=None)
                (states[i],) = self._warmed([starts[i]], extras, first, stop)
        return states

    def draw(
        self, states: Sequence[State], span: Span, width: int, stop: np.ndarray
    ) -> tuple[list[State], chains.DrawBuffers]:
        """Draw ``span`` of chains that have the same coordinates, with ``width`` outputs a draw.

        The positions and the log densities that come back are the model's own.
        """
        extras = extras_of(states[0])

        def work(workspace: chains.Workspace, mapping: CoordinateMap | None) -> chains.DrawBuffers:
            outputs = self._density.outputs(width)
            if mapping is None:
                return chains.draw(workspace, span, outputs, width, stop)
            drawn = chains.draw(workspace, span, NULL, width, stop)
            if not stop[0]:
                drawn.positions[:], log_jacobians = mapping.to_model(drawn.positions)
                drawn.stats["lp"] -= log_jacobians
                for i, (rows, out) in enumerate(zip(drawn.positions, drawn.outputs, strict=True)):
                    drawn.failed[i] = evaluate_rows(outputs, rows, out)
            return drawn

        return self._run(states, extras, work, stop)

    def usable(self, state: State, stop: np.ndarray) -> State:
        """Return the state, or warm its chain up again if its coordinates have lost their meaning.

        They refer to the model's graph, which another release of PyMC may build in another way.
        """
        coordinates, position = extras_of(state)[:2]
        if position is None or coordinates is None or coordinates == self._trusted:
            return state
        chain = unpacked(state)
        with suppress(CannotBuild):
            found = self.reparameterizer.map_of(coordinates).to_model(chain.position)[0]
            if np.allclose(found, position, rtol=1e-6, atol=1e-9):
                self._trusted = coordinates
                return state
        logger.warning(
            "A chain is warmed up again, at target_accept=%s, as its stored coordinates do not fit "
            "the graph that the model has now. Its earlier draws are kept.",
            MOST_CAUTIOUS_ACCEPT,
        )
        seed = chain.rng.tolist(), ()
        warmup = Warmup(seed, 0, DEFAULT_TUNE, MOST_CAUTIOUS_ACCEPT, reparameterize=True)
        start = Start(position, chain.rng)
        return self.warm_up([warmup], lambda _: start, stop)[0]

    def log_volume(self, state: State) -> float:
        """Return the log of the volume that a chain's metric spans, in the model's coordinates."""
        chain, coordinates = unpacked(state), extras_of(state).coordinates
        if coordinates is None:
            return log_volume(chain.metric)
        log_jacobian = self.reparameterizer.map_of(coordinates).to_model(chain.position)[1]
        return log_volume(chain.metric) + float(log_jacobian)

    @property
    def _work(self) -> float:
        """A guess at the nanoseconds of a leapfrog step in the model's own coordinates."""
        return 150 + 10 * self._density.size + self._density.work

    def _cold(self, starts: Sequence[Start], coordinates: bytes | None) -> list[State]:
        points = [start.position for start in starts]
        if coordinates is not None:  # one by one, so that no rounding depends on the other chains
            points = [self.reparameterizer.points_at(coordinates, q[None])[0] for q in points]
        return [
            chains.cold(point, start.rng, self._discrete)
            for point, start in zip(points, starts, strict=True)
        ]

    def _warmed(
        self,
        starts: Sequence[Start],
        extras: Extras,
        warmup: Warmup,
        stop: np.ndarray,
        review: chains.Review | None = None,
    ) -> list[State]:
        tune, accept, kind = warmup.tune, _accept(extras, warmup), warmup.metric

        def work(workspace: chains.Workspace, mapping: CoordinateMap | None) -> None:
            each = self._work + (mapping.coordinates.work if mapping else 0)
            chains.warm_up(workspace, tune, accept, kind, each, stop, review)

        room = chains.room_for(kind, self._density.size, tune)
        return self._run(self._cold(starts, extras.coordinates), extras, work, stop, room)[0]

    def _has_choice(self, lead: Warmup) -> bool:
        may_be_skewed = lead.target_accept is None and any(self._is_constrained)
        return may_be_skewed or (lead.reparameterize and self.reparameterizer.may_apply())

    def _choose(self, own: Scouted, lead: Warmup, stop: np.ndarray) -> Choice:
        """Choose the coordinates, and the ``target_accept`` if that is "auto"."""
        choice = Choice()
        if len(own.points) < 4:
            return choice
        if lead.reparameterize and self.reparameterizer.may_apply():
            trial = partial(self._trial, lead, stop)
            choice = self.reparameterizer.choose(own, trial, self._work, lead.thorough)
        constrained = np.repeat(self._is_constrained, [*map(math.prod, self._density.shapes)])
        if lead.target_accept is None and (own.spread(constrained) > _SKEWED).any():
            return choice._replace(target_accept=CAUTIOUS_ACCEPT)
        return choice

    def _trial(
        self, lead: Warmup, stop: np.ndarray, coordinates: bytes, position: np.ndarray
    ) -> Scouted:
        """Make a short run in these coordinates, from a ``position`` of the model."""
        size, rng = position.size, np.random.default_rng(lead.seed.spawn(1)[0])

        def work(workspace: chains.Workspace, _: CoordinateMap | None) -> chains.DrawBuffers:
            chains.warm_up(workspace, _TRIAL_TUNE, USUAL_ACCEPT, "diag", 0, stop)
            gradients = workspace.density.function
            return chains.draw(workspace, Span(0, _TRIAL_DRAWS), gradients, size + 1, stop)

        states = self._cold([Start(position, stream(rng))], coordinates)
        drawn = self._run(states, Extras(coordinates), work, stop, depth=_TRIAL_DEPTH)[1]
        if drawn.failed[0] >= 0:
            raise CannotBuild("the density raised an error at a draw of a trial")
        return Scouted(drawn.positions[0], drawn.outputs[0, :, :size])

    def _run(
        self,
        states: Sequence[State],
        extras: Extras,
        work: Callable[[chains.Workspace, CoordinateMap | None], Any],
        stop: np.ndarray,
        room: int = 0,
        depth: int | None = None,
    ) -> tuple[list[State], Any]:
        """Do ``work`` on the chains. Return their new states, and what ``work`` returned."""
        density, mapping = self._density.for_chains(len(states)), None
        if extras.coordinates is not None:
            mapping = self.reparameterizer.map_of(extras.coordinates)
            function, fallback = map(mapping.density, density[:2])
            density = density._replace(function=function, fallback=fallback)
        workspace = chains.load(density, self._discrete, states, depth or self._max_depth, room)
        result = work(workspace, mapping)
        if stop[0]:
            raise Cancelled
        if density.not_finite.any():
            if self._density.compile_fallback_if_needed(density):
                return self._run(states, extras, work, stop, room, depth)
            for fault in density.fault:
                position = mapping.to_model(fault)[0] if mapping else fault
                if not math.isnan(position[0]):
                    self._density.explain(position)
        states = chains.states_of(workspace)
        if mapping is None:
            return [with_extras(state, extras) for state in states], result
        positions = mapping.to_model(chains.positions_of(workspace))[0]
        pairs = zip(states, positions, strict=True)
        return [with_extras(state, extras._replace(position=q)) for state, q in pairs], result


def _accept(extras: Extras, warmup: Warmup) -> float:
    return extras.target_accept or warmup.target_accept or USUAL_ACCEPT
