"""Draw positions from a model's prior, as places for scouts and chains to start from."""

from __future__ import annotations

import logging
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any
from weakref import WeakKeyDictionary

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.transforms import Ordered
from pytensor.compile import SharedVariable
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors

from ...evaluate.evaluation import Batch, is_array
from ...evaluate.plan import Plan
from ...model.labelled import lowered
from ...model.lock import LOCK
from ...model.pymc_compat import find_rng_nodes
from ...model.sharing.structure import Structure

if TYPE_CHECKING:
    from .model_sampler import BoundModel

logger = logging.getLogger("pymc_rivals")

_DRAWS = 128
_NEAREST, _FURTHEST = 0.5, 100.0
"""The range of distances from its usual start, for an element whose prior cannot be drawn from."""
_shared: WeakKeyDictionary[Structure, _PriorDraws] = WeakKeyDictionary()


def prior_positions(model: BoundModel, continuous: np.ndarray) -> np.ndarray:
    """Return the (draw, size) positions that scouts start from, or none if there are no scouts."""
    if not model.snapshot.is_scouted:
        return np.empty((0, continuous.size))
    return drawn_from_prior(model, continuous)


def drawn_from_prior(model: BoundModel, continuous: np.ndarray) -> np.ndarray:
    """Return some (draw, size) positions from a model's prior."""
    snapshot, structure, data, points = model
    if structure.model is None:
        with snapshot.as_read():
            return _PriorDraws(snapshot.model, []).positions([], points[0], continuous)
    with LOCK:
        if structure not in _shared:
            _shared[structure] = _PriorDraws(structure.model, structure.inputs)
        return _shared[structure].positions(data, points[0], continuous)


class _PriorDraws:
    """A sampler of a model's prior on the unconstrained scale. ``data`` are its graph's inputs."""

    def __init__(self, model: pm.Model, data: Sequence[Variable]) -> None:
        self._model, self._data = model, list(data)
        self._plans: dict[Variable, tuple[Plan, int, list[SharedVariable]]] = {}

    def positions(
        self, data: Sequence[np.ndarray], usual: Sequence[np.ndarray], continuous: np.ndarray
    ) -> np.ndarray:
        """Return the same (draw, size) positions each time.

        A prior that cannot be drawn from, such as ``Flat``, gives values at all distances from
        the ``usual`` ones instead.
        """
        columns = []
        for rv, value in zip(self._model.free_RVs, usual, strict=True):
            try:
                with np.errstate(all="ignore"):
                    drawn = np.broadcast_to(self._draw(rv, data), (*value.shape, _DRAWS))
            except Exception:
                logger.debug("A prior cannot be drawn from.", exc_info=True)
                drawn = np.full((value.size, _DRAWS), np.nan)
            columns.append(drawn.reshape(value.size, _DRAWS))
        positions, rng = np.concatenate(columns, dtype=float).T, np.random.default_rng(0)
        start = np.nan_to_num(np.concatenate([x.ravel() for x in usual]), posinf=0, neginf=0)
        reach = np.geomspace(_NEAREST, _FURTHEST, _DRAWS)[:, None] * continuous
        instead = start + reach * rng.uniform(-1, 1, positions.shape)
        return np.where(np.isfinite(positions), positions, instead)

    def _draw(self, rv: Variable, data: Sequence[np.ndarray]) -> np.ndarray:
        if rv not in self._plans:
            (drawn,) = lowered([], [_unconstrained(rv, self._model.rvs_to_transforms[rv])])
            rngs = find_rng_nodes([drawn])
            own = [v for v in ancestors([drawn]) if isinstance(v, SharedVariable) and is_array(v)]
            self._plans[rv] = Plan([*self._data, *own, *rngs], [drawn]), len(rngs), own
        plan, count, own = self._plans[rv]
        arrays = [np.asarray(x)[..., None] for x in (*data, *(v.get_value() for v in own))]
        rng = np.random.default_rng(self._model.free_RVs.index(rv))
        return plan(Batch(_DRAWS), *arrays, *[rng] * count)[0]


def _unconstrained(rv: Variable, transform: Any) -> Variable:
    """Transform a draw. PyMC draws an ordered variable in any order, so that is sorted first."""
    if transform is None:
        return rv
    value, last = rv, getattr(transform, "transform_list", [transform])[-1]
    if isinstance(last, Ordered):
        value = pt.sort(rv) if last.ascending else pt.sort(rv)[..., ::-1]
    return transform.forward(value, *rv.owner.inputs)
