"""Look for the modes of a batch of models before their warm-up, and choose where chains start."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING
from weakref import WeakKeyDictionary

import numpy as np

from ...targets.modes.search import Elements, Found, Terrain, load_kernels, search
from ...targets.modes.surface import Surface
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
_APART = 2.0
"""Chains start up to so many standard deviations from a top, along each of its axes."""

_kinds: WeakKeyDictionary[Structure, ModelKind] = WeakKeyDictionary()


class Scouting:
    """What scouts need to know of a model, read while its graph is at hand."""

    def __init__(self, model: BoundModel, continuous: np.ndarray, nuts: NutsModel) -> None:
        snapshot, structure, _, points = model
        self.has_initvals = snapshot.has_initvals
        self.is_constrained = np.repeat(nuts.is_constrained, [x.size for x in points[0]])
        self.prior: np.ndarray | None = None
        """Whole positions from the prior, unless the model is a regression or is not scouted."""
        self._is_wanted = _is_small(nuts)
        if self._is_wanted:
            if structure not in _kinds:
                _kinds[structure] = model_kind(structure.model or snapshot.model)
            self._is_wanted = _kinds[structure] is not ModelKind.HIERARCHICAL_REGRESSION
            if _kinds[structure] is ModelKind.OTHER:
                self.prior = prior_positions(model, continuous)
            load_kernels()

    def applies(self, nuts: NutsModel, warmup: Warmup) -> bool:
        return self._is_wanted and warmup.modes and warmup.tune > 0 and _is_small(nuts)


def _is_small(nuts: NutsModel) -> bool:
    continuous, size = nuts.density.size - nuts.discrete.at.size, nuts.unsummed.size
    return 0 < continuous <= size <= _MOST_ELEMENTS and size - continuous <= _MOST_DISCRETE


def scout(targets: Sequence[tuple[NutsSampler, Warmup]], stop: np.ndarray) -> list[Found | None]:
    """Search the models of one batch. The result does not depend on which chain's warm-up is given.

    It is None where there was no search, or none that tells where the mass is.
    """
    wanted = [
        i for i, (own, warmup) in enumerate(targets) if own.scouting.applies(own.model, warmup)
    ]
    spaces = [Space(targets[i][0].model) for i in wanted]  # which keep their addresses valid
    terrains = [_terrain(*targets[i], space) for i, space in zip(wanted, spaces, strict=True)]
    first = targets[0][0]
    discrete, is_continuous = first.model.discrete, first.continuous[first.model.unsummed]
    categories = np.where(discrete.is_ordered, 0, discrete.n_values)[~discrete.is_summed]
    elements = Elements(np.flatnonzero(is_continuous), np.flatnonzero(~is_continuous), categories)
    found = dict(zip(wanted, search(terrains, elements, stop), strict=True))
    return [found.get(i) for i in range(len(targets))]


def start_near(
    sampler: NutsSampler, found: Found, warmup: Warmup, jitter: np.ndarray
) -> np.ndarray:
    """Return a start for a chain, given a position's ``jitter`` between -1 and 1.

    Chains take the modes in turn, so that R-hat shows it if they cannot cross between them.
    """
    top, at = 0 if warmup.is_restart else warmup.chain % len(found.centres), sampler.model.unsummed
    centre, start = found.centres[top], _within_windows(sampler)
    start[at] = centre + _APART * (jitter[sampler.continuous, None] * found.axes[top]).sum(axis=0)
    if not sampler.can_start(start):
        start[at] = centre
    return start


def _terrain(sampler: NutsSampler, warmup: Warmup, space: Space) -> Terrain:
    scouting, usual, at = sampler.scouting, _within_windows(sampler), sampler.model.unsummed
    given = [usual if start is None else start for start in sampler.earlier_starts(warmup)]
    if not given and scouting.has_initvals:
        given = sampler.starts
    entropy, key = warmup.stream
    return Terrain(
        Surface(space.function, at, usual, np.empty(usual.size + 1)),
        usual[at],
        scouting.is_constrained[at],
        np.array(given).reshape(-1, usual.size)[:, at],
        scouting.has_initvals or sampler.has_earlier_fit,
        None if scouting.prior is None else scouting.prior[:, at],
        (entropy, key[:1]),  # the same for all chains, and in every try
    )


def _within_windows(sampler: NutsSampler) -> np.ndarray:
    """Return the usual start, with any summed elements at values that they are summed over."""
    start = sampler.starts[0].copy()
    if summed := sampler.model.summed:
        start[summed.elements["at"]] = summed.elements["lowest"]
    return start
