"""Look for the modes of a batch of models before their warm-up, and choose where chains start."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
from pymc.logprob.transforms import CircularTransform

from ...compiler.calling import evaluate_rows
from ...model.sharing.structure import Structure
from ...reparameterize.coordinates.coordinates import Coordinates
from ...samplers.protocol import Warmup
from ...samplers.pymc.prior_draws import prior_positions
from ..drawing import NutsModel, Space
from ..state import Extras
from .mixture import GOOD, USELESS
from .regressions import ModelKind, model_kind
from .search import load_kernels, search
from .surface import Surface
from .terrain import CONTINUOUS, ORDERED, Found, Terrain

if TYPE_CHECKING:
    from ...samplers.pymc.model_sampler import BoundModel
    from ..sampler import NutsSampler

_MOST_ELEMENTS, _MOST_DISCRETE = 64, 16
"""The most elements, and the most discrete ones, of a model that is searched for modes.

Beyond these, Laplace's approximation is seldom good enough for a jump to be accepted, and the
combinations of discrete values are too many to list.
"""
_FEW_SUMMED = 2
"""The most summed-out elements whose values the search still tries one by one.

A value with little mass, such as a switchpoint at the very start, can then have a component
although it makes no maximum in the sum.
"""
_FOR_ONE_MODE = 0.3
"""The importance-sampling efficiency that a mixture needs for jumps within a single mode."""
_QUICK, _WITH_JUMPS = 0.3, 100
"""The efficiency of a mixture above which the warm-up is shortened, and its length then.

Such jumps forget the start within a few transitions, so only a step size has to be found.
"""
_FEW_AXES, _MANY_AXES = 4, 12
"""The numbers of continuous elements that count as few and as many, in refining a mixture.

Each further one lowers a mixture's efficiency, however mild its skew. With many, more components
mend that too slowly to be worth fitting, unless a second mode has real mass.
"""
_FAR_BELOW = 8.0
"""The nats by which an earlier fit's draw may be below a start at the best top, and be used."""
_APART = 2.0
"""The most standard deviations from a top, along each of its axes, at which chains start."""

_kinds: WeakKeyDictionary[Structure, ModelKind] = WeakKeyDictionary()


class Scouting:
    """All that the search for modes needs of a model, read while its graph is at hand."""

    def __init__(self, model: BoundModel, continuous: np.ndarray, nuts: NutsModel) -> None:
        snapshot, structure, _, points = model
        discrete, summed = nuts.discrete, continuous.size - nuts.unsummed.size
        self.has_initvals = snapshot.has_initvals
        self.at = nuts.unsummed if summed > _FEW_SUMMED else np.arange(continuous.size)
        """The indices of the elements that are searched over. The arrays below have only those."""
        categories = np.full(continuous.size, CONTINUOUS)
        categories[discrete.at] = np.where(discrete.is_ordered, ORDERED, discrete.n_values)
        self.categories = categories[self.at]
        self.is_constrained = np.repeat(nuts.is_constrained, [x.size for x in points[0]])[self.at]
        self.prior: np.ndarray | None = None
        """Draws from the prior, unless the model is a regression or is not scouted."""
        moving = int(continuous.sum())
        most = min(_MOST_ELEMENTS, moving + _MOST_DISCRETE)
        self._is_wanted = moving > 0 and self.at.size <= most
        # An angle's density repeats without end, so its modes' copies could not be counted fairly.
        self._is_wanted &= CircularTransform.__name__ not in structure.transforms
        if self._is_wanted:
            if structure not in _kinds:
                _kinds[structure] = model_kind(structure.model or snapshot.model)
            self._is_wanted = _kinds[structure] is not ModelKind.HIERARCHICAL_REGRESSION
            if _kinds[structure] is ModelKind.OTHER:
                self.prior = prior_positions(model, continuous)[:, self.at]
            load_kernels()

    def applies(self, nuts: NutsModel, warmup: Warmup) -> bool:
        """Tell whether to search for modes in this warm-up.

        A model that fell back on plain Numba code has nothing summed out, and so may be too large.
        """
        is_small = nuts.unsummed.size <= self.at.size
        return self._is_wanted and is_small and warmup.modes and warmup.tune > 0


class Scouted(NamedTuple):
    """The modes that were found for a model, and any conditional coordinates they are in."""

    found: Found
    coordinates: bytes | None = None
    jumps: bool = False
    """True if the chains are to jump by the mixture that was found."""

    def added_to(self, extras: Extras, warmup: Warmup) -> Extras:
        found = self.found
        is_quick = warmup.shortcuts and warmup.may_end_early and _efficiency(found) > _QUICK
        return extras._replace(
            coordinates=self.coordinates,
            mixture=found.mixture.table if found.mixture and self.jumps else None,
            mirrored=found.mirrored,
            is_search_unfinished=found.is_unfinished or None,
            tuning_steps=_WITH_JUMPS if self.jumps and is_quick else None,
        )


def scout(targets: Sequence[tuple[NutsSampler, Warmup]], stop: np.ndarray) -> list[Scouted | None]:
    """Search a batch of models for their modes.

    A model's result is None if it was not searched, or if the search did not find where its mass
    is. It does not depend on which chain's warm-up is given.
    """
    spaces = {  # which keep their addresses valid
        i: Space(sampler.model)
        for i, (sampler, warmup) in enumerate(targets)
        if sampler.scouting.applies(sampler.model, warmup)
    }
    terrains = [_terrain(*targets[i], space) for i, space in spaces.items()]
    scouted = {
        i: _improved(*targets[i], terrain, found, stop)
        for i, terrain, found in zip(spaces, terrains, search(terrains, stop), strict=True)
        if found is not None
    }
    return [scouted.get(i) for i in range(len(targets))]


def _improved(
    sampler: NutsSampler, warmup: Warmup, terrain: Terrain, found: Found, stop: np.ndarray
) -> Scouted:
    """Search again if the first mixture fits poorly, in conditional coordinates where possible.

    A single mode gets jumps only if it is so far from Gaussian that NUTS would cross it slowly,
    and a mixture fits it well.
    """
    axes = found.axes.shape[1]
    enough = GOOD if found.has_other_tops else GOOD ** max(axes / _FEW_AXES, 1)
    if len(found.centres) == 1 and axes > _MANY_AXES:
        return Scouted(found, jumps=found.has_other_tops and _efficiency(found) > USELESS)
    if found.mixture is None or _efficiency(found) > enough:
        return Scouted(found, jumps=found.has_other_tops)
    best = Scouted(found)
    if warmup.reparameterize and (coordinates := _coordinates(sampler.model, found.mixture.draws)):
        space = Space(sampler.model, coordinates)
        (other,) = search([_in_coordinates(terrain, space, found)], stop)
        if other and _efficiency(other) > _efficiency(found):
            best = Scouted(other, coordinates)
    if _efficiency(best.found) <= GOOD:
        (other,) = search([terrain._replace(is_thorough=True)], stop)
        if other and _efficiency(other) > _efficiency(best.found):
            best = Scouted(other)
    least = USELESS if best.found.has_other_tops or found.has_other_tops else _FOR_ONE_MODE
    return best._replace(jumps=True) if _efficiency(best.found) > least else Scouted(found)


def _efficiency(found: Found) -> float:
    return found.mixture.efficiency if found.mixture else 0.0


def _coordinates(model: NutsModel, positions: np.ndarray) -> bytes | None:
    """Return conditional coordinates for a continuous model, if it has any."""
    return None if model.discrete.at.size else model.reparameterizer.learnt_from(positions)


def _in_coordinates(terrain: Terrain, space: Space, found: Found) -> Terrain:
    """Express a `Terrain` in a ``space``, with each start's effects at their conditional means."""
    assert space.coordinates is not None
    prior = found.centres if terrain.prior is None else terrain.prior
    positions = found.centres, terrain.given, prior
    with np.errstate(all="ignore"):
        points = space.model.reparameterizer.points_at(space.coordinates, np.concatenate(positions))
    points[:, Coordinates.unpacked(space.coordinates).at] = 0
    tops, given, prior = np.split(points, np.cumsum([*map(len, positions[:2])]))
    surface = terrain.surface._replace(density=space.function)
    return terrain._replace(
        surface=surface,
        jump_surface=surface,
        usual=tops[0],
        given=given,
        prior=np.r_[tops, prior[np.isfinite(prior).all(axis=1)]],
        is_thorough=True,
        known=[*tops],
    )


def start_of(
    sampler: NutsSampler, scouted: Scouted | None, warmup: Warmup, jitter: np.ndarray
) -> np.ndarray:
    """Return a chain's start: the given one if that leads to the mass, or else one near a mode.

    Chains take the modes in turn, so that R-hat shows it if they cannot cross between them.
    ``jitter`` is between -1 and 1 for each continuous element.
    """
    earlier, found = sampler.earlier_start(warmup), scouted and scouted.found
    is_plain = not found or (found.is_only_top and sampler.scouting.prior is None)
    if earlier is not None and is_plain:
        return earlier
    if not (scouted and found) or (
        found.is_only_top and sampler.scouting.has_initvals and earlier is None
    ):
        start = sampler.starts[warmup.chain % len(sampler.starts)] + jitter
        if sampler.can_start(start):
            return start
        return sampler.find_start(warmup.chain, np.random.default_rng(warmup.seed))
    top, at = 0 if warmup.is_restart else warmup.chain % len(found.centres), sampler.scouting.at
    offset = _APART * (jitter[sampler.continuous, None] * found.axes[top]).sum(axis=0)
    start = _within_windows(sampler)
    for point in (found.centres[top] + offset, found.centres[top]):
        start[at] = point
        if scouted.coordinates:
            start = Space(sampler.model, scouted.coordinates).position_at(start)
        if sampler.can_start(start):
            break
    if earlier is None or not found.given_leads_there[warmup.chain]:
        return start
    # A scout's long steps can leave a poor mode in which a chain would stay.
    space, out = Space(sampler.model), np.full((2, start.size + 1), np.nan)
    evaluate_rows(space.function, np.array([earlier, start]), out)
    return start if out[0, -1] < out[1, -1] - _FAR_BELOW else earlier


def _terrain(sampler: NutsSampler, warmup: Warmup, space: Space) -> Terrain:
    scouting, usual, model = sampler.scouting, _within_windows(sampler), sampler.model
    given = [usual if start is None else start for start in sampler.earlier_starts(warmup)]
    if not given and scouting.has_initvals:
        given = sampler.starts
    at, (entropy, key) = scouting.at, warmup.stream
    surface = jumping = Surface(space.function, model.unsummed, usual, np.empty(usual.size + 1))
    if at.size > model.unsummed.size:
        surface = Surface(model.density.logp(), at, usual.copy(), jumping.out)
    return Terrain(
        surface,
        jumping,
        scouting.categories,
        scouting.is_constrained,
        usual[at],
        np.array(given).reshape(-1, usual.size)[:, at],
        scouting.has_initvals or sampler.has_earlier_fit,
        scouting.prior,
        (entropy, key[:1]),  # the same for all chains, and in every try
    )


def _within_windows(sampler: NutsSampler) -> np.ndarray:
    """Return the usual start, with any summed elements among the values that are summed over."""
    start = sampler.starts[0].copy()
    if summed := sampler.model.summed:
        at, lowest, count = (summed.elements[name] for name in ("at", "lowest", "count"))
        start[at] = np.clip(start[at], lowest, lowest + count - 1)
    return start
