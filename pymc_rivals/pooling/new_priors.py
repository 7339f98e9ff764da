"""Copy a model with a population as the prior of some variables. The user's model is not changed.

The variables keep their names, dims and transforms. The population's numbers are constants of the
graph, so models that shared a compilation still do.
"""

from __future__ import annotations

import copy
import inspect
from collections.abc import Collection, Mapping, Sequence
from functools import lru_cache
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.traversal import graph_inputs, toposort
from pytensor.tensor.random.type import RandomType

from ..model.lock import LOCK
from ..model.snapshot import ENTRY_ATTRS
from ..results.labelling import label_texts
from ..results.population import POOLED_PRIOR, PooledPrior, Population
from ..results.troubles import some_keys
from ..samplers.protocol import Refusal
from .variables import Elements, PoolableModel, PooledVariable

DISTRIBUTIONS = {"": pm.Normal, "log": pm.LogNormal, "logodds": pm.LogitNormal}
"""The distribution that is normal after each transform, where PyMC has one."""


def for_sampling(target: Any, prior: PooledPrior) -> Any:
    """Return a PyMC or Bambi model like ``target``, with that prior and a record of it.

    Where PyMC has no distribution for the prior, as on a simplex, the variable keeps its own, and
    a potential exchanges the one density for the other.
    """
    with LOCK:
        model = PoolableModel(target)
        variables = model.variables(prior.population.var_names)
        check_elements([v.elements for v in variables], prior.population)
        view = _with_priors(model, [v for v in variables if _has_distribution(v)], prior)
        view.potentials += [
            _exchange(v, model.model.rvs_to_values[v.rv], prior)
            for v in variables
            if not _has_distribution(v)
        ]
        setattr(view, ENTRY_ATTRS, {POOLED_PRIOR: prior.to_json()})
        return _like_target(model, view)


def for_drawing(
    target: Any, prior: PooledPrior, coords: Mapping[str, Any], afresh: Collection[str] | None
) -> Any:
    """Return a model that draws from the population whatever it does not take from a posterior.

    That is the pooled variables that are drawn ``afresh``, or all of them if that is None, and the
    elements whose labels the posterior's ``coords`` lack. If there are none, it is ``target``.
    """
    population = prior.population
    with LOCK:
        model = PoolableModel(target)
        names = [
            name
            for name in population.var_names
            if afresh is None or name in afresh or _has_new_labels(model.model, name, coords)
        ]
        if not (variables := model.variables(names)):
            return target
        check_elements([v.elements for v in variables], population)
        return _like_target(model, _with_priors(model, variables, PooledPrior(population)))


def check_elements(variables: Sequence[Elements], population: Population) -> None:
    """Raise a `Refusal` unless the population has all the variables' elements, on their scale."""
    for variable in variables:
        name, labels = variable.name, variable.labels.ravel().tolist()
        if unknown := [label for label in labels if label not in population.elements]:
            raise Refusal(
                f"There is no population for {some_keys(unknown)}, as no fitted target that is "
                f"pooled with it has such an element. Build {name!r} on the fitted labels, and "
                "give new ones a variable of their own."
            )
        if (scale := population.elements[labels[0]].transform) != variable.transform:
            raise Refusal(
                f"{name!r} has the transform {variable.transform or None!r}, but "
                f"{scale or None!r} in other targets, so they have no common scale. Give it one "
                "kind of prior in all models."
            )
        all_labels = (label for label in population.elements if label.startswith(f"{name}["))
        if not variable.is_elementwise and variable.labels.ndim and labels != list(all_labels):
            raise Refusal(
                f"The transform {scale!r} ties the elements of {name!r} together, so it needs the "
                "same labels in all targets, in the same order. Give all models the same coords."
            )


def _has_distribution(variable: PooledVariable) -> bool:
    return variable.elements.transform in DISTRIBUTIONS


def _has_new_labels(model: pm.Model, name: str, fitted: Mapping[str, Any]) -> bool:
    return any(
        not set(label_texts(model.coords[dim])) <= set(label_texts(fitted[dim]))
        for dim in model.named_vars_to_dims.get(name, ())
        if model.coords.get(dim) is not None and dim in fitted
    )


def _parameters(variable: PooledVariable, prior: PooledPrior) -> tuple[Variable, Variable]:
    labels = variable.elements.labels
    pairs = np.array([*map(prior.mean_and_sd, labels.flat)], variable.rv.dtype)
    mean, sd = (pt.constant(x.reshape(labels.shape), dtype=x.dtype) for x in pairs.T)
    return mean, sd


def _exchange(variable: PooledVariable, value: Variable, prior: PooledPrior) -> Variable:
    """Return the new log prior less the old one, at the unconstrained ``value``."""
    rv, transform = variable.rv, variable.transform
    old = pm.logp(rv, transform.backward(value, *rv.owner.inputs)).sum()
    old += transform.log_jac_det(value, *rv.owner.inputs).sum()
    potential = pm.logp(pm.Normal.dist(*_parameters(variable, prior)), value).sum() - old
    potential.name = f"{rv.name}_pooled_prior"
    return potential


def _with_priors(
    model: PoolableModel, variables: Sequence[PooledVariable], prior: PooledPrior
) -> pm.Model:
    """Return a copy of the PyMC model, in which the variables are drawn from the ``prior``."""
    new: dict[Variable, Variable] = {}
    for variable in sorted(variables, key=lambda v: v.centring is not None):  # slopes come first
        rv, (mean, sd) = variable.rv, _parameters(variable, prior)
        if centring := variable.centring:
            mean = mean + centring.shift([new.get(slope, slope) for slope in centring.slopes])
        if _has_distribution(variable):
            drawn = _drawn_from(DISTRIBUTIONS[variable.elements.transform], mean, sd)
        else:
            drawn = variable.transform.backward(pm.Normal.dist(mean, sd), *rv.owner.inputs)
        # The new variable takes the old one's name and exact type, which its readers expect.
        outputs = [rv.clone() if v is drawn else v.clone() for v in drawn.owner.outputs]
        new[rv] = Apply(drawn.owner.op, drawn.owner.inputs, outputs).outputs[drawn.index]
    view = _replaced(model.model, new)
    for variable in (v for v in variables if not _has_distribution(v)):
        view.rvs_to_transforms[new[variable.rv]] = None  # its draws meet the constraint already
    return view


def _drawn_from(distribution: Any, mean: Variable, sd: Variable) -> Variable:
    """Return ``distribution.dist(mean, sd)`` by copying a pattern, which is ten times as fast."""
    pattern, parameters, rngs = _pattern(distribution, mean.type, sd.type)
    new = dict(zip(parameters, (mean, sd), strict=True))
    new |= {rng: pytensor.shared(np.random.default_rng()) for rng in rngs}
    return _copies([pattern], new)[pattern]


@lru_cache(maxsize=64)
def _pattern(distribution: Any, *types: Any) -> tuple[Variable, list[Variable], list[Variable]]:
    parameters = [kind() for kind in types]
    drawn = distribution.dist(*parameters)
    return drawn, parameters, [v for v in graph_inputs([drawn]) if isinstance(v.type, RandomType)]


def _copies(
    outputs: Sequence[Variable], replacements: Mapping[Variable, Variable]
) -> dict[Variable, Variable]:
    """Return the replacements, and a copy of each variable between them and the ``outputs``."""
    new = dict(replacements)
    for node in toposort(outputs, blockers=replacements):
        if not new.keys().isdisjoint(node.inputs):
            copies = [v.clone() for v in node.outputs]
            Apply(node.op, [new.get(v, v) for v in node.inputs], copies)
            new.update(zip(node.outputs, copies, strict=True))
    return new


def _replaced(model: pm.Model, replacements: Mapping[Variable, Variable]) -> pm.Model:
    """Copy a model, with the variables that depend on the replaced ones built anew.

    PyMC's own ``clone_model`` refuses a model with initvals, and takes several times as long.
    """
    starts = [v for v in model.rvs_to_initial_values.values() if isinstance(v, Variable)]
    new = _copies([*model.named_vars.values(), *starts], replacements)

    def swapped(thing: Any) -> Any:
        if isinstance(thing, list):
            return list(map(swapped, thing))
        if isinstance(thing, dict):
            return {swapped(key): swapped(value) for key, value in thing.items()}
        return new.get(thing, thing) if isinstance(thing, Variable) else thing

    view = object.__new__(type(model))
    # PyMC binds its printing methods to each model, and through them the old one would live on.
    vars(view).update({k: swapped(v) for k, v in vars(model).items() if not inspect.ismethod(v)})
    return view


def _like_target(model: PoolableModel, view: pm.Model) -> Any:
    """Return the ``view`` itself, or for a Bambi model a copy that has it as its PyMC model."""
    if model.target is model.model:
        return view
    target = copy.copy(model.target)
    target.backend = copy.copy(target.backend)
    target.backend.model = view
    return target
