"""Find out how a model's potentials bear on a query, which can neither draw from nor score them.

A ``pm.Potential`` may be part of the prior or of the likelihood, and the model does not say which.
One that reads no data is taken as part of the prior.
"""

from __future__ import annotations

from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np
import pymc as pm
from pytensor.compile import SharedVariable
from pytensor.graph.basic import Constant, Variable

from ...evaluate.evaluation import is_array
from ...model.identity import is_native
from .row_axes import values_read


class PotentialTerm(NamedTuple):
    name: str
    fresh: list[str]
    """The free variables that the query draws afresh, and whose distribution it changes."""
    reads_data: bool
    """Whether it reads an observed variable, a ``pm.Data``, an array or an Op of the user's."""


def potentials_of(
    model: pm.Model, fresh: Sequence[Variable], fitted: Collection[Variable]
) -> list[PotentialTerm]:
    """Describe each potential, given the variables that are ``fresh`` and the ``fitted`` ones."""
    found = []
    for potential in model.potentials:
        reached = values_read([potential], {*fitted, *model.observed_RVs})
        own = values_read([potential], set(model.basic_RVs))
        reads_data = not own.isdisjoint(model.observed_RVs) or any(map(_is_data, own))
        names = [rv.name for rv in fresh if rv in reached]
        found.append(PotentialTerm(potential.name, names, reads_data))
    return found


def _is_data(variable: Variable) -> bool:
    if variable.owner is not None:  # a black-box likelihood keeps its data within its Op
        return not is_native(type(variable.owner.op))
    if isinstance(variable, Constant):
        return getattr(variable, "ndim", 0) > 0 and np.size(variable.data) > 1
    return isinstance(variable, SharedVariable) and is_array(variable)


def check_potentials(potentials: Sequence[PotentialTerm]) -> None:
    """Fail a model if a potential is part of the prior of a variable that is drawn afresh."""
    for name, fresh, reads_data in potentials:
        if fresh and not reads_data:
            raise ValueError(
                f"The Potential {name!r} changes the prior of {fresh}, and draws of those cannot "
                "follow it. Write it as a distribution, such as pm.Truncated or pm.ZeroSumNormal, "
                "or give pmr.sample the model without its observations. If it is a likelihood, "
                "put its data in a pm.Data, or leave it out of this model."
            )
