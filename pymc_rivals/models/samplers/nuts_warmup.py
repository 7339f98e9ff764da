"""Warm up the NUTS chains of a batch of models.

The start of each model's first chain, its *lead*, is previewed, and chooses the coordinates and the
``target_accept`` for all its chains. If that changes nothing, the draws are the same as if there
had been no choice.
"""

from __future__ import annotations

import logging
import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from typing import NamedTuple

import numpy as np

from ...targets.conditional.affine import CannotBuild
from ...targets.nuts import chains
from ...targets.nuts.state import NO_EXTRAS, Extras, State, extras_of, packed, unpacked
from ...targets.protocol import CAUTIOUS_ACCEPT, MOST_CAUTIOUS_ACCEPT, USUAL_ACCEPT, Span, Warmup
from ...targets.random import stream
from .nuts_chains import NutsModel, Space, check
from .reparameterize import Choice, Preview

logger = logging.getLogger("pymc_rivals")

DEFAULT_TUNE = 400
_SKEWED = 0.18
"""The spread of a constrained variable's transform, such as a log, above which one of its tails is
steep enough to cause lone divergences."""
_LEAST_TUNE = 40
"""A shorter warm-up has too few draws to choose coordinates from."""
_TRIAL_TUNE, _TRIAL_DRAWS, _TRIAL_DEPTH = 50, 50, 7


class Cold(NamedTuple):
    """A chain that has yet to be warmed up."""

    model: NutsModel
    warmup: Warmup
    extras: Extras = NO_EXTRAS
    """What is settled before the warm-up, such as the modes that it jumps between."""


Starts = Callable[[Sequence[Cold]], tuple[np.ndarray, np.ndarray]]
"""Returns where chains begin: their positions (chain, size) and random streams (chain, 4)."""


def warm_up(
    cold: Sequence[Cold], starts: Starts, stop: np.ndarray
) -> tuple[list[State], np.ndarray]:
    """Warm up chains of one `NutsModel.likeness`, ``tune`` and ``metric``.

    Return their states, and a guess at the nanoseconds that each took.
    """
    leads = [own._replace(warmup=own.warmup.lead or own.warmup) for own in cold]
    given = set(cold)
    choices = {lead: _known_choice(lead, lead in given) for lead in dict.fromkeys(leads)}
    undecided = [lead for lead, choice in choices.items() if choice is None]
    place = {chain: i for i, chain in enumerate(dict.fromkeys([*cold, *undecided]))}
    batch = _Batch([*place], starts, stop)
    batch.begin({place[lead]: Choice() for lead in undecided}, pause=True)
    batch.run()
    for lead in undecided:
        choice = _choose(lead, Preview(*batch.warming.preview(place[lead])), stop)
        choices[lead], lead.model.latest_choice = choice, (lead.warmup, choice)

    chosen = {i: choices[lead] or Choice() for i, lead in enumerate(leads)}
    paused = {place[lead] for lead in undecided}
    going_on = {i: own for i, own in chosen.items() if i in paused and own.coordinates is None}
    batch.resume(going_on)
    batch.begin({i: own for i, own in chosen.items() if i not in going_on})
    batch.run()

    points = batch.warming.workspace.states.position
    far = {i: own for i, own in chosen.items() if own.is_out_of_reach(points[i])}
    batch.begin({i: own._replace(coordinates=None) for i, own in far.items()})
    batch.run()
    return batch.states()[: len(cold)], batch.warming.work_done[: len(cold)]


def usable(model: NutsModel, state: State, stop: np.ndarray) -> State:
    """Return the state, or warm its chain up again if its coordinates have lost their meaning.

    They refer to the model's graph, which another release of PyMC may build in another way.
    """
    coordinates, position = extras_of(state)[:2]
    if position is None or coordinates is None or coordinates == model.trusted:
        return state
    chain = unpacked(state)
    with suppress(CannotBuild):
        found = model.reparameterizer.map_of(coordinates).to_model(chain.position)[0]
        if np.allclose(found, position, rtol=1e-6, atol=1e-9):
            model.trusted = coordinates
            return state
    logger.warning(
        "A chain is warmed up again, at target_accept=%s, as its stored coordinates do not fit "
        "the graph that the model has now. Its earlier draws are kept.",
        MOST_CAUTIOUS_ACCEPT,
    )
    seed = tuple(chain.rng.tolist()), ()
    warmup = Warmup(seed, 0, DEFAULT_TUNE, MOST_CAUTIOUS_ACCEPT, reparameterize=True)
    return warm_up([Cold(model, warmup)], lambda _: (position[None], chain.rng[None]), stop)[0][0]


class _Batch:
    """A `Warming` whose chains, known by their places, each follow a `Choice`."""

    def __init__(
        self, cold: Sequence[Cold], starts: Starts, stop: np.ndarray, max_depth: int | None = None
    ) -> None:
        (model, warmup, _), self._cold, self._stop = cold[0], cold, stop
        self._positions, self._rngs = starts(cold)
        self.warming = chains.Warming(
            [own.extras for own in cold],
            model.density.size,
            model.discrete,
            max_depth or model.max_depth,
            warmup.tune,
            warmup.metric,
        )
        self._choices: dict[int, Choice] = {}
        self.spaces: dict[int, Space] = {}
        self._has_work = False

    def begin(self, choices: dict[int, Choice], pause: bool = False) -> None:
        """Start those chains from their beginnings, in the next `run`."""
        if not choices:
            return
        known: dict[tuple[NutsModel, bytes | None], Space] = {}
        for i, choice in choices.items():
            if (key := (self._cold[i].model, choice.coordinates)) not in known:
                known[key] = Space(*key)
            self.spaces[i] = known[key]
        at, spaces = [*choices], [self.spaces[i] for i in choices]
        self.warming.workspace.densities[at] = [space.addresses for space in spaces]
        # One by one, so that no rounding depends on the other chains.
        points = np.array([*map(Space.point_at, spaces, self._positions[at])])
        works = [space.work for space in spaces]
        self.warming.begin(at, points, self._rngs[at], self._adopt(choices), works, pause)

    def resume(self, choices: dict[int, Choice]) -> None:
        """Let those chains go on from where they were previewed, in the next `run`."""
        if choices:
            self.warming.resume([*choices], self._adopt(choices))

    def run(self) -> None:
        if self._has_work:
            self.warming.run(self._stop)
            check(self.warming.workspace, self.spaces, self._stop)
        self._has_work = False

    def states(self) -> list[State]:
        chain_states = self.warming.workspace.states
        return [
            self.spaces[i].state(
                state, chain_states.position[i], self._choices[i].added_to(self._cold[i].extras)
            )
            for i, state in enumerate(packed(chain_states))
        ]

    def _adopt(self, choices: dict[int, Choice]) -> list[float]:
        """Note the choices, and return each one's ``target_accept``."""
        self._choices |= choices
        self._has_work = True
        return [
            choice.target_accept or self._cold[i].warmup.target_accept or USUAL_ACCEPT
            for i, choice in choices.items()
        ]


def _known_choice(lead: Cold, is_in_batch: bool) -> Choice | None:
    """Return the choice for a model's chains, or None if their lead has to be previewed for it.

    A lead that is in the batch is always previewed, as its draws must not depend on what is known.
    """
    model, warmup, extras = lead
    if extras.mixture:  # which is in the coordinates that scouts have chosen
        return Choice(extras.coordinates, reach=math.inf)
    may_be_skewed = warmup.target_accept is None and any(model.is_constrained)
    if warmup.tune < _LEAST_TUNE or not (may_be_skewed or _may_reparameterize(lead)):
        return Choice()
    known, choice = model.latest_choice
    return choice if known == warmup and not is_in_batch else None


def _may_reparameterize(lead: Cold) -> bool:
    return lead.warmup.reparameterize and lead.model.reparameterizer.may_apply()


def _choose(lead: Cold, own: Preview, stop: np.ndarray) -> Choice:
    """Choose the coordinates, and the ``target_accept`` if that is "auto"."""
    (model, warmup, _), choice = lead, Choice()
    if (latest := model.latest_choice)[0] == warmup:
        return latest[1]
    if len(own.points) < 4:
        return choice
    if _may_reparameterize(lead):
        trial = partial(_trial, lead, stop)
        choice = model.reparameterizer.choose(own, trial, model.work, warmup.thorough)
    if warmup.target_accept is None:
        constrained = np.repeat(model.is_constrained, [*map(math.prod, model.density.shapes)])
        if (own.spread(constrained) > _SKEWED).any():
            return choice._replace(target_accept=CAUTIOUS_ACCEPT)
    return choice


def _trial(lead: Cold, stop: np.ndarray, coordinates: bytes, position: np.ndarray) -> Preview:
    """Make a short run in these coordinates, from a ``position`` of the model."""
    size, rng = position.size, stream(np.random.default_rng(lead.warmup.seed.spawn(1)[0]))
    short = lead.warmup._replace(tune=_TRIAL_TUNE, target_accept=USUAL_ACCEPT, metric="diag")
    batch = _Batch(
        [Cold(lead.model, short)], lambda _: (position[None], rng[None]), stop, _TRIAL_DEPTH
    )
    batch.begin({0: Choice(coordinates)})
    batch.run()
    workspace, out = (
        batch.warming.workspace,
        chains.buffers_for(size, [Span(0, _TRIAL_DRAWS)], [1], [[size + 1]]),
    )
    out.calls[0, :3] = batch.spaces[0].function  # so that a draw's outputs are its gradient
    chains.draw(workspace, out, stop)
    check(workspace, batch.spaces, stop)
    if out.failed[0] >= 0:
        raise CannotBuild("the density raised an error at a draw of a trial")
    return Preview(out.positions, out.outputs.reshape(-1, size + 1)[:, :size])
