"""Look for the modes of a batch of models before their warm-up, and choose where chains start."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING
from weakref import WeakKeyDictionary

import numpy as np

from ...targets.modes.search import load_kernels, search
from ...targets.modes.surface import Surface
from ...targets.modes.terrain import CONTINUOUS, ORDERED, Found, Terrain
from ...targets.protocol import Warmup
from ..share.common_graphs import Structure
from .nuts_chains import NutsModel, Space
from .prior_draws import prior_positions
from .regressions import ModelKind, model_kind

if TYPE_CHECKING:
    from .base import BoundModel
    from .nuts import NutsSampler

_MOST_ELEMENTS, _MOST_DISCRETE = 64, 16
"""A larger position is not scouted. Laplace's approximation is seldom good enough there for a jump
to be accepted, and the combinations of more discrete values are too many to list."""
_FEW_SUMMED = 2
"""Scouts take the values of so few summed elements one by one. A value with little mass, such as a
switchpoint at the very start, can then have a component although it makes no top in the sum."""
_APART = 2.0
"""Chains start up to so many standard deviations from a top, along each of its axes."""

_kinds: WeakKeyDictionary[Structure, ModelKind] = WeakKeyDictionary()


class Scouting:
    """What scouts need to know of a model, read while its graph is at hand."""

    def __init__(self, model: BoundModel, continuous: np.ndarray, nuts: NutsModel) -> None:
        snapshot, structure, _, points = model
        discrete, summed = nuts.discrete, continuous.size - nuts.unsummed.size
        self.has_initvals = snapshot.has_initvals
        self.at = nuts.unsummed if summed > _FEW_SUMMED else np.arange(continuous.size)
        """The indices of the elements that scouts see. The arrays below have only those."""
        categories = np.full(continuous.size, CONTINUOUS)
        categories[discrete.at] = np.where(discrete.is_ordered, ORDERED, discrete.n_values)
        self.categories = categories[self.at]
        self.is_constrained = np.repeat(nuts.is_constrained, [x.size for x in points[0]])[self.at]
        self.prior: np.ndarray | None = None
        """Draws from the prior, unless the model is a regression or is not scouted."""
        moving = int(continuous.sum())
        self._is_wanted = moving > 0 and self.at.size <= min(
            _MOST_ELEMENTS, moving + _MOST_DISCRETE
        )
        if self._is_wanted:
            if structure not in _kinds:
                _kinds[structure] = model_kind(structure.model or snapshot.model)
            self._is_wanted = _kinds[structure] is not ModelKind.HIERARCHICAL_REGRESSION
            if _kinds[structure] is ModelKind.OTHER:
                self.prior = prior_positions(model, continuous)[:, self.at]
            load_kernels()

    def applies(self, nuts: NutsModel, warmup: Warmup) -> bool:
        """Tell whether to scout. A model on plain code has nothing summed, and may be too large."""
        is_small = nuts.unsummed.size <= self.at.size
        return self._is_wanted and is_small and warmup.modes and warmup.tune > 0


def scout(targets: Sequence[tuple[NutsSampler, Warmup]], stop: np.ndarray) -> list[Found | None]:
    """Search the models of one batch. The result does not depend on which chain's warm-up is given.

    It is None where there was no search, or none that tells where the mass is.
    """
    spaces = {  # which keep their addresses valid
        i: Space(sampler.model)
        for i, (sampler, warmup) in enumerate(targets)
        if sampler.scouting.applies(sampler.model, warmup)
    }
    terrains = [_terrain(*targets[i], space) for i, space in spaces.items()]
    found = dict(zip(spaces, search(terrains, stop), strict=True))
    return [found.get(i) for i in range(len(targets))]


def start_of(
    sampler: NutsSampler, found: Found | None, warmup: Warmup, jitter: np.ndarray
) -> np.ndarray:
    """Start a chain where it was told to if that leads to the mass, and else where scouts ended.

    Chains take the modes in turn, so that R-hat shows it if they cannot cross between them.
    ``jitter`` is between -1 and 1 for each continuous element.
    """
    earlier = sampler.earlier_start(warmup)
    if earlier is not None and (found is None or found.given_leads_there[warmup.chain]):
        return earlier
    if found is None or (found.is_only_top and sampler.scouting.has_initvals):
        start = sampler.starts[warmup.chain % len(sampler.starts)] + jitter
        if sampler.can_start(start):
            return start
        return sampler.find_start(warmup.chain, np.random.default_rng(warmup.seed))
    top, at = 0 if warmup.is_restart else warmup.chain % len(found.centres), sampler.scouting.at
    centre, start = found.centres[top], _within_windows(sampler)
    start[at] = centre + _APART * (jitter[sampler.continuous, None] * found.axes[top]).sum(axis=0)
    if not sampler.can_start(start):
        start[at] = centre
    return start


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
