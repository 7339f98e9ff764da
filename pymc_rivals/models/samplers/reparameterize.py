"""Choose between a model's own coordinates and its conditional ones, early in the warm-up."""

from __future__ import annotations

import logging
import math
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...targets.conditional.affine import OutOfReach
from ...targets.conditional.coordinates import Coordinates
from ...targets.conditional.mapping import CoordinateMap
from ...targets.nuts.density import evaluate_rows
from ...targets.protocol import Cancelled
from ...words import gist
from ..compile.bound import BoundFunction
from ..compile.model_density import ModelDensity
from ..effects.finding import hierarchy_of
from ..effects.hierarchy import Hierarchy

logger = logging.getLogger("pymc_rivals")

_LEARNT_FROM = 24
"""The number of draws that the coordinates are fitted to."""
LOOSE, TIED, GAIN = 0.3, 3.0, 1.2


class Scouted(NamedTuple):
    """Some draws of one chain, and the gradients there. Both have shape (draw, size)."""

    points: np.ndarray
    gradients: np.ndarray


Scout = Callable[[bytes, np.ndarray], Scouted]
"""Makes a few draws in packed `Coordinates`, starting from a position of the model."""


class Choice(NamedTuple):
    """The coordinates that a target's chains are to use."""

    coordinates: bytes | None = None
    """Packed `Coordinates`, or None for the model's own."""
    reach: float = 0.0
    """The sum of squares of the standardised effects, beyond which a chain is in another mode."""
    obstacle: str | None = None
    """The reason why the model keeps its own, although it may have a funnel."""


class Reparameterizer:
    """Learns and applies the conditional coordinates of a model, given any position ``start`` of it."""

    def __init__(self, density: ModelDensity, start: np.ndarray) -> None:
        self._density, self._start = density, start

    def __reduce__(self) -> tuple[object, ...]:
        return Reparameterizer, (self._density, self._start)

    def may_apply(self) -> bool:
        """Tell whether the model has scales, or might have."""
        try:
            return bool(self._hierarchy.effects)
        except Exception:  # `choose` will say why
            return True

    def map_of(self, coordinates: bytes) -> CoordinateMap:
        """Bind packed coordinates. Raise `OutOfReach` if they were learnt on another graph."""
        unpacked, (factors, count) = Coordinates.unpacked(coordinates), self._factors
        if count != unpacked.factors[0] or not np.array_equal(unpacked.scales, self._scales):
            raise OutOfReach("its coordinates are those of another graph")
        return CoordinateMap(unpacked, factors.native(), self._density.size)

    def points_at(self, coordinates: bytes, positions: np.ndarray) -> np.ndarray:
        """Return the model's ``positions`` (point, size) in these coordinates."""
        effects = self._hierarchy.effects_and_states(self._split(positions), self._density.data)
        return self.map_of(coordinates).from_model(positions, effects.T)

    def variables_in(self, coordinates: bytes) -> list[int]:
        """Return the places, among the free variables, of those that the coordinates change."""
        return np.unique(self._variable_of[Coordinates.unpacked(coordinates).at]).tolist()

    def choose(self, own: Scouted, scout: Scout, work: float) -> Choice:
        """Choose from the first draws in the model's ``own`` coordinates, and more from ``scout``.

        ``work`` is a guess at the nanoseconds of a leapfrog step in those coordinates.
        """
        try:
            return self._try(own.points, scout, work) if self._is_suspect(own) else Choice()
        except Cancelled:
            raise
        except OutOfReach as error:
            return Choice(obstacle=str(error))
        except Exception as error:
            logger.debug("Conditional coordinates could not be built.", exc_info=True)
            return Choice(obstacle=f"{type(error).__name__}: {gist(error)}")

    def _is_suspect(self, own: Scouted) -> bool:
        if len(own.points) < 4:
            return False
        spread, slope = (x[:, self._scales].std(axis=0) for x in own)
        return bool(spread.max() > LOOSE or (spread * slope).max() ** 2 > TIED)

    def _try(self, positions: np.ndarray, scout: Scout, work: float) -> Choice:
        most_work = int(100_000 + 50 * self._density.size + 2 * work)
        for _ in range(2):
            some = positions[:: -max(len(positions) // _LEARNT_FROM, 1)][::-1]
            learnt = self._hierarchy.learn(self._split(some), self._density.data, most_work)
            packed = learnt.coordinates.packed()
            new = scout(packed, positions[-1])
            positions = self.map_of(packed).to_model(new.points)[0]
            if learnt.is_gaussian:
                break
        out = np.empty((len(positions), positions.shape[1] + 1))
        evaluate_rows(self._density.logp(), positions, out)
        scales, coordinates = self._scales, learnt.coordinates
        gains = out[:, scales].var(axis=0) / new.gradients[:, scales].var(axis=0)
        cost = 1 + (coordinates.work + 2 * self._factors[0].work) / work
        is_loose = positions[:, scales].std(axis=0) > LOOSE
        logger.debug("gains %s loose %s cost %.2f", gains.round(2), is_loose, cost)
        if not (gains > np.where(is_loose, GAIN, max(cost, GAIN))).any() or gains.min() < 0.4:
            return Choice()
        return Choice(packed, 30 + 3 * (new.points[:, coordinates.at] ** 2).sum(axis=1).max())

    @cached_property
    def _hierarchy(self) -> Hierarchy:
        values = [x[..., 0] for x in self._split(self._start[None])]
        return hierarchy_of(self._density.program, values, self._density.data)

    @cached_property
    def _factors(self) -> tuple[BoundFunction, int]:
        return self._hierarchy.bind_factors(self._split(self._start[None]), self._density.data)

    @property
    def _variable_of(self) -> np.ndarray:
        """The free variable that each element of a position belongs to."""
        shapes = self._density.shapes
        return np.repeat(np.arange(len(shapes)), [math.prod(shape) for shape in shapes])

    @cached_property
    def _scales(self) -> np.ndarray:
        """The index of each scale in a position."""
        is_scale = [i in self._hierarchy.scales for i in range(len(self._density.shapes))]
        return np.flatnonzero(np.array(is_scale)[self._variable_of])

    def _split(self, positions: np.ndarray) -> list[np.ndarray]:
        """Split ``positions`` (point, size) into values of shape (*shape, point)."""
        values, at = [], 0
        for shape in self._density.shapes:
            size = math.prod(shape)
            values.append(positions.T[at : at + size].reshape(*shape, len(positions)))
            at += size
        return values
