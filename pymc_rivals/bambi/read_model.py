"""Read a Bambi model as the PyMC model that it builds, with the variables that ``fit`` reports.

After sampling, ``fit`` undoes the centring of the predictors, drops some variables and reorders
axes. Here all that is part of the graph, so that the draws we score are those the user sees.
"""

from __future__ import annotations

import copy
import dataclasses
import inspect
import json
import warnings
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.traversal import ancestors

from ..model.pymc_compat import (
    convert_str_to_rv_dict,
    make_initial_point_expression,
    with_deterministics,
)
from ..model.snapshot import ModelSnapshot
from ..samplers.protocol import Layout, Refusal, Request, digest
from .bambi_compat import (
    BAMBI_FACTOR_SUFFIX,
    BAMBI_OFFSET_SUFFIX,
    BAMBI_ROWS,
    bambi_centring,
    bambi_misread_parameters,
    bambi_response,
)

if TYPE_CHECKING:
    import bambi

FITTED_DESIGN = "fitted_design"
"""The name of the posterior's attribute that holds the fitted model's `design_of`, as JSON."""


class Centring(NamedTuple):
    """A linear predictor with centred covariates, ``intercept + (X - means) @ slopes``."""

    intercept: Variable
    slopes: list[Variable]
    means: np.ndarray

    def shift(self, slopes: Sequence[Variable]) -> Variable:
        """Return ``means @ slopes``, for each category of the response if it has any."""
        ndim = self.intercept.ndim
        stacked = pt.concatenate([pt.atleast_Nd(slope, n=ndim + 1) for slope in slopes])
        means = self.means.astype(self.intercept.dtype).reshape(-1, *[1] * ndim)
        return (pt.constant(means) * stacked).sum(axis=0)


class ReportedVariables:
    """The map from the variables of Bambi's PyMC model to those that its ``fit`` reports."""

    def __init__(self, target: bambi.Model) -> None:
        from bambi import __version__

        target = _built(target)
        _check_response(target)
        self.model = model = target.backend.model
        self.attrs = {"modeling_interface": "bambi", "modeling_interface_version": __version__}
        try:
            self.centrings = [
                Centring(model[intercept], [model[name] for name in slopes], means)
                for intercept, slopes, means in bambi_centring(target)
            ]
        except (AttributeError, KeyError) as error:
            raise Refusal(
                f"The centring of a model of Bambi {__version__} cannot be read ({error!r}). "
                "Upgrade pymc-rivals, or use model.fit()."
            ) from error
        deterministics = {v.name for v in model.deterministics}
        self.effects = {
            rv.name: effect
            for rv in model.free_RVs
            if (effect := rv.name.removesuffix(BAMBI_OFFSET_SUFFIX)) in deterministics
        }
        """The group effect that each standardised offset stands for."""
        self.reordered = _reordered_dims(model)
        mean = target.backend.distributional_components.get(target.family.likelihood.parent)
        is_angle = mean is not None and target.family.name == "vonmises"
        self.angles = {mean.component.alias or mean.component.name} if is_angle else set()
        """The parameters that are reported between -pi and pi."""
        response = bambi_response(target)
        self._censored = (response.alias or response.name) if response.is_censored else None

    def uncensored(self, variable: Variable) -> Variable:
        """Return a censored response as it was before censoring, and any other variable as it is.

        Bambi knows the limit only of the rows that reached it. To censor the draws of just those
        rows would put their observed outcomes into their predictions.
        """
        is_censored = self._censored is not None and variable.name == self._censored
        return variable.owner.inputs[0] if is_censored else variable

    def shown(self, name: str, value: Variable) -> Variable:
        """Return a parameter of the response's distribution as Bambi's ``predict`` shows it."""
        return pt.arctan2(pt.sin(value), pt.cos(value)) if name in self.angles else value

    def axes(self, name: str) -> list[int]:
        """Return the order in which a variable's axes are reported."""
        if name not in self.reordered:
            return list(range(self.model[name].ndim))
        return [list(self.model.named_vars_to_dims[name]).index(d) for d in self.reordered[name]]


def _check_response(target: bambi.Model) -> None:
    """Refuse a response for which Bambi builds another likelihood than the formula asks for."""
    term = bambi_response(target)
    if term.is_censored and (term.data.shape[1] > 2 or (abs(term.data[:, 1]) > 1).any()):
        raise Refusal(
            f"Bambi has no interval censoring, and would fit {term.name!r} as though its values "
            "were exact. Write censored(y, status) with the statuses 'left', 'none' and 'right', "
            "or write the model in PyMC."
        )
    if term.is_weighted and (misread := bambi_misread_parameters(target)):
        raise Refusal(
            f"With weights, Bambi takes {list(misread)} of the family {target.family.name!r} for "
            f"{list(misread.values())}, so the posterior of {term.name!r} would be wrong. Repeat "
            "each row as often as its weight says, or write the model in PyMC."
        )


def _built(target: bambi.Model) -> bambi.Model:
    """Build a model, and return it, or a copy that takes its group effects by their indices.

    With the setting ``SPARSE_DOT``, Bambi multiplies them by a sparse matrix instead. That gives
    the same numbers, but models could share no compilation.
    """
    from bambi import config

    if not target.built:
        target.build()
    model = target.backend.model
    if not any(hasattr(v.type, "format") for v in ancestors(model.observed_RVs)):
        return target
    indexed, setting = copy.copy(target), config["SPARSE_DOT"]
    config["SPARSE_DOT"] = False
    try:
        indexed.build()
    finally:
        config["SPARSE_DOT"] = setting
    has_all = indexed.backend.model.named_vars.keys() == model.named_vars.keys()
    return indexed if has_all else target  # the user may have added to the PyMC model


def fitted_rows(target: bambi.Model) -> pd.DataFrame:
    """Return the columns that a built model's formulas read, less any rows that were dropped."""
    built = target.backend.distributional_components.values()
    first, *others = (own.component.design.data for own in built)
    columns = {name: x.array for frame in others for name, x in frame.items()}
    return first.assign(**columns) if columns else first


def design_of(target: bambi.Model) -> dict[str, str]:
    """Describe a built model's family and terms, and hash each column of its `fitted_rows`.

    Neither a column's dtype nor a trip through a file changes its hash.
    """
    built = target.backend.distributional_components
    links = {name: target.family.link[name].name for name in sorted(built)}
    terms = {name: sorted(built[name].component.terms) for name in sorted(built)}
    found = {"family": f"{target.family.name} {links}", "terms": str(terms)}
    for name, column in fitted_rows(target).items():
        if (values := np.asarray(column)).dtype.kind in "biuf":
            found[f"column {name!r}"] = digest("numbers", [values.astype("float32") + 0])[:16]
        else:
            codes, levels = pd.factorize(values)
            found[f"column {name!r}"] = digest(list(map(str, levels)), [codes])[:16]
    return found


class ToSampled:
    """A converter from the variables that ``fit`` reports to those that are sampled.

    It keeps no reference to the model.
    """

    def __init__(self, reported: ReportedVariables) -> None:
        model = reported.model
        self._axes = {name: np.argsort(reported.axes(name)) for name in reported.reordered}
        self._centrings = [
            (c.intercept.name, [slope.name for slope in c.slopes], c.means)
            for c in reported.centrings
        ]
        named = {*model.free_RVs, *(model[effect] for effect in reported.effects.values())}
        self._scales = {
            effect: factor.name
            for offset, effect in reported.effects.items()
            for factor in ancestors(model[effect].owner.inputs, blockers=named)
            if factor in named and factor.name != offset
        }
        """The scale by which each group effect's offset is multiplied."""

    def __call__(self, reported: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        """Convert one point, leaving out any variable whose inputs are missing.

        A group effect is converted to its standardised offset, but keeps the effect's name.
        """
        given = {
            name: x.transpose(self._axes[name])
            if len(self._axes.get(name, ())) == x.ndim > 1
            else x
            for name, x in reported.items()
        }
        sampled = dict(given)
        for effect, scale in self._scales.items():
            with suppress(KeyError, ValueError):
                sampled[effect] = np.asarray(sampled.pop(effect) / given[scale])
        for name, slopes, means in self._centrings:
            with suppress(KeyError, ValueError):
                intercept = sampled.pop(name)
                rows = [np.array(given[slope], ndmin=intercept.ndim + 1) for slope in slopes]
                shift = np.tensordot(means, np.nan_to_num(np.concatenate(rows)), 1)
                sampled[name] = np.asarray(intercept + shift)
        return sampled


class BambiSnapshot(ModelSnapshot):
    """A snapshot of a Bambi model, which records the variables that Bambi's ``fit`` reports.

    Any of those that is not sampled directly, such as the uncentred intercept, is a deterministic.
    """

    def __init__(self, target: bambi.Model, request: Request) -> None:
        self._reported = reported = ReportedVariables(target)
        self._design = json.dumps(design_of(target), sort_keys=True)
        model, centrings = reported.model, reported.centrings
        named = {v.name: v for v in model.deterministics}
        self.omitted = {*reported.effects, *(named.keys() & set(target.family.likelihood.params))}
        self.omitted -= {*(request.keep or ()), *(request.monitor or ())}
        changed = {c.intercept.name: c.intercept - c.shift(c.slopes) for c in centrings}
        changed |= {name: reported.shown(name, model[name]) for name in reported.angles}
        for name in reported.reordered:
            changed[name] = changed.get(name, model[name]).transpose(reported.axes(name))
        for name, variable in changed.items():
            variable.name = name
        starts = tuple(_centred_start(reported, given) for given in request.initvals)
        super().__init__(
            with_deterministics(model, list((named | changed).values())),
            dataclasses.replace(request, initvals=starts),
        )
        self._to_sampled = ToSampled(reported)
        del self._reported  # it holds the user's model

    def start_from(self, points: Sequence[Mapping[str, np.ndarray]]) -> None:
        super().start_from([self._to_sampled(point) for point in points])

    def lay_out(self, request: Request) -> Layout:
        layout, reported = super().lay_out(request), self._reported
        return dataclasses.replace(
            layout,
            names=tuple(name for name in dict.fromkeys(layout.names) if name not in self.omitted),
            free=tuple(reported.effects.get(name, name) for name in layout.free),
            dims={**layout.dims, **reported.reordered},
            group_dims={"log_prior": {name: layout.dims[name] for name in reported.reordered}},
            attrs={**layout.attrs, **reported.attrs, FITTED_DESIGN: self._design},
        )


def _reordered_dims(model: pm.Model) -> dict[str, tuple[str, ...]]:
    """Return the new dims of what Bambi transposes: in model order, with grouping factors last."""
    order = sorted(model.coords, key=lambda dim: dim.endswith(BAMBI_FACTOR_SUFFIX))
    found = {}
    for variable in (*model.free_RVs, *model.deterministics):
        dims = tuple(model.named_vars_to_dims.get(variable.name, ()))
        if (ordered := tuple(sorted(dims, key=order.index))) != dims:
            found[variable.name] = ordered
    return found


def _centred_start(reported: ReportedVariables, initvals: Mapping[str, Any]) -> Mapping[str, Any]:
    """Convert ``initvals`` of the reported variables into values of the sampled ones."""
    model, start = reported.model, dict(initvals)
    names = {v.name for v in (*model.free_RVs, *model.value_vars)}
    for name, dims in reported.reordered.items():
        if name in names and np.ndim(start.get(name, 0)) == len(dims):
            start[name] = np.transpose(start[name], np.argsort(reported.axes(name)))
    for centring in reported.centrings:
        name = centring.intercept.name
        if isinstance(start.get(name), str | None):
            continue
        given = convert_str_to_rv_dict(model, {k: v for k, v in start.items() if k in names})
        slopes = make_initial_point_expression(
            free_rvs=centring.slopes,
            rvs_to_transforms=model.rvs_to_transforms,
            initval_strategies={**model.rvs_to_initial_values, **given},
        )
        start[name] = start[name] + pm.draw(
            centring.shift(slopes), random_seed=0, mode="FAST_COMPILE"
        )
    return start


def warn_if_centred(model: pm.Model) -> None:
    """Warn if this is the ``backend.model`` of a Bambi model with centred predictors.

    The PyMC model alone does not know the predictors' means, so its intercept cannot be corrected.
    """
    if BAMBI_ROWS not in model.coords or not any(map(_is_centred, ancestors(model.observed_RVs))):
        return
    level, frame = 1, inspect.currentframe()
    while frame and frame.f_globals.get("__name__", "").startswith("pymc_rivals."):
        level, frame = level + 1, frame.f_back
    warnings.warn(
        "A target looks like the `backend.model` of a Bambi model with centred predictors. Its "
        "Intercept is then that at the predictors' means, and `model.predict` will be wrong. "
        "Pass the bmb.Model itself.",
        stacklevel=level,
    )


def _is_centred(variable: Variable) -> bool:
    """Tell whether this is a design matrix whose columns sum to zero, up to rounding."""
    if not isinstance(variable, Constant) or getattr(variable, "ndim", 0) != 2:
        return False
    matrix = variable.data
    if not isinstance(matrix, np.ndarray) or matrix.dtype.kind != "f" or not matrix.any():
        return False
    return bool((np.abs(matrix.sum(axis=0)) <= 1e-6 * np.abs(matrix).sum(axis=0)).all())
