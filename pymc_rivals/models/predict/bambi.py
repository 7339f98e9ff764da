"""Read a query of a Bambi model, whose posterior holds the variables that ``fit`` reports."""

from __future__ import annotations

import dataclasses
from collections.abc import Collection
from typing import Any

import numpy as np
import pymc as pm
from pytensor.graph.basic import Variable

from ...targets.protocol import LOG_LIKELIHOOD
from ..compat import bambi_predicts_latent
from ..read.bambi import ReportedVariables
from .query import Query, Question


class BambiQuery(Query):
    def __init__(self, target: Any, question: Question) -> None:
        self._reported = reported = ReportedVariables(target)
        super().__init__(reported.model, question)
        self.layout = dataclasses.replace(self.layout, attrs=reported.attrs)
        self.given_dims |= reported.reordered
        self.fresh = [reported.effects.get(name, name) for name in self.fresh]
        if self.group != LOG_LIKELIHOOD and bambi_predicts_latent(target):

            def predict(entry: Any, seed: int) -> dict[str, np.ndarray]:
                target.predict(entry, kind="response", random_seed=seed)
                groups = {**entry["posterior"], **entry["posterior_predictive"]}
                return {name: groups[name].to_numpy() for name in self.names}

            self.delegate = predict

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

    def shape_of(self, model: pm.Model, name: str) -> tuple[int, ...]:
        dims = self._reported.reordered.get(name) or self.given_dims.get(name, ())
        if len(dims) == model[name].ndim and all(model.coords.get(dim) for dim in dims):
            return tuple(len(model.coords[dim]) for dim in dims)
        return super().shape_of(model, name)
