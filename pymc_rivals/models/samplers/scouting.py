"""Look for the modes of a batch of models before their warm-up, and choose where chains start."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING
from weakref import WeakKeyDictionary

import numpy as np

from ...targets.modes.search import Elements, Found, Terrain, search
from ...targets.protocol import Warmup
from ..share.common_graphs import Structure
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

    def __init__(self, model: BoundModel, continuous: np.ndarray, discrete: int) -> None:
        snapshot, structure, _, points = model
        self.has_initvals = snapshot.has_initvals
        self.is_constrained = np.repeat(
            [name is not None for name in structure.transforms], [x.size for x in points[0]]
        )
        self.applies = continuous.size <= _MOST_ELEMENTS and discrete <= _MOST_DISCRETE
        self.prior: np.ndarray | None = None
        """Draws from the prior, unless the model is a regression."""
        if self.applies:
            if structure not in _kinds:
                _kinds[structure] = model_kind(structure.model or snapshot.model)
            self.applies = _kinds[structure] is not ModelKind.HIERARCHICAL_REGRESSION
            if _kinds[structure] is ModelKind.OTHER:
                self.prior = prior_positions(model, continuous)


def scout(targets: Sequence[tuple[NutsSampler, Warmup]], stop: np.ndarray) -> list[Found | None]:
    """Search the models of one batch. The result does not depend on which chain's warm-up is given.

    It is None where there was no search, or none that tells where the mass is.
    """
    wanted = [
        i for i, (own, w) in enumerate(targets) if w.modes and w.tune and own.scouting.applies
    ]
    first = targets[0][0]
    elements = Elements(np.flatnonzero(first.continuous), *first.discrete[:2])
    found = dict(
        zip(wanted, search([_terrain(*targets[i]) for i in wanted], elements, stop), strict=True)
    )
    return [found.get(i) for i in range(len(targets))]


def _terrain(sampler: NutsSampler, warmup: Warmup) -> Terrain:
    scouting, usual = sampler.scouting, sampler.starts[0]
    given = [usual if start is None else start for start in sampler.earlier_starts(warmup)]
    if not given and scouting.has_initvals:
        given = sampler.starts
    entropy, key = warmup.stream
    return Terrain(
        sampler.density.logp(),
        usual,
        scouting.is_constrained,
        np.array(given).reshape(-1, usual.size),
        scouting.has_initvals or sampler.has_earlier_fit,
        scouting.prior,
        (entropy, key[:1]),  # the same for all chains, and in every try
    )


def start_near(found: Found, warmup: Warmup, jitter: np.ndarray) -> list[np.ndarray]:
    """Return a start for a chain, and the top that it is near. ``jitter`` is between -1 and 1.

    Chains take the modes in turn, so that R-hat shows it if they cannot cross between them.
    """
    top = 0 if warmup.is_restart else warmup.chain % len(found.centres)
    centre = found.centres[top]
    return [centre + _APART * (jitter[:, None] * found.axes[top]).sum(axis=0), centre]
