"""The population that a pooled target was fitted under, as it is stored and as a table.

`pool` gives each target's model a `PooledPrior` as JSON. That becomes an attribute of the target's
groups and a hidden column of the summary, and so stays with the draws through selections, unions,
files and checkpoints.
"""

from __future__ import annotations

import json
import math
from collections.abc import Hashable, Mapping
from typing import NamedTuple

import pandas as pd

from ..storage.codec import decode, encode

POOLED_PRIOR = "pooled_prior"
"""The name of both the attribute and the summary's hidden column."""
_ALL = "(all)"
"""The label of a population in a key level that it is not split by, as NaN may be a key's value."""


class ElementPopulation(NamedTuple):
    """The normal distribution of one element across the targets, on the unconstrained scale."""

    mean: float
    sd: float
    mean_se: float
    sd_se: float
    targets: int
    """The number of targets that it was estimated from."""
    transform: str
    """The name of PyMC's transform to the unconstrained scale, or "" if there is none."""

    @property
    def predictive_sd(self) -> float:
        """The sd of a new target's value, with the uncertainty about the population."""
        return math.hypot(self.sd, self.sd_se, self.mean_se)


class Population(NamedTuple):
    """What is known of the targets that are pooled together."""

    var_names: tuple[str, ...]
    levels: Mapping[str, Hashable]
    """The value that these targets have in each key level of ``by``."""
    elements: Mapping[str, ElementPopulation]
    """By label, such as ``beta[price]``."""


class PooledPrior(NamedTuple):
    """The normal prior of each pooled element of one target."""

    population: Population
    adjusted: Mapping[str, tuple[float, float]] = {}
    """Means and sds by label, if the target's own data went into the population. They take those
    data out again, so that they do not count twice."""

    def mean_and_sd(self, label: str) -> tuple[float, float]:
        element = self.population.elements[label]
        return self.adjusted.get(label, (element.mean, element.predictive_sd))

    def to_json(self) -> str:
        var_names, levels, elements = self.population
        return json.dumps(
            {
                "var_names": var_names,
                "by": {name: encode(value) for name, value in levels.items()},
                "elements": elements,
                "adjusted": self.adjusted,
            }
        )

    @classmethod
    def from_json(cls, text: str) -> PooledPrior:
        tree = json.loads(text)
        population = Population(
            tuple(tree["var_names"]),
            {name: decode(value) for name, value in tree["by"].items()},
            {label: ElementPopulation(*row) for label, row in tree["elements"].items()},
        )
        return cls(population, {label: tuple(pair) for label, pair in tree["adjusted"].items()})


def populations_in(summary: pd.DataFrame) -> list[Population]:
    """Return the distinct populations of a fit's targets, in order."""
    priors = (PooledPrior.from_json(text) for text in summary[POOLED_PRIOR].unique() if text)
    return list({repr(prior.population): prior.population for prior in priors}.values())


def population_table(summary: pd.DataFrame) -> pd.DataFrame | None:
    """Return a row for each population and element, or None if no target was pooled."""
    if not (populations := populations_in(summary)):
        return None
    rows = [(own, label) for own in populations for label in own.elements]
    names = list(dict.fromkeys(name for own in populations for name in own.levels))
    index = pd.Index([label for _, label in rows], name="variable")
    if names:
        levels = [[own.levels.get(name, _ALL) for own, _ in rows] for name in names]
        index = pd.MultiIndex.from_arrays([*levels, index], names=[*names, index.name])
    return pd.DataFrame([own.elements[label] for own, label in rows], index)
