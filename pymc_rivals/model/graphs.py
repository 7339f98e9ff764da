"""The graphs that sampling needs, derived from a model's random variables by PyMC itself."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import islice
from typing import Any, NamedTuple

import pymc as pm
from pymc.logprob.basic import transformed_conditional_logp
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.replace import clone_replace
from pytensor.graph.traversal import toposort
from pytensor.tensor.variable import TensorConstant

from .labelled import lowered
from .pymc_compat import make_initial_point_expression, without_unmeetable_checks


class Output(NamedTuple):
    """A variable to record for each draw. It is known by position, so models' names may differ."""

    role: str
    """``free``, ``value``, ``deterministic``, ``log_likelihood`` or ``log_prior``."""
    position: int


class Graphs(NamedTuple):
    """The graphs of a model, as functions of its unconstrained ``values``."""

    values: list[Variable]
    logp: list[Variable]
    """The joint log density, as a list of one."""
    outputs: list[Variable]
    initial: list[Variable]
    """One or more starting points, each a full set of values."""
    categories: list[Variable]
    """The number of categories of each categorical variable."""

    @property
    def computed(self) -> list[Variable]:
        """The log density and the outputs: all that is computed for a draw."""
        return [*self.logp, *self.outputs]


class ModelVariables(NamedTuple):
    """The variables of a model that its graphs are derived from."""

    free: list[Variable]
    values: list[Variable]
    observed: list[Variable]
    data: list[Variable]
    potentials: list[Variable]
    deterministics: list[Variable]
    initvals: list[Variable]


def flatten(lists: Sequence[Sequence[Variable]]) -> list[Variable]:
    return [variable for variables in lists for variable in variables]


def unflatten(variables: Sequence[Variable], like: Sequence[Sequence[Any]]) -> list[list[Variable]]:
    remaining = iter(variables)
    return [list(islice(remaining, len(part))) for part in like]


def unmerged(outputs: Sequence[Variable]) -> list[Variable]:
    """Copy a graph, with a constant of its own for each use of a number.

    Deriving a density merges equal ones, so a model whose 8 rows met a prior's 8 would look unlike.
    """
    new: dict[Variable, Variable] = {}
    for node in toposort(outputs):
        inputs = [
            TensorConstant(v.type, v.data)
            if isinstance(v, TensorConstant) and v.data.size == 1
            else new.get(v, v)
            for v in node.inputs
        ]
        copy = Apply(node.op, inputs, [v.clone() for v in node.outputs])
        new.update(zip(node.outputs, copy.outputs, strict=True))
    return [new.get(v, v) for v in outputs]


def kind_of(rv: Variable) -> str:
    """Classify a free variable by all that a step method's ``competence`` looks at."""
    op = rv.owner.op
    if rv.dtype.startswith("float"):
        return "continuous"
    if isinstance(op, pm.Bernoulli):
        return "binary"
    if isinstance(op, pm.Categorical):
        return "categorical"
    return "counts" if getattr(op, "ndim_supp", 1) else "discrete"


def assemble(parts: ModelVariables, transforms: Sequence[Any]) -> pm.Model:
    model = pm.Model(model=None)
    pairs = zip(parts.free + parts.observed, parts.values + parts.data, strict=True)
    for i, (rv, value) in enumerate(pairs):
        rv.name = f"v{i}"
        free = i < len(parts.free)
        (model.free_RVs if free else model.observed_RVs).append(rv)
        model.rvs_to_values[rv], model.values_to_rvs[value] = value, rv
        model.rvs_to_transforms[rv] = transforms[i]
    model.potentials.extend(parts.potentials)
    model.deterministics.extend(parts.deterministics)
    return model


def derive(
    model: pm.Model, outputs: Sequence[Output], strategies: Sequence[Sequence[Any]]
) -> Graphs:
    """Derive a model's graphs. ``strategies`` has each free variable's initval, for each start."""
    free, values = model.free_RVs, model.value_vars
    pools = {"free": free, "value": values, "deterministic": model.deterministics}
    recorded = model.replace_rvs_by_values([pools[role][i] for role, i in outputs if role in pools])
    if wanted := [model.observed_RVs[i] for role, i in outputs if role == "log_likelihood"]:
        recorded = [*recorded, *model.logp(wanted, jacobian=False, sum=False)]
    if wanted := [free[i] for role, i in outputs if role == "log_prior"]:
        recorded = [*recorded, *_log_prior(model, wanted)]
    initial = [
        make_initial_point_expression(
            free_rvs=free,
            rvs_to_transforms=model.rvs_to_transforms,
            initval_strategies=dict(zip(free, strategy, strict=True)),
            return_transformed=True,
        )
        for strategy in strategies
    ]
    categories = [rv.owner.inputs[-1].shape[-1] for rv in free if kind_of(rv) == "categorical"]
    graphs = Graphs(
        values,
        [without_unmeetable_checks(model.logp(), values)],
        list(recorded),
        flatten(initial),
        list(model.replace_rvs_by_values(categories)) if categories else [],
    )
    return Graphs(*unflatten(lowered(values, flatten(graphs[1:])), graphs))


def _log_prior(model: pm.Model, wanted: Sequence[Variable]) -> list[Variable]:
    """Derive log priors without transforms, as ``ordered`` would sum the elements' densities."""
    free = model.free_RVs
    bare = {rv: rv.type() for rv in free}
    terms = transformed_conditional_logp(
        wanted, rvs_to_values={**model.rvs_to_values, **bare}, rvs_to_transforms={}
    )
    return clone_replace(
        terms, dict(zip(bare.values(), model.replace_rvs_by_values(free), strict=True))
    )
