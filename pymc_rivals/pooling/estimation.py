"""Estimate one population from its targets' draws, by expectation propagation."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping, Sequence
from itertools import compress
from typing import NamedTuple

import numpy as np

from ..results.population import ElementPopulation
from ..results.troubles import some_keys
from .normal_model import NormalModel
from .outliers import far_out
from .sites import Site, is_held_back, site_of
from .weighted_draws import DrawStore

_MOST_PASSES = 12
_SETTLED_MEAN, _SETTLED_LOG_SD = 0.2, 0.1
"""The cavity has settled if its mean moves by less than this many sds, and its log sd by less."""
_MOST_NARROWING = 8
"""The cavity has at most this many times the precision that a typical target has about the mean.
In a narrower one the weighted draws would show little but the cavity itself."""
_NOISE, _MEAN_NOISE = 0.5, 0.03
"""The precision that Monte Carlo error can give a flat likelihood: at most, and on average."""
_WIDER = 10.0
"""The factor by which a prior is widened if no data show through it."""

Normals = dict[str, tuple[float, float]]
"""A mean and an sd for each label."""


class Estimate(NamedTuple):
    elements: dict[str, ElementPopulation]
    priors: dict[Hashable, Normals]
    """The prior under which each target has the posterior that the joint model would give it."""
    proposal: Normals
    """The prior under which new draws would have even weights. It is wider than the cavity, since
    that may yet move, and the less so the more elements there are to be weighted."""
    uneven: list[Hashable]
    """The targets whose weights were too uneven, or whose prior held their draws back. It is all
    of them if the cavity never settled."""
    outliers: dict[str, list[Hashable]]
    """The targets that lie far out, by the label of each element that has any."""
    cavity: Normals


class Uninformed(ValueError):
    """The draws of some elements show only their prior. Under ``proposal`` they may say more."""

    proposal: Normals


def estimate_population(
    labels: Mapping[Hashable, Sequence[str]],
    transforms: Mapping[str, str],
    store: DrawStore,
    start: Normals | None = None,
) -> Estimate:
    """Estimate the population of the targets in ``labels``, which names each one's elements.

    ``transforms`` has the name of the transform of every element, in the order of the result.
    ``start`` is the cavity of an earlier estimate, from much the same draws.
    """
    keys, names = list(labels), list(transforms)
    position = {label: at for at, label in enumerate(names)}
    places = [np.array([position[label] for label in labels[key]]) for key in keys]
    has = np.zeros((len(keys), len(names)), bool)
    for row, own in zip(has, places, strict=True):
        row[own] = True
    centre, unit = _location_and_scale(keys, places, has, store)

    mean, sd = np.zeros(len(names)), np.ones(len(names))
    if start:
        centre, width = np.array([start[label] for label in names]).T
        sd = width / unit

    def normals(means: np.ndarray, sds: np.ndarray, own: Iterable[int]) -> Normals:
        means, sds = (centre + unit * means).tolist(), (unit * sds).tolist()
        return {names[at]: (means[at], sds[at]) for at in own}

    def draws(key: Hashable, own: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        values, log_prior = store[key]
        return (values - centre[own, None]) / unit[own, None], log_prior, sd[own]

    for count in range(_MOST_PASSES):
        centre = centre + unit * mean
        sites, is_even = Site(np.zeros((*has.shape, len(names))), np.zeros(has.shape)), []
        for i, (key, own) in enumerate(zip(keys, places, strict=True)):
            site, was_even = site_of(*draws(key, own))
            sites.precision[i][np.ix_(own, own)], sites.shift[i, own] = site
            is_even.append(was_even)
        if count == 0 and not start and (is_flat := _is_flat(sites, has)).any():
            error = _uninformed(list(compress(names, is_flat)), keys)
            error.proposal = normals(mean, np.where(is_flat, _WIDER, 2.0), range(len(names)))
            raise error
        model = NormalModel(sites, sd)
        typical = np.sqrt((model.information() ** 2).sum(axis=0) / has.sum(axis=0))
        new_sd = np.maximum(model.predictive_sd, np.maximum(_MOST_NARROWING * typical, 1) ** -0.5)
        moved, grown = np.abs(model.mean) / new_sd, np.abs(np.log(new_sd / sd))
        mean, sd = model.mean, new_sd
        if moved.max() < _SETTLED_MEAN and grown.max() < _SETTLED_LOG_SD:
            break
    else:  # no site was made where the population now seems to lie
        is_even = [False] * len(keys)
    uneven = [
        key
        for key, own, was_even in zip(keys, places, is_even, strict=True)
        if not was_even or is_held_back(*draws(key, own))
    ]
    model.integrate_jointly()
    columns = centre + unit * model.mean, *(unit * [model.sd, model.mean_se, model.sd_se])
    rows = zip(*(x.tolist() for x in (*columns, has.sum(axis=0))), transforms.values(), strict=True)
    return Estimate(
        {label: ElementPopulation(*row) for label, row in zip(names, rows, strict=True)},
        {key: normals(*rest) for key, *rest in zip(keys, *model.priors(), places, strict=True)},
        normals(mean, sd * (1 + len(names) ** -0.5), range(len(names))),
        uneven,
        {
            label: [keys[i] for i in own]
            for label, own in zip(names, _outliers(model, has, sd), strict=True)
            if own.size
        },
        normals(mean, sd, range(len(names))),
    )


def _is_flat(sites: Site, has: np.ndarray) -> np.ndarray:
    """Mask the elements whose first sites are mere noise, from which any population could come."""
    precision = np.diagonal(sites.precision, axis1=1, axis2=2)
    return (precision.max(axis=0) < _NOISE) & (precision.mean(axis=0, where=has) < _MEAN_NOISE)


def _uninformed(labels: Sequence[str], keys: Sequence[Hashable]) -> Uninformed:
    return Uninformed(
        f"The data say next to nothing about {some_keys(labels)} in any of the targets "
        f"{some_keys(keys)}, so there is no population to estimate. Leave the variable out of "
        "var_names, or pool these targets with others. If its prior is over 1,000 times narrower "
        "than the data allow, widen it and sample again."
    )


def _location_and_scale(
    keys: Sequence[Hashable], places: Sequence[np.ndarray], has: np.ndarray, store: DrawStore
) -> tuple[np.ndarray, np.ndarray]:
    """Return each element's mean and sd over the draws of all targets together."""
    means, variances = np.zeros((2, *has.shape))
    for i, (key, own) in enumerate(zip(keys, places, strict=True)):
        values = store[key].values
        means[i, own], variances[i, own] = values.mean(axis=1), values.var(axis=1)
    spread = means.var(axis=0, where=has) + variances.mean(axis=0, where=has)
    return means.mean(axis=0, where=has), np.sqrt(spread)


def _outliers(model: NormalModel, has: np.ndarray, cavity_sd: np.ndarray) -> list[np.ndarray]:
    """Return the positions of each element's outliers among the targets."""
    columns = zip(*(x.T for x in (*model.elementwise_sites(), has)), cavity_sd, strict=True)
    return [
        np.flatnonzero(is_held)[far_out(precision[is_held], shift[is_held], sd, has.sum())]
        for precision, shift, is_held, sd in columns
    ]
