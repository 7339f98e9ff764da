"""Search densities for their modes: where scouts set out from, and when enough have been sent."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from ...batches import in_groups
from ..nuts.density import NULL
from ..protocol import Cancelled
from . import mirrors, mixture
from .climbing import climber_for
from .surface import Surface
from .tops import NO_TOP, Scouts, Surfaces, Tops, send, tops_for

_SMALL_SCALE = -4.0
"""Where a scout holds a constrained element, such as the log of a noise scale, relative to its
usual start. With little noise the other parameters follow the data, however unlikely a priori."""
_PLAIN, _CHOOSY, _HOPPING = (24, 1), (24, 8), (16, 16)
"""The scouts of each kind in a round, and the tries of which each takes the highest."""
_FIRST = 6
"""If none of the first so many scouts reaches a top, as in a funnel, no more are sent."""
_MOST_ROUNDS, _MOST_NEIGHBOURS = 16, 1024
_OFTEN, _RARE_MASS = 4, 0.05
"""A search ends when all but this share of the mass is at tops that were reached so many times."""
_NEGLIGIBLE, _WORTH_EXPLORING = 14.0, 7.0
"""The nats of mass below the best top at which one is forgotten, and at which the discrete values
next to its own are no longer tried."""
_LEAST_SHARE, _REAL_SHARE = 1e-5, 0.01
"""The share of the mass beside the best top from which chains jump, and that of a mode from which
a chain starts in it."""


class Elements(NamedTuple):
    """What the elements of a position are. The densities of a batch have this in common."""

    continuous: np.ndarray
    """The indices of those that a scout can move."""
    discrete: np.ndarray
    categories: np.ndarray
    """The indices of the discrete elements, and each one's number of categories or 0."""


class Terrain(NamedTuple):
    """A density that is to be searched. Positions are in rows."""

    surface: Surface
    usual: np.ndarray
    """The model's usual start."""
    is_constrained: np.ndarray
    given: np.ndarray
    """The starts that the user or an earlier try gave the chains."""
    keeps_labels: bool
    """True if the mirror images of those are not wanted."""
    prior: np.ndarray | None
    """Some draws from the prior. Without them, only two scouts set out from the usual start."""
    stream: tuple[int | tuple[int, ...], tuple[int, ...]]
    """The entropy and the spawn key of the scouts' random numbers."""


class Found(NamedTuple):
    """What a search has found."""

    centres: np.ndarray
    """(top, size): a top of each mode with real mass, the largest first."""
    axes: np.ndarray
    """(top, axis, size): the axes of Laplace's approximation at each."""
    given_leads_there: Sequence[bool]
    """For each given start, True if it leads to a top with mass."""
    is_only_top: bool
    mixture: bytes | None = None
    """The table of `jumps`, if there is more than one place to jump to."""
    mirrored: bytes | None = None
    is_unfinished: bool = False
    """True if scouts were still finding new modes with real mass when they had to stop."""


def search(terrains: Sequence[Terrain], elements: Elements, stop: np.ndarray) -> list[Found | None]:
    """Search each density. The result is None where the highest ground had no top."""

    def likeness(terrain: Terrain) -> object:
        is_brief = terrain.prior is None
        return (len(terrain.given), terrain.is_constrained.tobytes()) if is_brief else id(terrain)

    return in_groups(terrains, likeness, lambda alike: _search_alike(alike, elements, stop))


@cache
def load_kernels() -> None:
    """Compile the kernels now, where Ctrl-C can reach and no target's clock is running."""
    none = np.empty(0, np.int64)
    scouts = Scouts(np.empty((1, 0, 1, 1)), np.empty((1, 1)), np.empty((0, 1), bool), none[None])
    surface = Surface(NULL, none, np.empty(0), np.empty(0))
    send(
        Surfaces.of([surface]),
        none,
        scouts,
        tops_for(0, 0, 1, 1),
        climber_for(1, 1),
        np.zeros(1, bool),
    )
    mixture.load_kernel(surface)


def _search_alike(
    terrains: Sequence[Terrain], elements: Elements, stop: np.ndarray
) -> list[Found | None]:
    """Send the scouts that every density gets. One that is to get more comes alone."""
    first, usual = terrains[0], np.array([terrain.usual for terrain in terrains])
    small_scales = usual + _SMALL_SCALE * first.is_constrained
    given = np.array([terrain.given for terrain in terrains])
    starts = np.concatenate([usual[:, None], small_scales[:, None], given], axis=1)
    held = np.outer(np.arange(starts.shape[1]) == 1, first.is_constrained)
    spread, room = np.maximum(np.abs(usual), 1), starts.shape[1]
    if first.prior is not None:
        spread[0], room = _spread_of(first.prior), room + 2 * _MOST_NEIGHBOURS
    tops = tops_for(len(terrains), room, usual.shape[1], elements.continuous.size)
    reached = _sent(terrains, elements, starts[:, :, None], spread, held, tops, stop)
    results = []
    for d, (terrain, own) in enumerate(zip(terrains, reached[:, 2:].tolist(), strict=True)):
        one = Tops(*(x[d : d + 1] for x in tops))
        results.append(_Search(terrain, elements, spread[d], one, stop).finish(own))
    return results


def _sent(
    terrains: Sequence[Terrain],
    elements: Elements,
    starts: np.ndarray,
    spread: np.ndarray,
    held: np.ndarray,
    tops: Tops,
    stop: np.ndarray,
) -> np.ndarray:
    """Send `Scouts` with these fields, and return what they ``reached``."""
    scouts = Scouts(
        np.ascontiguousarray(starts), spread, held, np.empty(starts.shape[:2], np.int64)
    )
    surfaces = Surfaces.of([terrain.surface for terrain in terrains])
    climber = climber_for(spread.shape[1], elements.continuous.size)
    send(surfaces, elements.continuous, scouts, tops, climber, stop)
    if stop[0]:
        raise Cancelled
    return scouts.reached


def _spread_of(draws: np.ndarray) -> np.ndarray:
    """Return a standard deviation for each element that a heavy tail does not inflate."""
    low, high = np.quantile(draws, [0.16, 0.84], axis=0)
    return np.where(high > low, (high - low) / 2, 1.0)


class _Search:
    """The search of one density, once the first scouts have put their ``tops`` on the list."""

    def __init__(
        self, terrain: Terrain, elements: Elements, spread: np.ndarray, tops: Tops, stop: np.ndarray
    ) -> None:
        self._terrain, self._elements, self._spread, self._tops = terrain, elements, spread, tops
        self._stop, self._log_volumes = stop, np.empty(0)
        self._reached = np.empty(0, np.int64)
        """The reports of the scouts that set out from the prior."""
        self._neighbours: list[tuple[int, int]] | None = []
        """The pairs of tops that differ in one discrete step, or None if not all are known."""

    def finish(self, from_given: Sequence[int]) -> Found | None:
        """Send any further scouts, and sum up. ``from_given`` has the given starts' reports."""
        tops, terrain = self._tops, self._terrain
        is_finished = terrain.prior is None or self._go_on(self._rng)
        if not self._has_best_top():
            return None
        if tops.found[0] > 1:
            return self._weighed(from_given, is_finished, self._rng)
        return Found(tops.positions[0, :1], tops.axes[0, :1], [at == 0 for at in from_given], True)

    def _has_best_top(self) -> bool:
        """Tell whether the highest point so far is a top, and not on the way to an edge or neck."""
        heights = self._tops.heights[0, : self._tops.found[0]]
        return bool(heights.max(initial=-np.inf) > self._tops.highest_elsewhere[0] - 0.1)

    @cached_property
    def _rng(self) -> np.random.Generator:
        entropy, key = self._terrain.stream
        return np.random.default_rng(np.random.SeedSequence(entropy, spawn_key=key))

    def _go_on(self, rng: np.random.Generator) -> bool:
        """Send rounds of scouts until the mass has been found. Return False if it never was."""
        if (self._send(self._from_prior(_FIRST, 1, rng)) == NO_TOP).all() and not self._tops.found[
            0
        ]:
            return True
        for rounds in range(1, _MOST_ROUNDS + 1):
            for scouts, tries in (_PLAIN, _CHOOSY):
                reached = self._send(self._from_prior(scouts, tries, rng), holding=True)
                self._reached = np.r_[self._reached, reached]
            if not self._has_best_top():
                return True
            self._send(self._hops(*_HOPPING, rng))
            if self._tops.found[0] > 1 and rounds == 1:
                continue
            if self._elements.discrete.size:
                self._try_neighbours()
                return True
            if softmax(self._log_masses())[self._hits() < _OFTEN].sum() < _RARE_MASS:
                return True
        return False

    def _send(self, starts: np.ndarray, holding: bool = False) -> np.ndarray:
        """Send scouts from ``starts`` (scout, try, size). If ``holding``, every third holds."""
        terrain = self._terrain
        held = np.outer(holding & (np.arange(len(starts)) % 3 == 0), terrain.is_constrained)
        arrays = starts[None], self._spread[None], held
        return _sent([terrain], self._elements, *arrays, self._tops, self._stop)[0]

    def _from_prior(self, scouts: int, tries: int, rng: np.random.Generator) -> np.ndarray:
        """Blur the prior's draws, so that a few of them give any number of starts."""
        prior, moving = self._terrain.prior, self._elements.continuous
        assert prior is not None
        starts = prior[rng.integers(len(prior), size=(scouts, tries))]
        blur = rng.standard_t(3, (scouts, tries, moving.size))
        starts[..., moving] += 0.3 * self._spread[moving] * blur
        return starts

    def _hops(self, scouts: int, tries: int, rng: np.random.Generator) -> np.ndarray:
        """Start from good tops, each with one element drawn anew. That scans a narrow one best."""
        log_masses, size = self._log_masses(), self._spread.size
        origins = rng.choice(log_masses.size, scouts, p=softmax(log_masses / 4))
        known, new = self._tops.positions[0, origins, None], self._from_prior(scouts, tries, rng)
        is_changed = np.arange(size) == rng.integers(size, size=(scouts, 1, 1))
        # A try that stays on the top's own hill would be the highest, and find nothing.
        width = np.linalg.norm(self._tops.axes[0, origins], axis=1)[:, None]
        new[is_changed & (np.abs(new - known) <= 4 * width)] = np.nan
        new[..., self._elements.discrete] = np.where(np.isnan(new), known, new)[
            ..., self._elements.discrete
        ]
        return np.where(is_changed, new, known)

    def _try_neighbours(self) -> None:
        """From each top with mass, climb again with one discrete element a step away."""
        at, categories = self._elements.discrete, self._elements.categories
        explored, tried, pairs = set[int](), dict[bytes, int](), list[tuple[int, bytes]]()
        while len(tried) < _MOST_NEIGHBOURS:
            log_masses, starts = self._log_masses(), dict[bytes, np.ndarray]()
            good = np.flatnonzero(log_masses > log_masses.max() - _WORTH_EXPLORING)
            if not (
                new := [top for top in good[np.argsort(-log_masses[good])] if top not in explored]
            ):
                self._neighbours = [(top, tried[key]) for top, key in pairs if tried[key] >= 0]
                return
            for top in new:
                explored.add(top)
                for i, count in zip(at, categories, strict=True):
                    position = self._tops.positions[0, top]
                    for value in range(count) or position[i] + np.array([-1, 1]):
                        start = position.copy()
                        start[i] = value
                        pairs.append((top, key := start[at].tobytes()))
                        if key not in tried:
                            starts.setdefault(key, start)
                if len(tried) + len(starts) >= _MOST_NEIGHBOURS:
                    break
            if starts:
                reached = self._send(np.array([*starts.values()])[:, None])
                tried.update(zip(starts, reached.tolist(), strict=True))
        self._neighbours = None

    def _hits(self) -> np.ndarray:
        return np.bincount(self._reached[self._reached >= 0], minlength=self._tops.found[0])

    def _log_masses(self) -> np.ndarray:
        """Return each top's mass by Laplace's method, up to a common factor."""
        tops, known, count = self._tops, self._log_volumes.size, self._tops.found[0]
        new = np.linalg.slogdet(tops.axes[0, known:count][..., self._elements.continuous])[1]
        self._log_volumes = np.r_[self._log_volumes, new]
        return tops.heights[0, :count] + self._log_volumes

    def _modes(self, log_masses: np.ndarray) -> np.ndarray:
        """Return the top at which each top ends, if it goes on uphill by discrete steps."""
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

    def _weighed(
        self, from_given: Sequence[int], is_finished: bool, rng: np.random.Generator
    ) -> Found:
        """Choose the tops that matter, and make the mixture that the chains jump by."""
        tops, log_masses, size = self._tops, self._log_masses(), self._spread.size
        kept = np.argsort(-log_masses, kind="stable")
        kept = kept[log_masses[kept] > log_masses.max() - _NEGLIGIBLE]
        centres, axes = tops.positions[0], tops.axes[0]
        images = mirrors.Images(centres[kept], axes[kept], tops.heights[0, kept], log_masses[kept])
        is_unfinished = not is_finished and images.may_be_many_more(self._hits()[kept])
        anchors = [np.flatnonzero(kept == top) for top in from_given]
        wanted = np.arange(kept.size)
        if self._terrain.keeps_labels and (ends := [top for top in from_given if top >= 0]):
            wanted = images.with_the_labels_of(np.concatenate(anchors), centres[ends])
        wanted = wanted[: mixture.most_components(size)]
        kept, table = kept[wanted], None
        shares, modes = softmax(log_masses[kept]), self._modes(log_masses)[kept]
        if shares[1:].sum() > _LEAST_SHARE:
            components = centres[kept], axes[kept], log_masses[kept], modes
            table = mixture.fitted(self._terrain.surface, *components, rng)
        firsts = np.sort(np.unique(modes, return_index=True)[1])
        real = kept[
            firsts[(firsts == 0) | (np.bincount(modes, shares)[modes[firsts]] > _REAL_SHARE)]
        ]
        return Found(
            centres[real],
            axes[real],
            [top in (kept if table else real) for top in from_given],
            False,
            table,
            images.differences(wanted),
            is_unfinished and table is not None,
        )
