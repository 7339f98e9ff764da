"""Search densities for their modes, and choose the tops that the chains are to jump between."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from functools import cache

import numpy as np
from scipy.special import softmax

from ...compiler.calling import NULL
from ...util.batches import in_groups
from . import mirrors, mixture
from .climbing import climber_for
from .expedition import ROOM, Expedition, sent
from .surface import Surface
from .terrain import CONTINUOUS, ORDERED, Found, Terrain
from .tops import Scouts, Surfaces, Tops, send, tops_for

_SCALES = (0.0, -4.0, 3.0)
"""The offsets of the first scouts' constrained elements from the usual start.

The second scout holds them there at first: with little noise, the other parameters follow the data,
whatever their priors.
"""
_NEGLIGIBLE = 14.0
"""The nats of mass below the best top beyond which a top is dropped."""
_FEW_ELEMENTS = 12
"""The most parameters for which a mixture is also fitted to a single mode, in case it is curved."""
_LEAST_SHARE, _REAL_SHARE = 1e-5, 0.01
"""The mass outside the best top at which chains jump, and that of a mode in which one starts."""


def search(terrains: Sequence[Terrain], stop: np.ndarray) -> list[Found | None]:
    """Search densities of one size for their modes.

    A result is None if the highest point that was reached is no local maximum, as in a funnel.
    """
    return in_groups(terrains, _likeness, lambda alike: _search_alike(alike, stop))


@cache
def load_kernels() -> None:
    """Compile the kernels now, where Ctrl-C can reach and no target's clock is running."""
    none, stop = np.empty(0, np.int64), np.zeros(1, bool)
    scouts = Scouts(np.empty((1, 0, 1, 1)), np.empty((1, 1)), np.empty((0, 1), bool), none[None])
    surface = Surface(NULL, none, np.empty(0), np.empty(0))
    send(Surfaces.of([surface]), none, scouts, tops_for(0, 0, 1, 1), climber_for(1, 1), stop)
    mixture.load_kernel(surface)


def _likeness(terrain: Terrain) -> Hashable:
    """Return the key by which searches are batched. One with draws from the prior runs alone."""
    is_brief = terrain.prior is None
    return (len(terrain.given), terrain.is_constrained.tobytes()) if is_brief else id(terrain)


def _search_alike(terrains: Sequence[Terrain], stop: np.ndarray) -> list[Found | None]:
    """Send the scouts that every density gets, and then any further ones."""
    first, usual = terrains[0], np.array([terrain.usual for terrain in terrains])
    around = usual[:, None] + np.outer(_SCALES, first.is_constrained)
    given = np.array([terrain.given for terrain in terrains])
    starts = np.concatenate([around, given], axis=1)
    held = np.outer(np.arange(starts.shape[1]) == 1, first.is_constrained)
    spread, room = np.maximum(np.abs(usual), 1), starts.shape[1]
    if first.prior is not None:
        spread[0], room = _spread_of(first.prior), room + ROOM
    axes = int((first.categories == CONTINUOUS).sum())
    tops = tops_for(len(terrains), room, usual.shape[1], axes)
    reached = sent(terrains, starts[:, :, None], spread, held, tops, stop)
    from_given = reached[:, len(_SCALES) :].tolist()
    results: list[Found | None] = []
    for d, terrain in enumerate(terrains):
        own = Expedition(terrain, spread[d], Tops(*(x[d : d + 1] for x in tops)), stop)
        if terrain.prior is not None:
            own.go_on(from_given[d])
        results.append(_found(terrain, own, from_given[d]) if own.has_best_top() else None)
    return results


def _spread_of(draws: np.ndarray) -> np.ndarray:
    """Return a standard deviation for each element that a heavy tail does not inflate."""
    low, high = np.quantile(draws, [0.16, 0.84], axis=0)
    return np.where(high > low, (high - low) / 2, 1.0)


def _found(terrain: Terrain, expedition: Expedition, from_given: Sequence[int]) -> Found:
    """Summarise a finished search. ``from_given`` has the top that each given start led to."""
    centres, heights, axes = expedition.tops()
    is_small = terrain.prior is not None and axes.shape[1] <= _FEW_ELEMENTS
    if len(centres) == 1 and not is_small:
        return Found(centres, axes, [top == 0 for top in from_given], True)
    log_masses = expedition.log_masses()
    kept = np.argsort(-log_masses, kind="stable")
    kept = kept[log_masses[kept] > log_masses.max() - _NEGLIGIBLE]
    images = mirrors.Images(
        centres[kept], axes[kept], heights[kept], log_masses[kept], terrain.categories == ORDERED
    )
    is_unfinished = expedition.was_cut_short and images.may_be_many_more(expedition.hits()[kept])
    wanted = np.arange(kept.size)
    if terrain.keeps_labels:
        places = {top: place for place, top in enumerate(kept.tolist())}
        wanted = images.with_the_labels_of(terrain.given, [*map(places.get, from_given)])
    jumping = np.isin(terrain.surface.at, terrain.jump_surface.at)
    wanted = wanted[: mixture.most_components(int(jumping.sum()))]
    kept, fitted = kept[wanted], None
    shares, modes = softmax(log_masses[kept]), expedition.modes()[kept]
    has_other_tops = bool(shares[1:].sum() > _LEAST_SHARE)
    if has_other_tops or is_small:
        some = slice(None if has_other_tops else 1)
        parts = centres[kept][:, jumping], axes[kept][..., jumping], shares, modes
        tops = mixture.Components(*(part[some] for part in parts))
        fitted = mixture.fitted(terrain.jump_surface, tops, terrain.is_thorough, expedition.rng)
    is_usable = fitted is not None and fitted.efficiency > mixture.USELESS
    firsts = np.sort(np.unique(modes, return_index=True)[1])
    real = kept[firsts[(firsts == 0) | (np.bincount(modes, shares)[modes[firsts]] > _REAL_SHARE)]]
    return Found(
        centres[real],
        axes[real],
        [top in (kept if is_usable and has_other_tops else real) for top in from_given],
        len(centres) == 1,
        has_other_tops,
        fitted,
        terrain.surface.at[images.differences(wanted)].tobytes() or None,
        is_unfinished and is_usable,
    )
