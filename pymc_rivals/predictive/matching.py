"""Refuse a model that does not belong to the fit that it is to be evaluated over."""

from __future__ import annotations

import json
from typing import Any

from ..bambi.read_model import FITTED_DESIGN, design_of
from ..bambi.read_query import NewRowsQuery
from ..results.observations import same_observations
from ..samplers.protocol import LOG_LIKELIHOOD, Refusal
from ..util.words import suggestion
from .fitted import Fitted
from .graphs.query import Query
from .settings import Wanted
from .taken import check_shapes


def check_match(query: Query, fitted: Fitted, wanted: Wanted) -> None:
    """Raise a `Refusal` if the posterior is not one of this model's variables."""
    held = fitted.posterior.arrays
    if unheld := sorted(n for n in wanted.freeze_vars if n in query.variables and n not in held):
        raise Refusal(
            f"freeze_vars names {unheld}, but the posterior has only {list(held)[:20]}. Only what "
            "it holds can be kept."
        )
    if data := sorted(wanted.sample_vars & query.layout.data["constant_data"].keys()):
        raise Refusal(f"sample_vars names {data[0]!r}, which is data. Ask for it in var_names.")
    _check_variables(query, fitted, wanted)
    check_shapes(query, fitted, wanted)
    if wanted.held_out and query.reads_observed:
        raise Refusal(
            f"The parameters of {query.reads_observed[0]!r} are computed from its held-out values, "
            "as in a Kalman filter, so its scores would not be those of a forecast. Score a model "
            "that draws each step from the one before, and starts where the fitted rows end: "
            "pm.AR, new latent steps, or pm.CustomDist with dist=."
        )


def check_bambi_rows(model: Any, query: Query, fitted: Fitted, wanted: Wanted) -> None:
    """Refuse a Bambi model that is not the fitted one, or that lacks its new rows."""
    if isinstance(query, NewRowsQuery):
        pairs = ((x, fitted.observed.get(name, x)) for name, x in query.built_on.items())
        is_wrong = not all(same_observations(*pair) for pair in pairs)
    else:
        is_wrong = fitted.has_other_observations(query.layout)
    now, before = design_of(model), json.loads(fitted.posterior.attrs.get(FITTED_DESIGN, "{}"))
    others = " and ".join(name for name in now if before.get(name, now[name]) != now[name])
    lacks_rows = wanted.data is None and (wanted.held_out or wanted.group == "predictions")
    if is_wrong or others or lacks_rows:
        call = "sample_posterior_predictive" if wanted.group != LOG_LIKELIHOOD else "score"
        raise Refusal(
            (f"The model differs from the fitted one in its {others}. " if others else "")
            + "A Bambi model takes other rows in data, as its terms and its centring depend on the "
            f"fitted ones. Pass the fitted models: `pmr.{call}(fit, models, data=new_rows)`."
        )


def _check_variables(query: Query, fitted: Fitted, wanted: Wanted) -> None:
    """Refuse to draw a fitted variable from its prior, which would silently be wrong."""
    needs_all = query.group == LOG_LIKELIHOOD and not wanted.held_out
    if needs_all and (imputed := [name for name in query.fresh if name in query.resampled]):
        raise Refusal(
            f"The posterior's {imputed} belong to the fitted rows, and the model has others. Use "
            "pmr.score for those."
        )
    if not (fresh := [name for name in query.fresh if name not in query.resampled]):
        return
    held = list(fitted.posterior.arrays)
    if lost := [name for name in fresh if name in fitted.names]:
        raise Refusal(
            f"The model needs {lost}, which was fitted but is not in the posterior. Sample again "
            "without var_names, or with that among them."
        )
    if needs_all or not set(query.layout.free) & set(held):
        raise Refusal(
            f"The model needs {fresh}, but the posterior has only {held[:20]}. Pass the "
            f"fitted model, or one with the same names.{suggestion(fresh[0], held)}"
        )
