"""Check the code that sampled a target against its model's density, at draws of its own pilot.

That is where the posterior has its mass, so a difference can be measured in nats. If the two log
densities differ by the same amount at all draws, the posteriors are the same. If the difference
varies by 0.01, a mean can move by about 0.01 standard deviations.
"""

from __future__ import annotations

import logging
import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import islice
from typing import NamedTuple, Protocol

import numpy as np

from ...evaluate.interpret import same_numbers
from ...evaluate.reference import Reference
from ...model.sharing.structure import Structure
from ...util.words import gist

logger = logging.getLogger("pymc_rivals")

DRAWS = 8
"""The number of a pilot's draws that are compared, over all chains."""
_NATS = 0.01
_WITH_SLOPE = slice(None, None, 2)
"""The draws at which the gradient is compared too."""
_STEP = 1e-3
"""The step of the finite differences, along a direction about a standard deviation long."""
_ELEMENTS = 1 << 21
"""The most elements in an array of the reference, which limits its points in one batch."""


class Measurement(NamedTuple):
    """The log densities and outputs from one way of evaluating a model, draws first."""

    logp: np.ndarray
    slope: np.ndarray | None
    """The derivative of the log density along the draws' directions, if there is a gradient."""
    outputs: list[np.ndarray]
    noise: float = 0.0
    """The size of the jumps that rounding causes in the log density, where that is known."""


class CheckableSampler(Protocol):
    """The part of a sampler that the check needs."""

    structure: Structure
    structure_data: list[np.ndarray]
    is_single: bool

    @property
    def reference(self) -> Reference: ...

    def split(self, position: np.ndarray) -> list[np.ndarray]: ...

    def measure(self, positions: np.ndarray, directions: np.ndarray) -> Measurement: ...


class NoReference(Exception):
    """The density cannot be evaluated in any way but by the sampler's own code."""


def chosen_draws(chains: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return positions from each of the chains, and for each a direction to another of its chain.

    Two draws differ by about a standard deviation in every element. The directions are shortened
    to about one in all, so that the density bends as little along them in any number of dimensions.
    """
    each = math.ceil(DRAWS / len(chains))
    positions, others = np.concatenate(chains[:, :each]), np.concatenate(chains[:, ::-1][:, :each])
    return positions, (others - positions) / math.sqrt(max(positions.shape[1], 1))


def difference(
    sampler: CheckableSampler, positions: np.ndarray, directions: np.ndarray, quick: bool = False
) -> str | None:
    """Say how the sampler's numbers differ from the model's, or return None if they do not.

    One reference has to agree: the graph as it is written can overflow where PyTensor's rewrites
    are stable, and these can in turn lose accuracy. If ``quick``, only the first is tried.
    """
    ours = sampler.measure(positions, directions)
    if ours.slope is not None:
        ours = ours._replace(slope=ours.slope[_WITH_SLOPE])
    first, noise, errors = None, 0.0, []
    for evaluate in islice(_references(sampler, ours.slope is not None), 1 if quick else None):
        try:
            theirs = evaluate(positions, directions)
        except Exception as error:
            logger.debug("A reference could not be evaluated.", exc_info=True)
            errors.append(error)
            continue
        noise = max(noise, theirs.noise)  # only the first measures it, but all round alike
        if (found := _compared(ours, theirs, noise, sampler.is_single)) is None:
            is_suspect = first is not None and _is_changed_by_rewrites(
                sampler, ours, positions, noise
            )
            return first if is_suspect else None
        first = first or found
    if first is None:
        raise NoReference(f"{type(errors[0]).__name__}: {gist(errors[0])}")
    return first


def _is_changed_by_rewrites(
    sampler: CheckableSampler, ours: Measurement, positions: np.ndarray, noise: float
) -> bool:
    """Tell whether PyTensor's rewrites for speed, which our code shares, change the numbers.

    Only the rewrites for stability may overrule the graph as it is written. So our numbers must be
    those of the graph that has no others, wherever that one is finite.
    """
    data = sampler.structure_data
    try:
        rows = [sampler.reference.stabilised(sampler.split(q), data) for q in positions]
    except Exception:
        logger.debug("A reference could not be evaluated.", exc_info=True)
        return False
    logp, *outputs = map(np.stack, zip(*rows, strict=True))
    theirs = Measurement(np.where(np.isfinite(logp), logp, ours.logp), None, outputs)
    return _compared(ours, theirs, noise, sampler.is_single) is not None


def _references(
    sampler: CheckableSampler, with_gradient: bool
) -> Iterator[Callable[..., Measurement]]:
    """Yield the ways to evaluate the model itself. The first is quickest, and mostly enough."""
    yield partial(_as_written, sampler)
    for reference, data in sampler.structure.references(sampler.structure_data):
        yield partial(_as_pymc, sampler, reference, data, with_gradient)


def _as_written(
    sampler: CheckableSampler, positions: np.ndarray, directions: np.ndarray
) -> Measurement:
    """Evaluate the graph as it is written, and take its slopes by finite differences."""
    n, data, steps = len(positions), sampler.structure_data, _STEP * directions[_WITH_SLOPE]
    points = np.concatenate([positions, *(positions[_WITH_SLOPE] + s for s in (steps, -steps))]).T
    at_once = max(_ELEMENTS // max(len(points), *(x.size for x in data), 1), 1)
    parts = [
        sampler.reference.as_written(sampler.split(points[:, i : i + at_once]), data)
        for i in range(0, points.shape[1], at_once)
    ]
    logp, *outputs = (np.concatenate(x, axis=-1) for x in zip(*parts, strict=True))
    here, (ahead, behind) = logp[:n], logp[n:].reshape(2, -1)
    with np.errstate(invalid="ignore"):
        slope, bends = (ahead - behind) / (2 * _STEP), abs(ahead + behind - 2 * here[_WITH_SLOPE])
    # Over so short a step a smooth density is straight, so what bends it is rounding.
    noise = sorted(bends.tolist())[len(bends) // 2] if np.isfinite(bends).all() else 0.0
    return Measurement(
        here, slope, [x.transpose(-1, *range(x.ndim - 1))[:n] for x in outputs], noise
    )


def _as_pymc(
    sampler: CheckableSampler,
    reference: Reference,
    data: Sequence[np.ndarray],
    with_gradient: bool,
    positions: np.ndarray,
    directions: np.ndarray,
) -> Measurement:
    rows = [reference.as_pymc(sampler.split(q), data, with_gradient) for q in positions]
    logp, *outputs = map(np.stack, zip(*rows, strict=True))
    slope = (outputs.pop() * directions).sum(axis=1)[_WITH_SLOPE] if with_gradient else None
    return Measurement(logp, slope, outputs)


def _compared(ours: Measurement, theirs: Measurement, noise: float, is_single: bool) -> str | None:
    """Say how the two differ by more than the model's own ``noise`` explains, if they do."""
    if not np.isfinite(theirs.logp).all():
        return "the model's log density is not finite at some of the draws"
    gaps, size = ours.logp - theirs.logp, np.abs(theirs.logp).max()
    allowed = _NATS + 4 * noise + (1e-6 if is_single else 1e-14) * size
    # PyTensor takes constants such as log(3) in single precision, which only shifts the density.
    shift = (1e-4 if is_single else 1e-6) * size
    if not (np.ptp(gaps) <= allowed and np.abs(gaps).max() <= allowed + shift):
        return f"the log density is off by {gaps.min():.3g} to {gaps.max():.3g} nats"
    if ours.slope is not None and theirs.slope is not None:
        allowed = _NATS * (1 + np.abs(ours.slope).max()) + 4 * max(noise, theirs.noise / _STEP)
        if not (worst := np.abs(ours.slope - theirs.slope).max()) <= allowed:
            return f"the gradient is off by {worst:.3g} nats per standard deviation"
    if not same_numbers(ours.outputs, theirs.outputs, is_single):
        return "a stored variable has other values"
    return None
