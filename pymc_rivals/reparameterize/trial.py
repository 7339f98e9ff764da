"""Choose between a model's own coordinates and its conditional ones, early in the warm-up."""

from __future__ import annotations

import logging
import math
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..compiler.bound import BoundFunction
from ..compiler.calling import evaluate_rows
from ..compiler.model_density import Again, ModelDensity, split
from ..nuts.state import Extras
from ..nuts.summing.summed_density import SummedDensity
from ..samplers.protocol import HIERARCHY_SCALES, REPARAMETERIZED, Cancelled
from ..util.words import gist
from .coordinates.affine import CannotBuild
from .coordinates.coordinates import Coordinates
from .coordinates.mapping import CoordinateMap
from .effects.finding import hierarchy_of
from .effects.hierarchy import Hierarchy, Learnt

logger = logging.getLogger("pymc_rivals")

_MANY_EFFECTS = 5
"""The fewest effects of a hierarchy. A model with fewer is a small regression."""
_LEARNT_FROM = 24
"""The number of draws that the coordinates are fitted to."""
_LOOSE, _TIGHT = 0.4, 0.08
"""The spreads of a scale, mostly in its log, above which it varies much, and below which too little
to lead into a funnel."""
_OVER_ONE_EFFECT = 0.55
"""The spread of a log scale, times ``sqrt(n)``, below which its ``n`` effects do not govern it.

The log of a scale over ``n`` effects has a spread of at least ``0.71 / sqrt(n)``. One with much
less is held by many more rows of data, as most noise scales are.
"""
_TIED, _STILL_TIED = 3.5, 12.0
"""Two thresholds on a scale's `Preview.inflation`.

Above the first, the effects may be holding the scale back. If it is still above the second in new
coordinates, a costly factorisation is tried in place of the cheap one.
"""
_BREAK_EVEN = 7
"""The break-even point for effects that are multiplied by a matrix which depends on the scales.

A step in new coordinates then does more work for each of its rows. That can pay only if the square
root of some scale's inflation is above the number of rows divided by this.
"""
_FAR, _NEGLIGIBLE, _MOST_PROBED = 2.0, 15.0, 100
"""The limits of `_has_neck`: its distance along a scale, its depth in nats, and its scales."""
_GAIN_IF_LOOSE, _GAIN_IF_TIGHT, _WORST_LOSS = 1.2, 2.5, 0.4
"""The factors by which new coordinates must cut the inflation of some scale, and of every scale.
For a scale that is not loose they only buy speed, so they must pay for their dearer steps."""
_CHEAP, _DEAR = 8_000, 200_000
"""The multiplications that a factorisation may take at first and at most, besides a linear part."""


class Preview(NamedTuple):
    """Some draws of one chain, and the gradients there. Both have shape (draw, size)."""

    points: np.ndarray
    gradients: np.ndarray

    def spread(self, elements: np.ndarray) -> np.ndarray:
        return self.points[:, elements].std(axis=0)

    def inflation(self, elements: np.ndarray) -> np.ndarray:
        """Estimate by what factor each element's variance exceeds that given all other elements."""
        return self.points[:, elements].var(axis=0) * self.gradients[:, elements].var(axis=0)


Trial = Callable[[bytes, np.ndarray], Preview]
"""A function that makes a few draws in packed `Coordinates`, from a position of the model."""


class Choice(NamedTuple):
    """The coordinates that a target's chains are to use."""

    coordinates: bytes | None = None
    """Packed `Coordinates`, or None for the model's own."""
    reach: float = 0.0
    """The sum of squares of the standardised effects, beyond which a chain is in another mode."""
    obstacle: str | None = None
    """The reason why the model keeps its own coordinates, although it may have a funnel."""
    target_accept: float | None = None

    def added_to(self, extras: Extras) -> Extras:
        return extras._replace(
            coordinates=self.coordinates, obstacle=self.obstacle, target_accept=self.target_accept
        )

    def is_out_of_reach(self, point: np.ndarray) -> bool:
        """Tell whether ``point`` is outside the mode that the coordinates were fitted in."""
        if self.coordinates is None:
            return False
        return not (point[Coordinates.unpacked(self.coordinates).at] ** 2).sum() <= self.reach


class Reparameterizer:
    """The chooser and builder of one model's conditional coordinates. ``start`` is any position."""

    def __init__(
        self,
        density: ModelDensity,
        transforms: Sequence[str | None],
        start: np.ndarray,
        summed: SummedDensity | None = None,
    ) -> None:
        self._summed = summed
        self._density, self._transforms, self._start = density, transforms, start

    def __reduce__(self) -> tuple[object, ...]:
        return Reparameterizer, (self._density, self._transforms, self._start, self._summed)

    def may_apply(self) -> bool:
        """Tell whether the model has scales, or might have."""
        try:
            return bool(self._hierarchy.effects)
        except Exception:  # `choose` will say why
            return True

    def map_of(self, coordinates: bytes) -> CoordinateMap:
        """Bind packed coordinates. Raise `CannotBuild` if they were learnt on another graph."""
        unpacked = Coordinates.unpacked(coordinates)
        if np.array_equal(unpacked.scales, self._scales):
            factors, count = self._factors
            if count == unpacked.factor_count[0]:
                return CoordinateMap(unpacked, factors, self._density.size)
        raise CannotBuild("its coordinates are those of another graph")

    def points_at(self, coordinates: bytes, positions: np.ndarray) -> np.ndarray:
        """Return the model's ``positions`` (point, size) in these coordinates."""
        values = self._split(positions)
        effects = self._hierarchy.effects_and_states(values, self._density.data)
        polar = [x.reshape(-1, len(positions)) for x in self._hierarchy.with_polar_scales(values)]
        return self.map_of(coordinates).from_model(np.concatenate(polar).T, effects.T)

    def attributes(self, coordinates: bytes, free: Sequence[str]) -> dict[str, list[str]]:
        """Return the posterior's attributes that name the reparameterised variables.

        The scales are named too, if the effects are many.
        """
        unpacked = Coordinates.unpacked(coordinates)
        named = {REPARAMETERIZED: unpacked.at}
        if unpacked.at.size >= _MANY_EFFECTS:
            named[HIERARCHY_SCALES] = unpacked.scales
        return {
            key: [free[i] for i in np.unique(self._variable_of[at])] for key, at in named.items()
        }

    def choose(self, own: Preview, trial: Trial, work: float, thorough: bool) -> Choice:
        """Choose from the first draws in the model's ``own`` coordinates, and more from ``trial``.

        ``work`` is a guess at the nanoseconds of a leapfrog step in those coordinates. If
        ``thorough``, a trial is made whatever the first draws show, and may be a dear one.
        """
        try:
            is_suspect = thorough or self._is_suspect(own)
            return self._try(own.points, trial, work, thorough) if is_suspect else Choice()
        except (Cancelled, Again):
            raise
        except CannotBuild as error:
            return Choice(obstacle=str(error))
        except Exception as error:
            logger.debug("Conditional coordinates could not be built.", exc_info=True)
            return Choice(obstacle=f"{type(error).__name__}: {gist(error)}")

    def learnt_from(self, positions: np.ndarray) -> bytes | None:
        """Fit coordinates to ``positions`` with no trial run. Return None if that cannot be done.

        `choose` reports the reason, should the chains come to need them.
        """
        try:
            if self._hierarchy.effects:
                learnt = self._hierarchy.learn(self._split(positions), self._density.data, _DEAR)
                self.map_of(packed := learnt.coordinates.packed())
                return packed
        except Exception:
            logger.debug("Conditional coordinates could not be built.", exc_info=True)
        return None

    def _is_suspect(self, own: Preview) -> bool:
        """Tell whether the first draws show enough of a funnel to be worth the cost of a trial."""
        scales, shapes = self._scales, self._density.shapes
        rows = self._hierarchy.matrix_size(self._split(self._start[None]), self._density.data)
        if own.inflation(scales).max() < (rows / _BREAK_EVEN) ** 2:
            return False
        effects = sum(math.prod(shapes[i]) for i in self._hierarchy.effects)
        loose = max(_OVER_ONE_EFFECT / math.sqrt(max(effects, 1)), _TIGHT)
        return bool(own.spread(scales).max() > loose or own.inflation(scales).max() > _TIED)

    def _try(self, positions: np.ndarray, trial: Trial, work: float, thorough: bool) -> Choice:
        """Make a trial run in new coordinates, and keep them if they cut the scales' inflation."""
        scales, linear = self._scales, 50 * self._density.size + int(work)
        most_work = linear + (_DEAR if thorough else _CHEAP)
        learnt, new, positions = self._tried(positions, trial, most_work)
        if not learnt.is_whole and new.inflation(scales).max() > _STILL_TIED:
            learnt, new, positions = self._tried(positions, trial, linear + _DEAR)
        elif not learnt.is_gaussian:  # the new draws are nearer to the posterior than the first
            learnt, new, positions = self._tried(positions, trial, most_work)
        out = np.full((len(positions), positions.shape[1] + 1), np.nan)
        sums = self._summed.calls() if self._summed else None
        evaluate_rows(sums.density if sums else self._density.logp(), positions, out)
        if not (np.isfinite(out).all() and np.isfinite(new.gradients).all()):
            raise CannotBuild("the gradient was not finite at some draws of a trial")
        gains = Preview(positions, out).inflation(scales) / new.inflation(scales)
        needed = np.where(new.spread(scales) > _LOOSE, _GAIN_IF_LOOSE, _GAIN_IF_TIGHT)
        logger.debug("Conditional coordinates would free the scales by factors of %s.", gains)
        packed = learnt.coordinates.packed()
        helps = (gains > needed).any() or self._has_neck(packed, new.points.mean(axis=0))
        if not (helps and gains.min() > _WORST_LOSS):
            return Choice()
        squares = (new.points[:, learnt.coordinates.at] ** 2).sum(axis=1)
        return Choice(packed, reach=30 + 3 * squares.max())  # far beyond chance, in any dimension

    def _has_neck(self, coordinates: bytes, centre: np.ndarray) -> bool:
        """Tell whether a funnel has a neck that a long run might enter, though a short one did not.

        That is a point, far along some scale, where the effects shrink but mass remains. In these
        coordinates the density at the effects' means is about the scales' marginal density.
        """
        mapping, scales = self.map_of(coordinates), self._scales[:_MOST_PROBED]
        points = np.tile(centre, (1 + 2 * scales.size, 1))
        points[:, mapping.coordinates.at] = 0
        points[np.arange(1, len(points)), np.repeat(scales, 2)] += np.tile(
            [-_FAR, _FAR], scales.size
        )
        out = np.full((len(points), centre.size + 1), -np.inf)
        evaluate_rows(mapping.density(self._density.logp()), points, out)
        log_density, log_volume = out[:, -1], mapping.to_model(points)[1]
        has_mass = log_density > log_density[0] - _NEGLIGIBLE
        return bool((has_mass & (log_volume < log_volume[0] - _FAR)).any())

    def _tried(
        self, positions: np.ndarray, trial: Trial, most_work: int
    ) -> tuple[Learnt, Preview, np.ndarray]:
        """Learn coordinates from ``positions``. Return them, draws in them, and their positions."""
        some = positions[:: -max(len(positions) // _LEARNT_FROM, 1)][::-1]
        learnt = self._hierarchy.learn(self._split(some), self._density.data, most_work)
        new = trial(packed := learnt.coordinates.packed(), positions[-1])
        return learnt, new, self.map_of(packed).to_model(new.points)[0]

    @cached_property
    def _hierarchy(self) -> Hierarchy:
        values = [x[..., 0] for x in self._split(self._start[None])]
        choleskys = [i for i, name in enumerate(self._transforms) if name == "CholeskyCovPacked"]
        return hierarchy_of(self._density.program, choleskys, values, self._density.data)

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
        return split(positions.T, self._density.shapes)
