"""Write a Bambi model on new rows as a plain PyMC model, of the variables that ``fit`` reports.

Bambi's own PyMC model holds the fitted rows as constants, and building one on other rows would
choose other levels, knots and scales. So the linear predictors are written here, and the links and
the likelihood are taken from Bambi's family. There are no priors: the posterior gives every value.
"""

from __future__ import annotations

from enum import Enum, auto
from functools import lru_cache
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pytensor.graph.basic import Apply, Variable

from ..evaluate.interpret import Interpreted
from .bambi_compat import BAMBI_ROWS, bambi_inverse_link, bambi_likelihood, bambi_response
from .design import Design
from .read_model import ReportedVariables


class Use(Enum):
    """What is wanted of the response, which decides the columns that the new rows must have."""

    NONE = auto()
    """Only its parameters, such as ``mu``."""
    DRAWN = auto()
    """Its draws, which need any bounds and numbers of trials."""
    LIKELIHOOD = auto()
    """The terms that the rows would add to the fitted likelihood, with any weights."""
    SCORED = auto()
    """The density of one observation in each row. A weight then multiplies the row's score."""


class ModelOnRows:
    """A PyMC ``model`` of the response on new rows."""

    def __init__(
        self,
        target: Any,
        reported: ReportedVariables,
        design: Design,
        use: Use,
        include_group_specific: bool,
    ) -> None:
        self._target, self._reported, self._design = target, reported, design
        self._include_group_specific = include_group_specific
        self._fitted, self._response = reported.model, bambi_response(target)
        self._has_categories = bool(self._response.coords)
        """Whether each linear predictor has a last axis for the categories of the response."""
        self.coefficients: list[str] = []
        """The variables that the posterior must give."""
        self.weights: np.ndarray | None = None
        """The rows' weights, if the response is scored and has any."""
        coords = {**self._fitted.coords, BAMBI_ROWS: range(design.n_rows)}
        with pm.Model(coords=coords, model=None) as self.model:
            self._add_response(use)

    def _add_response(self, use: Use) -> None:
        is_observed = use in (Use.LIKELIHOOD, Use.SCORED)
        term, name = self._response, _name(self._response)
        has_extras = (
            term.is_censored or term.is_truncated or term.is_weighted or term.is_constrained
        )
        values = self._design.response(term) if is_observed else self._unseen_response(has_extras)
        observed, *extras = values.T if has_extras else [values]
        parameters = self._parameters(observed)
        dims = self._fitted.named_vars_to_dims[name]
        observed = parameters.pop("observed")
        shared = {"observed": observed.reshape(len(values), *observed.shape[1:]), "dims": dims}
        likelihood = bambi_likelihood(self._target)
        if term.is_weighted and use is Use.SCORED:
            self.weights = extras[0].astype(float)
        lower = upper = None
        if (term.is_constrained or term.is_truncated) and use is not Use.NONE:
            lower, upper = map(_bound, extras if is_observed else self._design.bounds(term))
        if lower is not None or upper is not None:
            pm.Truncated(name, likelihood.dist(**parameters), lower, upper, **shared)
        elif term.is_censored and is_observed:
            lower = np.where(extras[0] == -1, observed, -np.inf)
            upper = np.where(extras[0] == 1, observed, np.inf)
            pm.Censored(name, likelihood.dist(**parameters), lower, upper, **shared)
        elif term.is_weighted and use is Use.LIKELIHOOD:
            bambi_likelihood(self._target, weighted=True)(name, extras[0], **parameters, **shared)
        else:
            likelihood(name, **parameters, **shared)

    def _unseen_response(self, has_extras: bool) -> np.ndarray:
        """Return a stand-in for the response, with the number of trials if the family has one."""
        term, design = self._response, self._design
        if term.term.kind == "proportion":
            return np.column_stack([np.zeros(design.n_rows, int), design.trials(term)])
        fitted = np.asarray(term.data)
        if fitted[0].size > 1 and not has_extras:  # a multinomial's trials are the sum of each row
            return design.response(term)
        return np.repeat(fitted[:1], design.n_rows, axis=0)

    def _parameters(self, observed: np.ndarray) -> dict[str, Any]:
        """Return the likelihood's arguments, and add those that have a formula to the model."""
        backend, family = self._target.backend, self._target.family
        found: dict[str, Any] = {"observed": observed}
        for name, built in backend.constant_components.items():
            is_fitted = isinstance(built.output, Variable)
            found[name] = self._coefficient(built.output.name) if is_fitted else built.output
        for name, built in backend.distributional_components.items():
            eta = self._linear_predictor(built.component)
            if name == family.likelihood.parent and hasattr(family, "transform_backend_eta"):
                eta = family.transform_backend_eta(eta, found)
            found[name] = bambi_inverse_link(self._target, name)(eta)
        arguments = getattr(family, "transform_backend_kwargs", dict)(dict(found))
        for name, built in backend.distributional_components.items():
            label = _name(built.component)
            value = self._reported.shown(label, arguments.get(name, found[name]))
            self._add_deterministic(label, value)
        return arguments

    def _linear_predictor(self, component: Any) -> Variable:
        design = self._design
        offsets = [design.matrix(term.term) for term in component.offset_terms.values()]
        eta = sum(offsets, np.zeros((design.n_rows, 1)))
        eta = pt.constant(eta if self._has_categories else eta[:, 0])
        if terms := [*filter(None, [component.intercept_term]), *component.common_terms.values()]:
            slopes = [pt.atleast_Nd(self._coefficient(_name(term)), n=eta.ndim) for term in terms]
            matrix = np.hstack([design.matrix(term.term) for term in terms])
            eta += pt.dot(matrix, pt.concatenate(slopes))
        for term in component.hsgp_terms.values():
            eta += self._smooth(term)
        if self._include_group_specific:
            for term in component.group_specific_terms.values():
                eta += self._group_effect(term)
        return eta

    def _smooth(self, term: Any) -> Variable:
        x, by = self._design.smooth(term)
        weights = self._coefficient(f"{_name(term)}_weights")
        if term.by_levels is None:
            smooth = pt.dot(_basis(term.hsgp, x), weights)
        else:
            smooth = sum(
                pt.dot(_basis(term.hsgp[level], x) * (by == i)[:, None], weights[:, i])
                for i, level in enumerate(term.by_levels)
            )
        self._add_deterministic(_name(term), smooth)
        return smooth

    def _group_effect(self, term: Any) -> Variable:
        groups, factor = self._design.groups(term.term.factor), term.term.factor.name
        if (groups < 0).any():
            # In each draw, each new group borrows the effects of a fitted one that it picks itself.
            if (lenders := f"{factor}__new_groups") not in self.model.named_vars:
                pm.DiscreteUniform(lenders, 0, len(term.groups) - 1, shape=-int(groups.min()))
            groups = pt.where(groups < 0, self.model[lenders][np.minimum(groups, 0)], groups)
        effects, x = self._coefficient(_name(term))[groups], self._design.matrix(term.term.expr)
        x = x[..., None] if self._has_categories else x
        return (effects * x).sum(axis=1) if effects.ndim == x.ndim else effects * x[:, 0]

    def _coefficient(self, name: str) -> Variable:
        """Add a variable as the posterior has it, and return it with its axes in Bambi's order."""
        fitted, axes = self._fitted, self._reported.axes(name)
        dims = self._reported.reordered.get(name) or fitted.named_vars_to_dims.get(name)
        shape = [len(fitted.coords[dim]) for dim in dims] if dims else fitted[name].type.shape
        self.coefficients.append(name)
        variable = _flat(tuple(shape), pytensor.config.floatX).clone().default_output()
        self.model.register_rv(variable, name, dims=dims)
        return variable if axes == sorted(axes) else variable.transpose(np.argsort(axes).tolist())

    def _add_deterministic(self, name: str, value: Variable) -> None:
        pm.Deterministic(name, value, dims=self._fitted.named_vars_to_dims[name])


def _name(term: Any) -> str:
    return term.alias or term.name


@lru_cache(256)
def _flat(shape: tuple[int, ...], dtype: str) -> Apply:
    """Return the node of a Flat variable, whose dtype is floatX. Making one takes a millisecond."""
    return pm.Flat.dist(shape=shape).owner


def _basis(hsgp: pm.gp.HSGP, x: np.ndarray) -> np.ndarray:
    return Interpreted([], [hsgp.prior_linearized(x)[0]], False)()[0]


def _bound(values: np.ndarray) -> Any:
    """Return None for no bound, and one number for a bound that all rows share."""
    if np.isinf(values).all():
        return None
    return values[0] if (values == values[0]).all() else values
