"""Hold a model to the fit that it is evaluated over: refuse what is wrong, and note what is odd."""

from __future__ import annotations

import json
from collections.abc import Mapping
from functools import cached_property

import numpy as np

from ..models.predict.query import Query
from ..results.entry import Entry
from ..results.groups import Group
from ..results.labelling import label_texts
from ..results.observations import same_observations
from ..results.trace_entry import OMITTED
from ..targets.protocol import LOG_LIKELIHOOD, POSTERIOR, Refusal, Remark
from ..words import suggestion
from . import PRIOR, Wanted

_ON_OTHER_OBSERVATIONS = {
    LOG_LIKELIHOOD: "LOO is not valid on these: for held-out rows use pmr.score. If that is not "
    "meant, check the keys.",
    "posterior_predictive": "For new rows pass predictions=True. Otherwise check the keys.",
    PRIOR: "Their entries keep the fitted observed_data. If that is not meant, check the keys.",
}
_TO_REDRAW = (
    "Name it in sample_vars to draw it afresh, or in freeze_vars to keep its fitted values without "
    "this warning."
)
_TO_RENAME = "If it belongs to the held-out rows, give it a new name, and it is drawn afresh."


class Fitted:
    """What a fit holds of one target. Without an entry, or without a group, that is empty."""

    def __init__(self, entry: Entry | None, with_posterior: bool) -> None:
        self._entry = entry
        self.posterior = self._group(POSTERIOR) if with_posterior else Group({}, {}, {})
        self.observed = self._group("observed_data").arrays

    @cached_property
    def constants(self) -> Mapping[str, np.ndarray]:
        return self._group("constant_data").arrays

    @cached_property
    def names(self) -> set[str]:
        """The variables that were fitted, with those that ``var_names`` left out."""
        errors = self._group("mc_error")  # in a file of format 1, the only sign of omitted ones
        scored = json.loads(errors.attrs["variables"])["monitored"] if errors.attrs else ()
        return {*self.posterior.arrays, *self.posterior.attrs.get(OMITTED, ()), *scored}

    def _group(self, name: str) -> Group:
        return (self._entry and self._entry.group(name)) or Group({}, {}, {})


def check_match(query: Query, fitted: Fitted, wanted: Wanted) -> None:
    """Raise a `Refusal` if the posterior is not one of this model's variables."""
    held = fitted.posterior.arrays
    if unheld := sorted(n for n in wanted.freeze_vars if n in query.choices and n not in held):
        raise Refusal(
            f"freeze_vars names {unheld}, but the posterior has only {list(held)[:20]}. Only what "
            "it holds can be kept."
        )
    if query.delegate and (wanted.sample_vars or wanted.freeze_vars):
        raise Refusal(
            "Its response is drawn by Bambi's own predict, which has no sample_vars or "
            "freeze_vars. Drop those."
        )
    _check_variables(query, fitted, wanted)
    _check_shapes(query, fitted.posterior, wanted)


def has_other_observations(query: Query, fitted: Fitted) -> bool:
    now, before = query.layout.data["observed_data"], fitted.observed
    return any(not same_observations(now[name], before[name]) for name in now.keys() & before)


def caveats_of(query: Query, fitted: Fitted, wanted: Wanted) -> list[Remark]:
    """Return what the closing warning is to say of a model that can be evaluated."""
    found = []
    remedy = None if wanted.held_out else _ON_OTHER_OBSERVATIONS.get(wanted.group)
    if remedy and has_other_observations(query, fitted):
        found.append(("have a model with other observations than they were fitted to", remedy))
    if wanted.held_out and _scores_fitted_rows(query, fitted):
        remedy = "That flatters them. Build their models on held-out rows, or use fit.loo()."
        found.append(("were scored on the observations that they were fitted to", remedy))
    if query.has_potentials and wanted.held_out:
        found.append(("have a Potential", "It has no part in their scores."))
    if query.has_potentials and wanted.group != LOG_LIKELIHOOD:
        found.append(("have a Potential", "As in PyMC, it has no part in what is drawn afresh."))
    is_prediction = wanted.group not in (LOG_LIKELIHOOD, PRIOR)
    by_default = is_prediction and not (wanted.var_names or wanted.sample_vars)
    if by_default and (new := [name for name in query.unused if name not in fitted.names]):
        remedy = f"In the first, that is {new}. To draw it, name it in var_names."
        found.append(("have a new unobserved variable that was left out", remedy))
    if (is_prediction or wanted.held_out) and (stale := _with_changed_prior(query, fitted, wanted)):
        remedy = f"In the first, {stale}. {_TO_REDRAW if is_prediction else _TO_RENAME}"
        found.append(("kept a fitted variable although its prior has changed", remedy))
    return found


def _scores_fitted_rows(query: Query, fitted: Fitted) -> bool:
    """Tell whether they are the fitted values. A few held-out counts may be so by chance."""
    now = query.layout.data["observed_data"]
    return any(
        same_observations(now[name], fitted.observed[name]) and np.unique(now[name]).size > 2
        for name in fitted.observed.keys() & query.names
    )


def _with_changed_prior(query: Query, fitted: Fitted, wanted: Wanted) -> str | None:
    """Describe a variable that is taken from the posterior although a parent of it is new."""
    now = query.layout.data["constant_data"]
    for name, parents in query.parents.items():
        for parent in () if name in wanted.freeze_vars else sorted(parents):
            if parent in wanted.sample_vars or parent in query.fresh:
                return f"{name!r} depends on {parent!r}, which is drawn afresh"
            before = fitted.constants.get(parent) if parent in now else None
            if before is not None and not same_observations(now[parent], before):
                return f"{name!r} depends on {parent!r}, which has new data"
    return None


def _check_variables(query: Query, fitted: Fitted, wanted: Wanted) -> None:
    """Refuse to draw a fitted variable from its prior, which would silently be wrong."""
    if not (fresh := [name for name in query.fresh if name not in query.resampled]):
        return
    held = list(fitted.posterior.arrays)
    if lost := [name for name in fresh if name in fitted.names]:
        raise Refusal(
            f"The model needs {lost}, which was fitted but is not in the posterior. Sample again "
            "without var_names, or with that among them."
        )
    needs_all = query.group == LOG_LIKELIHOOD and not wanted.held_out
    if needs_all or not set(query.layout.free) & set(held):
        raise Refusal(
            f"The model needs {fresh}, but the posterior has only {held[:20]}. Pass the "
            f"fitted model, or one with the same names.{suggestion(fresh[0], held)}"
        )


def _check_shapes(query: Query, posterior: Group, wanted: Wanted) -> None:
    fitted_dims, layout = posterior.fitting_dims()[0], query.layout
    anew = "Build it with the fitted coords. A variable for new groups or rows needs a new name"
    anew += "." if wanted.group == LOG_LIKELIHOOD else ", or a place in sample_vars."
    for name, shape in query.shapes.items():
        if shape != (fitted := posterior.arrays[name].shape[2:]):
            raise Refusal(
                f"{name!r} has shape {shape} in the model, but {fitted} in the posterior. {anew}"
            )
        dims, before = query.given_dims.get(name, ()), fitted_dims[name]
        for axis, (dim, old) in enumerate(zip(dims, before, strict=False)):
            if dim != old and dim in before:
                raise Refusal(
                    f"{name!r} has the dims {tuple(dims)} in the model, but {tuple(before)} in the "
                    "posterior. Give them in the fitted order."
                )
            if dim in layout.coords and old in posterior.coords and old != f"{name}_dim_{axis}":
                texts = map(label_texts, (layout.coords[str(dim)], posterior.coords[old]))
                for ours, theirs in (p for p in zip(*texts, strict=False) if p[0] != p[1]):
                    raise Refusal(
                        f"Along {dim!r}, {name!r} has the label {ours} in the model where the "
                        f"posterior has {theirs}. {anew}"
                    )
