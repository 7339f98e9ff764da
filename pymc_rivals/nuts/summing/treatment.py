"""Decide how NUTS treats a model's discrete variables: summed out, or by Metropolis steps."""

from __future__ import annotations

from typing import Any

import numpy as np

from ...compiler.model_density import ModelDensity
from ...samplers.protocol import USUAL_ACCEPT, Remark, Span, Warmup
from ...samplers.pymc.model_sampler import BoundModel, ModelSampler
from ...samplers.random_streams import stream
from .. import drawing
from ..drawing import NutsModel, ToDraw, until_it_stands
from ..moves.discrete import NO_ELEMENTS, DiscreteElements
from ..warmup import stages
from .choosing import Summing, choose
from .summed_density import SummedDensity

SUMMED_OUT = "summed_out"
"""The attribute of a posterior that names the variables that were summed out."""
_TUNE, _DRAWS, _DEPTH = 80, 80, 6
"""The settings of a short run that shows which values to sum over."""
_MOST_COUNTED = 2**53


def nuts_model(
    sampler: ModelSampler, model: BoundModel, density: ModelDensity, sizes: list[int]
) -> tuple[NutsModel, Remark | None]:
    """Return the `NutsModel` of a model, and a remark for the user if a sum failed its check.

    ``sizes`` has the elements of each of a draw's outputs.
    """
    transforms, start = model.structure.transforms, sampler.starts[0]
    depth = model.snapshot.max_treedepth

    def made(summing: Summing, depth: int) -> NutsModel:
        elements = _elements(model, summing)
        return NutsModel(density, elements, transforms, start, depth, summing.summed)

    def explore(summed: SummedDensity) -> np.ndarray:
        short = made(Summing({}, summed), _DEPTH)
        return until_it_stands(_short_run, short, starts[0], sizes)

    if sampler.continuous.all():
        return NutsModel(density, NO_ELEMENTS, transforms, start, depth), None
    starts = [sampler.find_start(0, np.random.default_rng(seed)) for seed in range(2)]
    summing = choose(density, starts, explore)
    return made(summing, depth), summing.remark


def unsummed(sampler: ModelSampler, old: NutsModel, density: ModelDensity) -> NutsModel:
    """Rebuild the ``old`` `NutsModel` on another compiled ``density``, with nothing summed out."""
    elements = old.discrete._replace(is_summed=np.zeros_like(old.discrete.is_summed))
    return NutsModel(
        density, elements, sampler.structure.transforms, sampler.starts[0], old.max_depth
    )


def _elements(model: BoundModel, summing: Summing) -> DiscreteElements:
    """List the discrete elements of a model's position."""
    parts, categories, end = [NO_ELEMENTS[:6]], iter(model.categories()), 0
    summed = summing.summed.windows if summing.summed else {}
    for i, (kind, value) in enumerate(zip(model.structure.kinds, model.points[0], strict=True)):
        at = np.arange(end, end := end + value.size)
        if kind == "continuous":
            continue
        lowest, count = np.zeros((2, at.size), np.int64)
        if kind != "discrete":
            count[:] = 2 if kind == "binary" else next(categories)
        elif i in summing.supports:
            low, high = (x.ravel() for x in summing.supports[i])
            known = (low > -_MOST_COUNTED) & (high < _MOST_COUNTED)
            lowest[known], count[known] = low[known], (high - low + 1)[known]
        flags = np.full(at.size, i in summed), np.full(at.size, kind == "discrete")
        parts.append((at, *flags, lowest, count, np.ones(at.size)))
    columns: list[Any] = [*map(np.concatenate, zip(*parts, strict=True))]
    return DiscreteElements(*columns)


def _short_run(model: NutsModel, start: np.ndarray, sizes: list[int]) -> np.ndarray:
    """Return the positions (draw, size) of one short chain, whose seed is always the same."""
    rng, stop = stream(np.random.default_rng(0)), np.zeros(1, bool)
    cold = stages.Cold(model, Warmup((0, ()), 0, _TUNE, USUAL_ACCEPT, metric="diag"))
    states = stages.warm_up([cold], lambda _: (start[None], rng[None]), stop)[0]
    return drawing.draw([ToDraw(model, states, Span(0, _DRAWS), sizes)], stop)[0].positions[0]
