"""The variables and the group that a call asks of one model."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors

from ...samplers.protocol import LOG_LIKELIHOOD
from .held_out import gaps_in, with_gaps
from .lengthening import Overlap


class NewRows(NamedTuple):
    """The rows on which a Bambi model is evaluated, in place of those that it was fitted to."""

    frame: Any
    """A DataFrame, or None for the fitted rows without their group effects."""
    sample_new_groups: bool
    include_group_specific: bool


class Question(NamedTuple):
    """The group and the variables that are asked of one model, and what its fit holds."""

    group: str
    var_names: Collection[str] | None
    held: Mapping[str, np.ndarray]
    """The fit's posterior draws by name, with the axes (chain, draw, ...)."""
    observed: Collection[str]
    """The variables that the fitted model observed, with the observed part of any with gaps."""
    rows: NewRows | None = None
    sample_vars: Collection[str] = ()
    """The variables to draw afresh although the posterior holds them."""
    freeze_vars: Collection[str] = ()
    """The variables to take from the posterior although they are deterministics."""
    held_out: bool = False
    """True if one observed variable is to be scored, given the values of any others."""
    not_of_these_rows: Collection[str] = ()
    """The posterior's observed and imputed variables that are of other rows than the model's."""
    overlap: Overlap = Overlap()


def choices_of(model: pm.Model, group: str) -> dict[str, str]:
    """Map each name that ``var_names`` may have to the variable that it stands for."""
    observed = {rv.name: rv.name for rv in model.observed_RVs}
    if group != LOG_LIKELIHOOD:
        others = (*model.free_RVs, *model.deterministics, *model.potentials, *model.data_vars)
        return observed | {v.name: v.name for v in others}
    return observed | with_gaps(model)


def wanted_names(model: pm.Model, question: Question, choices: Mapping[str, str]) -> list[str]:
    """Return the names to compute: by default the observed variables and their descendants."""
    if question.var_names is not None:
        return list({choices[name]: None for name in choices if name in question.var_names})
    names = [rv.name for rv in model.observed_RVs]
    if question.group == LOG_LIKELIHOOD:
        return names
    random = (v.name for v in (*model.free_RVs, *model.deterministics))
    names += [name for name in random if name in question.observed]
    observed = {model[name] for name in names}
    return names + [
        v.name
        for v in model.deterministics
        if v not in observed and not observed.isdisjoint(ancestors([v], blockers=model.basic_RVs))
    ]


def known_values(
    model: pm.Model, wanted: Sequence[Variable], question: Question
) -> dict[Variable, Variable]:
    """Return the values of the observed variables that are taken as observed, and not drawn."""
    values = {rv: model.rvs_to_values[rv] for rv in model.observed_RVs}
    if question.group == LOG_LIKELIHOOD:
        return values
    if question.held_out:
        return {rv: x for rv, x in values.items() if rv not in wanted}
    if question.group != "predictions":
        return {}
    # A variable without observations is predicted given those that it depends on.
    parts = with_gaps(model)
    imputed = {model[f"{name}_unobserved"] for name in parts}
    all_gaps = [name for name, present in gaps_in(model).items() if not present.any()]
    unknown = [rv for rv in model.free_RVs if rv in wanted and rv not in imputed]
    unknown += [model[f"{name}_unobserved"] for name in all_gaps if model[name] in wanted]
    parents = set(ancestors(unknown, blockers=list(values)))
    redrawn = {parts.get(name, name) for name in question.sample_vars}
    return {rv: x for rv, x in values.items() if rv in parents and rv.name not in redrawn}
