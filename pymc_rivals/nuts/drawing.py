"""Run the NUTS chains of a batch of models, each chain in the coordinates that its state names."""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable, Mapping, Sequence
from contextlib import suppress
from itertools import accumulate
from typing import Any, NamedTuple, TypeVar

import numpy as np

from ..compiler.calling import NULL
from ..compiler.model_density import Again, ModelDensity
from ..reparameterize.trial import Choice, Reparameterizer
from ..samplers.protocol import Cancelled, Span
from . import batch_of_chains
from .moves.discrete import DiscreteElements, likeness, unsummed_at
from .moves.metric import log_volume
from .state import Extras, State, extras_of, packed, stacked, unpacked, with_extras
from .summing.summed_density import SummedDensity
from .warmup.warming import Lesson

T = TypeVar("T")


class Decision(NamedTuple):
    """The coordinates and the tuning that a model's first chain has found for all its chains."""

    choice: Choice = Choice()
    lesson: Lesson | None = None
    """The first chain's metric, step size and move, if it settled early in the warm-up."""


class NutsModel:
    """A model as NUTS sees it: its compiled ``density``, discrete elements and initial position."""

    def __init__(
        self,
        density: ModelDensity,
        discrete: DiscreteElements,
        transforms: Sequence[str | None],
        start: np.ndarray,
        max_depth: int,
        summed: SummedDensity | None = None,
    ) -> None:
        self.summed = summed
        """The density that NUTS sees, if any discrete variable is summed out."""
        self.density, self.discrete, self.max_depth = density, discrete, max_depth
        self.unsummed = unsummed_at(discrete, density.size)
        self.is_constrained = [name is not None for name in transforms]
        """A flag for each free variable."""
        self.reparameterizer = Reparameterizer(density, transforms, start, summed)
        self.work = 150 + 10 * density.size + (summed or density).work
        """A guess at the nanoseconds of a leapfrog step in the model's own coordinates."""
        self.latest_decision: tuple[Hashable, Decision] = None, Decision()
        """The first chain's `Warmup` and its `Decision`, cached for chains that warm up apart."""
        self.trusted: bytes | None = None
        """The packed coordinates that were last checked against this process's graph."""

    @property
    def likeness(self) -> Hashable:
        """A key that models must have in common for their chains to be in one batch."""
        return self.density.size, self.max_depth, likeness(self.discrete)

    def log_volume(self, state: State) -> float:
        """Return the log of the volume that a chain's metric spans, in the model's coordinates."""
        chain, coordinates = unpacked(state), extras_of(state).coordinates
        if coordinates is None:
            return log_volume(chain.metric)
        log_jacobian = self.reparameterizer.map_of(coordinates).to_model(chain.position)[1]
        return log_volume(chain.metric) + float(log_jacobian)


class Space:
    """A model's density in the coordinates that its chains move in, for use on one thread.

    Those are the model's own, unless packed conditional ``coordinates`` are given.
    """

    def __init__(self, model: NutsModel, coordinates: bytes | None = None) -> None:
        self.model, self.coordinates, self.work = model, coordinates, model.work
        self.function, self._fallback = model.density.logp(), model.density.fallback()
        self._sums = model.summed.calls() if model.summed else None
        if self._sums:
            self.function, self._fallback = self._sums.density, self._sums.fallback
        self._mapping, self.conversion = None, NULL
        if coordinates is not None:
            self._mapping = mapping = model.reparameterizer.map_of(coordinates)
            self.function, self._fallback = map(mapping.density, (self.function, self._fallback))
            self.conversion = mapping.conversion()
            self.work += mapping.coordinates.work
            if self._sums:
                self._sums.convert_by(self.conversion)

    @property
    def addresses(self) -> tuple[int, ...]:
        """The addresses of the density's compiled code, as a row of `Workspace.densities`."""
        return *self.function, *self._fallback, self._sums.address if self._sums else 0

    def point_at(self, position: np.ndarray) -> np.ndarray:
        """Return a position of the model in these coordinates."""
        if self.coordinates is None:
            return position
        return self.model.reparameterizer.points_at(self.coordinates, position[None])[0]

    def position_at(self, point: np.ndarray) -> np.ndarray:
        return self._mapping.to_model(point)[0] if self._mapping else point

    def state(self, chain: bytes, point: np.ndarray, extras: Extras) -> State:
        """Join a packed ``chain`` and its ``extras`` into a `State`.

        In conditional coordinates, also record the model's own position at ``point``.
        """
        if self._mapping:
            extras = extras._replace(position=self.position_at(point))
        return with_extras(chain, extras)

    def mended(self, fault: np.ndarray) -> bool:
        """Handle a chain whose density was not finite, and return whether to run it again.

        That is so if the model's fallback has only now been compiled. Otherwise, if the compiled
        code raised at the point ``fault``, raise the same error in Python.
        """
        if self._fallback is NULL and self.model.density.compile_fallback():
            return True
        if not math.isnan((position := self.position_at(fault))[0]):
            self.model.density.explain(position)
        return False


def check(
    workspace: batch_of_chains.Workspace,
    spaces: Sequence[Space] | Mapping[int, Space],
    stop: np.ndarray,
) -> None:
    """Raise if the chains' last run was cancelled, failed, or has to be repeated (`Again`).

    ``spaces`` has a `Space` for each chain.
    """
    if stop[0]:
        raise Cancelled
    troubled = workspace.not_finite.nonzero()[0].tolist()
    if [i for i in troubled if spaces[i].mended(workspace.fault[i])]:
        raise Again


def until_it_stands(work: Callable[..., T], *arguments: Any) -> T:
    """Call ``work``, and repeat it for as long as it raises `Again`."""
    while True:
        with suppress(Again):
            return work(*arguments)


class ToDraw(NamedTuple):
    """A request for one span of draws from some chains of one model."""

    model: NutsModel
    states: Sequence[State]
    span: Span
    sizes: Sequence[int]
    """The elements of each of a draw's outputs."""


class Made(NamedTuple):
    """The draws that were made for one `ToDraw`.

    The arrays are (chain, kept draw, ...), and are views of the whole batch's.
    """

    states: list[State]
    positions: np.ndarray
    """The positions, in the model's own coordinates, as are the log densities in ``stats``."""
    stats: np.ndarray
    outputs: list[np.ndarray]
    """The draws of each recorded variable, flattened."""
    is_finite: bool
    divergent: np.ndarray
    """The numbers of the transitions that diverged."""
    failure: np.ndarray | None
    """A position at which the outputs could not be computed, if there was one."""
    work: float
    """An estimate of the nanoseconds that the draws took."""


def draw(batch: Sequence[ToDraw], stop: np.ndarray) -> list[Made]:
    """Draw for a batch of models in one compiled call.

    They must share their compiled program, and have equal `NutsModel.likeness`.
    """
    first, extras = batch[0].model, [extras_of(state) for one in batch for state in one.states]
    counts, spaces, calls = [len(one.states) for one in batch], list[Space](), []
    for model, states, _, sizes in batch:
        outputs, known = model.density.outputs(sum(sizes)), dict[bytes | None, Space]()
        for own in extras[len(spaces) : len(spaces) + len(states)]:
            if own.coordinates not in known:
                known[own.coordinates] = Space(model, own.coordinates)
            spaces.append(known[own.coordinates])
            calls.append(outputs + spaces[-1].conversion)
    chain_states = stacked([state for one in batch for state in one.states])
    workspace = batch_of_chains.workspace_for(chain_states, first.discrete, first.max_depth, extras)
    spans, all_sizes = [one.span for one in batch], [one.sizes for one in batch]
    out = batch_of_chains.buffers_for(first.density.size, spans, counts, all_sizes)
    workspace.densities[:], out.calls[:] = [space.addresses for space in spaces], calls
    batch_of_chains.draw(workspace, out, stop)
    check(workspace, spaces, stop)
    after = [*map(Space.state, spaces, packed(chain_states), chain_states.position, extras)]
    return _split(batch, out, after, (1 + out.steps) * [space.work for space in spaces])


def _split(
    batch: Sequence[ToDraw], out: batch_of_chains.DrawBuffers, states: list[State], work: np.ndarray
) -> list[Made]:
    """Give each model its part of the buffers."""
    starts = [0, *accumulate(len(one.states) for one in batch)]
    rows, transitions = out.first_row[starts].tolist(), out.first_transition[starts].tolist()
    failed = np.maximum.reduceat(out.failed, starts[:-1]).tolist()
    is_finite = np.logical_and.reduceat(out.is_finite, starts[:-1]).tolist()
    works, places = np.add.reduceat(work, starts[:-1]).tolist(), out.places[starts[:-1]].tolist()
    diverged = out.diverging.nonzero()[0]
    ends, made = diverged.searchsorted(transitions).tolist(), []
    for t, (_, own, span, sizes) in enumerate(batch):
        shape, count = (len(own), span.rows), rows[t + 1] - rows[t]
        divergent = diverged[ends[t] : ends[t + 1]]
        made.append(
            Made(
                states[starts[t] : starts[t + 1]],
                out.positions[rows[t] : rows[t + 1]].reshape(*shape, out.positions.shape[1]),
                out.stats[rows[t] : rows[t + 1]].reshape(shape),
                [
                    out.outputs[at : at + count * size].reshape(*shape, size)
                    for at, size in zip(places[t], sizes, strict=True)
                ],
                is_finite[t],
                span.start + (divergent - transitions[t]) % span.length
                if divergent.size
                else divergent,
                None if failed[t] < 0 else out.positions[failed[t]],
                works[t],
            )
        )
    return made
