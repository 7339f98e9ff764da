"""Warm up the NUTS chains of a batch of models.

The start of each model's first chain, its *lead*, decides for all of its chains::

    lead:    adapt, preview -> [start again in new coordinates] -> practise
    settled:        every chain adapts until it is near the lead, and then takes over its lesson
    not settled:    every chain adapts by itself, for the whole warm-up

A worker that has only later chains repeats the lead's part, so that no draw depends on how chains
are spread over workers.
"""

from __future__ import annotations

import logging
import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from typing import NamedTuple

import numpy as np

from ...reparameterize.coordinates.affine import CannotBuild
from ...reparameterize.trial import Choice, Preview
from ...samplers.protocol import CAUTIOUS_ACCEPT, MOST_CAUTIOUS_ACCEPT, USUAL_ACCEPT, Span, Warmup
from ...samplers.random_streams import stream
from .. import batch_of_chains
from ..drawing import Decision, NutsModel, Space, check
from ..state import NO_EXTRAS, Extras, State, extras_of, packed, unpacked
from . import shortcut
from .warming import Lesson, Warming

logger = logging.getLogger("pymc_rivals")

DEFAULT_TUNE = 400
_SKEWED = 0.18
"""The spread of a constrained variable's transform, such as a log, above which one of its tails is
steep enough to cause lone divergences."""
_LEAST_TUNE = 40
"""The shortest warm-up that has enough draws to choose coordinates from."""
_TRIAL_TUNE, _TRIAL_DRAWS, _TRIAL_DEPTH = 50, 50, 7


class Cold(NamedTuple):
    """A chain before its warm-up, with its model and its settings."""

    model: NutsModel
    warmup: Warmup
    extras: Extras = NO_EXTRAS
    """The choices that were made before the warm-up, such as the modes to jump between."""


Starts = Callable[[Sequence[Cold]], tuple[np.ndarray, np.ndarray]]
"""A function that returns the chains' first positions (chain, size) and streams (chain, 4)."""


def warm_up(
    cold: Sequence[Cold], starts: Starts, stop: np.ndarray
) -> tuple[list[State], np.ndarray]:
    """Warm up chains of one `NutsModel.likeness`, ``tune`` and ``metric``.

    Return their states, and a guess at the nanoseconds that each took.
    """
    leads = [own._replace(warmup=own.warmup.lead or own.warmup) for own in cold]
    given = set(cold)
    decisions = {lead: _known_decision(lead, lead in given) for lead in dict.fromkeys(leads)}
    undecided = [lead for lead, decision in decisions.items() if decision is None]
    place = {chain: i for i, chain in enumerate(dict.fromkeys([*cold, *undecided]))}
    batch = _Batch([*place], starts, stop)
    decided, waiting = _decide(batch, {place[lead]: lead for lead in undecided}, stop)
    for lead in undecided:
        decisions[lead] = decided[place[lead]]
        lead.model.latest_decision = lead.warmup, decided[place[lead]]

    own = {i: decisions[lead] or Decision() for i, lead in enumerate(leads)}
    lessons = {i: lesson for i, (_, lesson) in own.items() if lesson}
    batch.begin({i: choice for i, (choice, _) in own.items() if i not in waiting})
    batch.warming.resume([i for i in own if i in waiting and i not in lessons])
    batch.warming.head_for({i: lesson for i, lesson in lessons.items() if i not in waiting})
    batch.run()
    batch.follow({i: lesson for i, lesson in lessons.items() if not batch.warming.is_over[i]})

    points = batch.warming.workspace.states.position
    far = {i: choice for i, (choice, _) in own.items() if choice.is_out_of_reach(points[i])}
    if far:
        batch.begin({i: choice._replace(coordinates=None) for i, choice in far.items()})
        batch.run()
    return batch.states()[: len(cold)], batch.warming.work_done[: len(cold)]


def _decide(
    batch: _Batch, leads: dict[int, Cold], stop: np.ndarray
) -> tuple[dict[int, Decision], set[int]]:
    """Run the start of each model's first chain, and choose its coordinates and its tuning.

    ``leads`` has those chains by their index in the batch. Return each one's `Decision`, and the
    indices of those that are left paused.
    """
    warming = batch.warming
    batch.begin(dict.fromkeys(leads, Choice()), pause=True)
    batch.run()
    choices = {i: _choose(lead, Preview(*warming.preview(i)), stop) for i, lead in leads.items()}
    staying = {i: choice for i, choice in choices.items() if choice.coordinates is None}
    hopeful = [i for i, lead in leads.items() if _may_take_shortcuts(lead)]
    warming.aim_at(batch.adopt(staying))
    if moving := {i: choices[i] for i in hopeful if i not in staying}:
        batch.begin(moving, pause=True)
        batch.run()
    accepts = batch.adopt({i: choices[i] for i in hopeful})
    lessons = shortcut.lessons_of(warming, accepts, batch.may_end_early, stop)
    decisions = {i: Decision(choice, lessons.get(i)) for i, choice in choices.items()}
    return decisions, {*staying, *moving}


def usable(model: NutsModel, state: State, stop: np.ndarray) -> State:
    """Return the state, or a new one from a new warm-up if its conditional coordinates are stale.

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
    """The warm-up of a batch of chains, each in the coordinates of its own `Choice`."""

    def __init__(
        self, cold: Sequence[Cold], starts: Starts, stop: np.ndarray, max_depth: int | None = None
    ) -> None:
        (model, warmup, _), self._cold, self._stop = cold[0], cold, stop
        self._positions, self._rngs = starts(cold)
        self.warming = Warming(
            [own.extras for own in cold],
            model.density.size,
            model.discrete,
            max_depth or model.max_depth,
            warmup.tune,
            warmup.metric,
        )
        self.may_end_early, self._tune = warmup.may_end_early, warmup.tune
        self._choices: dict[int, Choice] = {}
        self.spaces: dict[int, Space] = {}

    def begin(self, choices: dict[int, Choice], pause: bool = False) -> None:
        """Set the chains in ``choices`` back to their starts. They move in the next `run`."""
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
        accepts = [*self.adopt(choices).values()]
        self.warming.begin(at, points, self._rngs[at], accepts, works, pause)

    def adopt(self, choices: dict[int, Choice]) -> dict[int, float]:
        """Record each chain's `Choice`, and return the ``target_accept`` that it is to use."""
        self._choices |= choices
        return {
            i: choice.target_accept or self._cold[i].warmup.target_accept or USUAL_ACCEPT
            for i, choice in choices.items()
        }

    def run(self) -> None:
        self.warming.run(self._stop)
        check(self.warming.workspace, self.spaces, self._stop)

    def follow(self, lessons: dict[int, Lesson]) -> None:
        """Finish the warm-up of paused chains, each with the tuning in its `Lesson`."""
        shortcut.follow(self.warming, lessons, 0 if self.may_end_early else self._tune, self._stop)
        check(self.warming.workspace, self.spaces, self._stop)

    def states(self) -> list[State]:
        chain_states = self.warming.workspace.states
        return [
            self.spaces[i].state(
                state,
                chain_states.position[i],
                self.warming.added_to(self._choices[i].added_to(self._cold[i].extras), i),
            )
            for i, state in enumerate(packed(chain_states))
        ]


def _known_decision(lead: Cold, is_in_batch: bool) -> Decision | None:
    """Return a model's `Decision` if that is known without running its first chain, or else None.

    A cached decision is not used if the first chain is in the batch, because that chain's draws
    must not depend on what happens to be cached.
    """
    model, warmup, extras = lead
    if extras.mixture:  # which is in the coordinates that scouts have chosen
        return Decision(Choice(extras.coordinates, reach=math.inf))
    may_be_skewed = warmup.target_accept is None and any(model.is_constrained)
    has_options = _may_take_shortcuts(lead) or may_be_skewed or _may_reparameterize(lead)
    if warmup.tune < _LEAST_TUNE or not has_options:
        return Decision()
    known, decision = model.latest_decision
    return decision if known == warmup and not is_in_batch else None


def _may_take_shortcuts(lead: Cold) -> bool:
    """Tell whether the chains may share a `Lesson`. Not if they tune Metropolis steps."""
    model, warmup, _ = lead
    is_smooth = model.unsummed.size > 0 and bool(model.discrete.is_summed.all())
    return warmup.shortcuts and warmup.tune >= shortcut.LEAST_TUNE and is_smooth


def _may_reparameterize(lead: Cold) -> bool:
    return lead.warmup.reparameterize and lead.model.reparameterizer.may_apply()


def _choose(lead: Cold, own: Preview, stop: np.ndarray) -> Choice:
    """Choose the coordinates, and the ``target_accept`` if that is "auto"."""
    (model, warmup, _), choice = lead, Choice()
    if (latest := model.latest_decision)[0] == warmup:
        return latest[1].choice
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
        batch_of_chains.buffers_for(size, [Span(0, _TRIAL_DRAWS)], [1], [[size + 1]]),
    )
    out.calls[0, :3] = batch.spaces[0].function  # so that a draw's outputs are its gradient
    batch_of_chains.draw(workspace, out, stop)
    check(workspace, batch.spaces, stop)
    if out.failed[0] >= 0:
        raise CannotBuild("the density raised an error at a draw of a trial")
    return Preview(out.positions, out.outputs.reshape(-1, size + 1)[:, :size])
