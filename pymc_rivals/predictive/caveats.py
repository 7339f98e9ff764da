"""Find the caveats to warn of, for a model that can be evaluated but whose results may mislead."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from difflib import SequenceMatcher
from typing import Any

import numpy as np

from ..evaluate.random_ops import LARGEST_MEAN
from ..results.observations import same_observations
from ..samplers.protocol import LOG_LIKELIHOOD, Remark
from .fitted import Axes, Fitted
from .graphs.peeking import MOST_MARGINALS
from .graphs.query import Query
from .settings import PRIOR, Wanted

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
_IF_LIKELIHOOD = (
    "That is right if it is part of the prior. If it is part of the likelihood, write it as an "
    "observed pm.Censored, pm.Truncated or pm.CustomDist."
)
_FIXED_PRIOR = "Give it a prior that does not change when later rows are added."


def caveats_of(query: Query, fitted: Fitted, wanted: Wanted) -> Iterator[Remark]:
    """Yield the caveats that any kind of model can have."""
    remedy = None if wanted.held_out else _ON_OTHER_OBSERVATIONS.get(wanted.group)
    if remedy and fitted.has_other_observations(query.layout):
        yield "have a model with other observations than they were fitted to", remedy
    yield from _of_potentials(query, wanted)
    is_prediction = wanted.group not in (LOG_LIKELIHOOD, PRIOR)
    by_default = is_prediction and not (wanted.var_names or wanted.sample_vars)
    if by_default and (new := [name for name in query.unused if name not in fitted.names]):
        remedy = f"In the first, that is {new}. To draw it, name it in var_names."
        yield "have a new unobserved variable that was left out", remedy
    if (is_prediction or wanted.held_out) and (stale := _with_changed_prior(query, fitted, wanted)):
        remedy = f"In the first, {stale}. {wanted.advice(_TO_REDRAW, _FIXED_PRIOR)}"
        yield "kept a fitted variable although its prior has changed", remedy
    if wanted.group == "predictions" and (drawn := _predictors_drawn(query, wanted)):
        yield (
            "drew an observed predictor afresh, in place of its given values",
            f"In the first, that is {drawn}. To predict from its values, build the outcome without "
            "observations. To draw it without this warning, name it in sample_vars.",
        )
    if wanted.held_out:
        yield from _of_score(query, fitted)
    elif query.reads_observed:
        yield (
            "have predictions that are computed from the model's own observed values",
            f"In the first, those of {query.reads_observed[0]!r}. Each is given the values before "
            "it, as in a Kalman filter, so they are no forecast of unknown values.",
        )


def caveats_of_new_model(
    model: Any, query: Query, fitted: Fitted, wanted: Wanted
) -> Iterator[Remark]:
    """Yield the caveats of a PyMC model that the user may have built anew, on other rows."""
    if pair := next(_misspelt(model, query, fitted), None):
        new, old = map(repr, pair)
        yield (
            "drew a variable from its prior, and left a fitted one unused",
            f"In the first, {new} was drawn and {old} unused. If the name is misspelt, mend it."
            + wanted.advice(f" If {new} is meant to be new, name it in sample_vars."),
        )
    changed = [name for name in fitted.changed_data(query.layout) if name in query.needs]
    if settings := [name for name in changed if not _runs_along_rows(name, query, fitted)]:
        yield (
            "have a pm.Data that does not run along the rows, and differs from the fit's",
            f"In the first, that is {settings}. If it is a scale or a centre that was computed "
            "from the new rows, the results are wrong: "
            + wanted.advice(
                "give it its value from the fit's constant_data with pm.set_data.",
                "use a fixed number, or only the first rows.",
            ),
        )
    if summarised := [name for name in changed if name in query.summarised]:
        yield (
            "take a mean, a maximum or the like over rows that differ from the fit's",
            f"In the first, of the pm.Data {summarised}. If that is a scale or a centre, the "
            "results are wrong: compute it once from the fitted rows, outside the model.",
        )


def capped_counts(arrays: Mapping[str, np.ndarray]) -> Iterator[Remark]:
    """Yield a caveat if some counts were drawn with a mean that is too large for an integer."""
    for name, values in arrays.items():
        if values.dtype == np.int64 and values.max(initial=0) > 0.99 * LARGEST_MEAN:
            share = (values > 0.99 * LARGEST_MEAN).mean()
            yield (
                f"have counts too large for an integer, which were cut to about {LARGEST_MEAN:.0e}",
                f"In the first, that is {100 * share:.2g}% of the values of {name!r}. Its lower "
                "quantiles are right, but its mean and sd are too small. Narrower priors would "
                "avoid this.",
            )


def _of_potentials(query: Query, wanted: Wanted) -> Iterator[Remark]:
    """Name the potentials that are rightly left out only if the user means them in one way."""
    if on_fresh := next((own for own in query.potentials if own.fresh), None):
        yield (
            "have a Potential on variables that were drawn without it",
            f"In the first, {on_fresh.name!r} reads data and {on_fresh.fresh}. The draws are right "
            "if it is a likelihood. If it is part of the prior, write it as a distribution.",
        )
    names = [own.name for own in query.potentials if not own.fresh]
    if wanted.group == LOG_LIKELIHOOD and query.potentials:
        what = "scores" if wanted.held_out else "log likelihood"
        yield (
            f"have a Potential, which is not in their {what}",
            f"In the first, that is {[own.name for own in query.potentials]}. {_IF_LIKELIHOOD}",
        )
    elif names and not query.needs.isdisjoint(query.layout.data["observed_data"]):
        yield (
            "have a Potential, which has no part in the draws of their observed variables",
            f"In the first, that is {names}. {_IF_LIKELIHOOD}",
        )


def _of_score(query: Query, fitted: Fitted) -> Iterator[Remark]:
    if _scores_fitted_rows(query, fitted):
        remedy = "That flatters them. Build their models on held-out rows, or use fit.loo()."
        yield "were scored on the observations that they were fitted to", remedy
    if query.held_out and query.held_out.has_lagged_copy:
        yield (
            "have a predictor that holds earlier held-out values",
            "So each row is scored given the rows before it, and not as a forecast from the end of "
            "the fitted rows. For that, write the series as pm.AR, or as pm.CustomDist with dist=.",
        )
    if query.held_out and query.held_out.is_joined:
        yield (
            "have a series that was scored as one observation",
            "The terms of its logp are given other held-out values. To be scored step by step, a "
            "series needs one term for each step, a dist= or random= to draw it from, and at most "
            f"{MOST_MARGINALS} steps.",
        )
    if query.held_out and query.held_out.has_own_bounds:
        yield (
            "have censored values without the bounds of all rows, and so only an elpd",
            "A draw cannot be censored as the row would have been. For crps, mae and coverage, "
            "score a PyMC model whose pm.Censored gives every row its real bound.",
        )


def _predictors_drawn(query: Query, wanted: Wanted) -> list[str]:
    """Name the observed variables that others depend on, and whose values are not used."""
    parents = set[str]().union(*query.parents.values())
    drawn = parents & query.layout.data["observed_data"].keys() - query.known
    return sorted(
        k for k in drawn if wanted.sample_vars.isdisjoint([k, k.removesuffix("_observed")])
    )


def _scores_fitted_rows(query: Query, fitted: Fitted) -> bool:
    """Tell whether the observations to be scored are the very ones that were fitted.

    Values with at most two levels do not count, since a few held-out counts may match by chance.
    """
    now = query.layout.data["observed_data"]
    return any(
        same_observations(now[name], fitted.observed[name]) and np.unique(now[name]).size > 2
        for name in fitted.observed.keys() & query.names
    )


def _with_changed_prior(query: Query, fitted: Fitted, wanted: Wanted) -> str | None:
    """Describe a variable that is taken from the posterior although a parent of it is new."""
    changed = fitted.changed_data(query.layout)
    taken = {*query.layout.free} - {*query.fresh, *wanted.freeze_vars, *query.matched}
    for name in (k for k in query.parents if k in taken):
        for parent in sorted(query.parents[name]):
            if parent in wanted.sample_vars or parent in query.fresh:
                return f"{name!r} depends on {parent!r}, which is drawn afresh"
            if parent in changed:
                return f"{name!r} depends on {parent!r}, which has new data"
    return None


def _misspelt(model: Any, query: Query, fitted: Fitted) -> Iterator[tuple[str, str]]:
    """Yield each variable that is drawn from its prior, with a fitted one that it may misspell.

    The fitted one must have the same shape, and be missing from the model. The effect of a new
    group, whose prior depends on fitted variables, counts only if its name or its labels are close
    to the other's too.
    """
    observed = {*fitted.observed, *fitted.with_gaps}
    imputed = {f"{name}_unobserved" for name in observed}
    if not (fresh := [k for k in query.fresh if k not in {*query.resampled, *observed, *imputed}]):
        return
    posterior, free = fitted.posterior, fitted.monitored or fitted.posterior.arrays
    unused = [k for k in posterior.arrays if k not in {*model.named_vars, *observed, *imputed}]
    for new in fresh if unused else ():
        axes = Axes.in_model(query.layout, new, query.shape_of(model, new))
        for old in unused:
            if axes.is_like(before := Axes.in_group(posterior, old)):
                similar = SequenceMatcher(None, new.lower(), old.lower()).ratio()
                has_its_labels = axes.shape and not (axes.is_numbered(0) or before.is_numbered(0))
                is_uninformed = query.parents[new].isdisjoint(query.layout.free)
                is_close = similar >= 0.75 and abs(len(new) - len(old)) <= 2
                if is_close or (old in free and (has_its_labels or is_uninformed)):
                    yield new, old


def _runs_along_rows(name: str, query: Query, fitted: Fitted) -> bool:
    """Tell whether a ``pm.Data`` has an element for each observation, or has changed its shape."""
    now = Axes.in_model(query.layout, name, query.layout.data["constant_data"][name].shape)
    before = Axes.in_group(fitted.constants, name)
    if not now.shape or len(now.shape) != len(before.shape):
        return False
    if not now.is_like(before):
        return True
    for rows in filter(None, map(fitted.rows, [*fitted.observed, *fitted.with_gaps])):
        for dim, length in zip(before.dims, before.shape, strict=True):
            if rows.shape[:1] == (length,):
                is_labelled = dim in before.coords and rows.dims[0] in rows.coords
                if dim == rows.dims[0] or not is_labelled:
                    return True
    return False
