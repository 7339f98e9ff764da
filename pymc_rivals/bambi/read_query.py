"""Read the graph of a prediction or a log likelihood from a Bambi model.

The posterior holds the variables that Bambi's ``fit`` reports, which are not all the sampled ones.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Collection
from typing import Any

import numpy as np
import pymc as pm
from pytensor.graph.basic import Variable

from ..model.pymc_compat import find_observations
from ..predictive.graphs.query import Query
from ..predictive.graphs.question import Question
from ..samplers.protocol import LOG_LIKELIHOOD, Refusal
from .bambi_compat import bambi_response
from .design import Design, filled_in
from .model_on_rows import ModelOnRows, Use
from .read_model import ReportedVariables, fitted_rows


class BambiQuery(Query):
    def __init__(self, target: Any, question: Question) -> None:
        self._reported = reported = ReportedVariables(target)
        super().__init__(reported.model, question)
        self.layout = dataclasses.replace(self.layout, attrs=reported.attrs)
        self.given_dims |= reported.reordered
        self.fresh = [reported.effects.get(name, name) for name in self.fresh]
        self.unused = [reported.effects.get(name, name) for name in self.unused]

    def cuts(
        self, model: pm.Model, held: Collection[str]
    ) -> tuple[dict[str, Variable], dict[Variable, Variable]]:
        reported, sources, cuts = self._reported, {}, {}
        for name in (reported.effects.get(rv.name, rv.name) for rv in model.free_RVs):
            if name in held:
                axes = reported.axes(name)
                sources[name] = model[name].transpose(axes).type()
                cuts[model[name]] = sources[name].transpose(np.argsort(axes).tolist())
        for centring in reported.centrings:
            if not all(v in cuts for v in (centring.intercept, *centring.slopes)):
                cuts.pop(centring.intercept, None)
                continue
            shift = centring.shift([cuts[slope] for slope in centring.slopes])
            cuts[centring.intercept] = cuts[centring.intercept] + shift
        return sources, cuts

    def shown(self, variable: Variable) -> Variable:
        return self._reported.shown(variable.name, self._reported.uncensored(variable))

    def shape_of(self, model: pm.Model, name: str) -> tuple[int, ...]:
        dims = self._reported.reordered.get(name) or self.given_dims.get(name, ())
        if len(dims) == model[name].ndim and all(model.coords.get(dim) for dim in dims):
            return tuple(len(model.coords[dim]) for dim in dims)
        return super().shape_of(model, name)


class NewRowsQuery(Query):
    """A query of a Bambi model on ``question.rows``. They need no response, unless it is scored."""

    def __init__(self, target: Any, question: Question) -> None:
        assert question.rows is not None
        rows, reported, fitted = question.rows, ReportedVariables(target), fitted_rows(target)
        frame, gaps = fitted if rows.frame is None else rows.frame, None
        is_observed = question.held_out or question.group == LOG_LIKELIHOOD
        if question.held_out:
            frame, gaps = filled_in(frame, fitted)
        design = Design(frame, fitted, rows.sample_new_groups)
        term = bambi_response(target)
        if is_observed:
            use = Use.SCORED if question.held_out else Use.LIKELIHOOD
        elif question.var_names is None or (term.alias or term.name) in question.var_names:
            use = Use.DRAWN
        else:
            use = Use.NONE
        on_rows = ModelOnRows(target, reported, design, use, rows.include_group_specific)
        super().__init__(on_rows.model, question)
        if lacking := [name for name in self.fresh if name in on_rows.coefficients]:
            raise Refusal(
                f"On new rows, the model takes {lacking} from the posterior, which has only "
                f"{list(question.held)[:20]}. Pass the fitted model, and leave none of those out "
                "with the var_names of pmr.sample, or with sample_vars."
            )
        if self.held_out:  # which skips the observations that are NaN
            self.held_out.values = self.held_out.values.astype(float)
            self.held_out.values[gaps] = np.nan
            self.held_out.has_own_bounds |= term.is_censored
            self.held_out.weights = on_rows.weights
        data = self.layout.data if is_observed else {**self.layout.data, "observed_data": {}}
        self.layout = dataclasses.replace(self.layout, attrs=reported.attrs, data=data)
        self.built_on = find_observations(reported.model)
        """The observations of the rows from which Bambi built the model."""
