"""Search one density for its modes, by optimisations from many starts (*scouts*).

This module chooses the starts, and decides when there have been enough.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np
from scipy.special import softmax

from ...samplers.protocol import Cancelled
from .climbing import climber_for
from .terrain import CONTINUOUS, Terrain
from .tops import NO_TOP, Scouts, Surfaces, Tops, send

_FIRST = 6
"""The number of scouts after which the search ends if none has reached a top, as in a funnel."""
_PLAIN, _CHOOSY, _HOPPING = (24, 1), (24, 8), (16, 16)
"""The scouts of each kind in a round, and the candidate starts of which each takes the best."""
_REACHES = np.array([1.0, 1, 1, 3, 10, 30])
"""The distances from the usual start within which each round has two opposite scouts.

These find the modes that the jittered chains of ``pm.sample`` would, however narrow the prior.
"""
_MOST_ROUNDS, _MOST_NEIGHBOURS = 16, 1024
ROOM = 2 * _MOST_NEIGHBOURS
"""An upper bound on the number of tops that one search can find."""
_OFTEN, _RARE_MASS = 4, 0.05
"""A search ends when all but this share of the mass is at tops reached this many times."""
_WORTH_EXPLORING = 9.0
"""The nats of mass below the best top beyond which a top's discrete neighbours are not tried."""


def sent(
    terrains: Sequence[Terrain],
    starts: np.ndarray,
    spread: np.ndarray,
    held: np.ndarray,
    tops: Tops,
    stop: np.ndarray,
) -> np.ndarray:
    """Run an optimisation from each of the ``starts``, and return the top that each reached.

    The arguments and the result are described in `Scouts`.
    """
    reached = np.empty(starts.shape[:2], np.int64)
    scouts = Scouts(np.ascontiguousarray(starts), spread, held, reached)
    surfaces = Surfaces.of([terrain.surface for terrain in terrains])
    continuous = np.flatnonzero(terrains[0].categories == CONTINUOUS)
    send(surfaces, continuous, scouts, tops, climber_for(spread.shape[1], continuous.size), stop)
    if stop[0]:
        raise Cancelled
    return reached


class Expedition:
    """The search of one density for further modes, given the local maxima (``tops``) so far."""

    def __init__(self, terrain: Terrain, spread: np.ndarray, tops: Tops, stop: np.ndarray) -> None:
        self._terrain, self._spread, self._tops, self._stop = terrain, spread, tops, stop
        self._log_volumes: list[float] = []
        self._reports: list[int] = []
        """The top that each scout from the prior has reached."""
        self._neighbours: list[tuple[int, int]] | None = []
        """The pairs of tops that differ in one discrete step, or None if not all are known."""
        self.was_cut_short = False

    @cached_property
    def rng(self) -> np.random.Generator:
        entropy, key = self._terrain.stream
        return np.random.default_rng(np.random.SeedSequence(entropy, spawn_key=key))

    def tops(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the position, the log density and the axes of each local maximum so far."""
        tops, found = self._tops, (0, slice(self._tops.found[0]))
        return tops.positions[found], tops.heights[found], tops.axes[found]

    def has_best_top(self) -> bool:
        """Tell whether the highest point so far is a local maximum, not an edge or a neck."""
        return bool(max(self.tops()[1], default=-np.inf) > self._tops.highest_elsewhere[0] - 0.1)

    def hits(self) -> np.ndarray:
        """Count the optimisations from draws of the prior that ended at each local maximum."""
        reached = np.array([top for top in self._reports if top >= 0], int)
        return np.bincount(reached, minlength=self._tops.found[0])

    def log_masses(self) -> np.ndarray:
        """Return each local maximum's log mass by Laplace's method, up to a common constant."""
        (_, heights, axes), continuous = self.tops(), self._terrain.categories == CONTINUOUS
        self._log_volumes += [*np.linalg.slogdet(axes[len(self._log_volumes) :, :, continuous])[1]]
        return heights + self._log_volumes

    def modes(self) -> np.ndarray:
        """Group the tops into modes, and return for each top the highest top of its mode.

        A top belongs to the mode that it leads to by changing one discrete element at a time,
        uphill.
        """
        log_masses = self.log_masses()
        if self._neighbours is None:
            return np.full(log_masses.size, log_masses.argmax())
        higher = np.arange(log_masses.size)
        for pair in self._neighbours:
            for top, other in (pair, pair[::-1]):
                if (log_masses[other], other) > (log_masses[higher[top]], higher[top]):
                    higher[top] = other
        while (higher[higher] != higher).any():
            higher = higher[higher]
        return higher

    def go_on(self, from_given: Sequence[int]) -> None:
        """Send rounds of scouts from the prior, until the mass has been found or cannot be.

        The tops ``from_given`` starts were not found by luck, and so count as often reached.
        """
        self._reports += _OFTEN * list(from_given)
        if known := self._terrain.known:
            self._send(np.array(known)[:, None])
        if (self._send(self._from_prior(_FIRST, 1)) == NO_TOP).all() and not self._tops.found[0]:
            return
        for rounds in range(1, _MOST_ROUNDS + 1):
            for kind in (_PLAIN, _CHOOSY):
                self._reports += self._send(self._from_prior(*kind), holding=True).tolist()
            self._reports += self._send(self._around_the_usual_start()).tolist()
            if not self.has_best_top():
                return
            self._send(self._hops(*_HOPPING))
            if self._tops.found[0] > 1 and rounds == 1:
                continue
            if (self._terrain.categories != CONTINUOUS).any():
                return self._try_neighbours()
            if softmax(self.log_masses())[self.hits() < _OFTEN].sum() < _RARE_MASS:
                return
        self.was_cut_short = True

    def _around_the_usual_start(self) -> np.ndarray:
        usual, continuous = self._terrain.usual, self._terrain.categories == CONTINUOUS
        offsets = _REACHES[:, None] * self.rng.uniform(-1, 1, (_REACHES.size, usual.size))
        return usual + np.r_[offsets, -offsets][:, None] * continuous

    def _send(self, starts: np.ndarray, holding: bool = False) -> np.ndarray:
        """Send scouts from ``starts`` (scout, try, element), and return the tops that they reach.

        If ``holding``, every third scout keeps the constrained elements fixed at first.
        """
        terrain, spread = self._terrain, self._spread[None]
        held = np.outer(holding & (np.arange(len(starts)) % 3 == 0), terrain.is_constrained)
        return sent([terrain], starts[None], spread, held, self._tops, self._stop)[0]

    def _from_prior(self, scouts: int, tries: int) -> np.ndarray:
        """Return starts from the prior's draws, with noise so that few draws give many."""
        prior, continuous = self._terrain.prior, self._terrain.categories == CONTINUOUS
        assert prior is not None
        starts = prior[self.rng.integers(len(prior), size=(scouts, tries))]
        return starts + 0.3 * self._spread * continuous * self.rng.standard_t(3, starts.shape)

    def _hops(self, scouts: int, tries: int) -> np.ndarray:
        """Return starts at good tops with one element redrawn, which find a narrow mode soonest."""
        (centres, _, axes), size = self.tops(), self._spread.size
        origins = self.rng.choice(len(centres), scouts, p=softmax(self.log_masses() / 4))
        known, new = centres[origins, None], self._from_prior(scouts, tries)
        # A try that stays on the top's own hill would be the highest, and find nothing.
        width = np.linalg.norm(axes[origins], axis=1)[:, None]
        new[np.abs(new - known) < 4 * width] = np.nan
        is_changed = np.arange(size) == self.rng.integers(size, size=(scouts, 1, 1))
        return np.where(is_changed, new, known)

    def _try_neighbours(self) -> None:
        """Optimise again from each top that has mass, with one discrete element moved by a step."""
        is_discrete = self._terrain.categories != CONTINUOUS
        explored, reached, pairs = set[int](), dict[bytes, int](), list[tuple[int, bytes]]()
        while len(reached) < _MOST_NEIGHBOURS:
            log_masses, starts = self.log_masses(), dict[bytes, np.ndarray]()
            good = np.flatnonzero(log_masses > log_masses.max() - _WORTH_EXPLORING)
            if not (new := sorted({*good.tolist()} - explored, key=lambda top: -log_masses[top])):
                self._neighbours = [(top, reached[key]) for top, key in pairs if reached[key] >= 0]
                return
            for top in new:
                explored.add(top)
                for start in self._a_step_from(self._tops.positions[0, top]):
                    pairs.append((top, key := start[is_discrete].tobytes()))
                    if key not in reached:
                        starts.setdefault(key, start)
                if len(reached) + len(starts) >= _MOST_NEIGHBOURS:
                    break
            if starts:
                tops = self._send(np.array([*starts.values()])[:, None])
                reached.update(zip(starts, tops.tolist(), strict=True))
        self._neighbours = None

    def _a_step_from(self, position: np.ndarray) -> Iterator[np.ndarray]:
        """Yield a position's neighbours. A count has 0 as one, in case it is zero-inflated."""
        for i, count in enumerate(self._terrain.categories):
            if count != CONTINUOUS:
                for value in range(count) or (position[i] - 1, position[i] + 1, 0):
                    yield np.where(np.arange(position.size) == i, value, position)
