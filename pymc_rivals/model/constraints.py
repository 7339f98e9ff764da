"""Go between a model's free variables and the unconstrained values that a sampler moves in."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import pymc as pm
from pytensor.graph.basic import Variable

from .labelled import lowered
from .pymc_compat import replace_rvs_by_values


class Mapped(NamedTuple):
    """A graph that maps one array for each free variable to another, such as its transform."""

    inputs: list[Variable]
    outputs: list[Variable]


def to_constrained(model: pm.Model) -> Mapped:
    return _plain(model.value_vars, model.replace_rvs_by_values(model.free_RVs))


def to_unconstrained(model: pm.Model) -> Mapped:
    given = {rv: rv.type() for rv in model.free_RVs}
    values = [
        value
        if (transform := model.rvs_to_transforms[rv]) is None
        else transform.forward(value, *rv.owner.inputs)
        for rv, value in given.items()
    ]
    # A transform's bounds may depend on other variables.
    values = replace_rvs_by_values(values, rvs_to_values={**model.rvs_to_values, **given})
    return _plain(list(given.values()), values)


def _plain(inputs: Sequence[Variable], outputs: Sequence[Variable]) -> Mapped:
    both = lowered(inputs, outputs)
    return Mapped(both[: len(inputs)], both[len(inputs) :])
