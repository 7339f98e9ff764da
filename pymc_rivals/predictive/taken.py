"""Decide which values a model takes from a posterior, and refuse where that cannot be told.

A free variable is taken by its name, under these rules:

- What the fitted model observed is never taken. Imputed values are kept only for the fitted rows.
- Along a dim with labels, elements are matched by label (`labels`), and new ones are drawn.
- Along a dim without, the lengths must agree. A variable with an element for each observation
  belongs to the fitted observations, so for others the user has to say what is meant.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

from ..model.snapshot import layout_of
from ..samplers.protocol import LOG_LIKELIHOOD, Refusal, Remark, Request
from .fitted import Axes, Fitted
from .graphs.held_out import gaps_in, is_read_by_others
from .graphs.query import Query
from .graphs.row_axes import along
from .settings import Wanted


def not_of_these_rows(model: Any, fitted: Fitted, wanted: Wanted) -> set[str]:
    """Name the posterior's observed and imputed values that a PyMC model must not take."""
    found = {name + part for name in fitted.with_gaps for part in ("", "_unobserved")}
    if found and not wanted.held_out and (gaps := gaps_in(model)):
        layout = layout_of(model, Request())
        for name, present in gaps.items():
            # A prediction may be under other conditions, which the gaps of an outcome must follow.
            is_outcome = wanted.group == "predictions" and not is_read_by_others(model, name)
            if not is_outcome and fitted.has_the_gaps_of(layout, name, present):
                found.discard(f"{name}_unobserved")
    return found - wanted.freeze_vars


def check_shapes(query: Query, fitted: Fitted, wanted: Wanted) -> None:
    """Refuse a variable that has another shape, or other dims or labels, than in the posterior."""
    anew = "Build it with the fitted coords. A variable for new groups or rows needs a new name"
    anew += (
        "."
        if _is_of_fitted_rows(wanted)
        else f", or unique labels along all dims{wanted.advice(', or a place in sample_vars')}."
    )
    for name, shape in query.shapes.items():
        if name in query.matched:
            continue
        before = Axes.in_group(fitted.posterior, name)
        if shape != before.shape:
            raise Refusal(
                f"{name!r} has shape {shape} in the model, but {before.shape} in the posterior. "
                f"{anew}"
            )
        dims = query.given_dims.get(name, ())
        for axis, (dim, old) in enumerate(zip(dims, before.dims, strict=False)):
            if dim != old and dim in before.dims:
                raise Refusal(
                    f"{name!r} has the dims {tuple(dims)} in the model, but {tuple(before.dims)} "
                    "in the posterior. Give them in the fitted order."
                )
            now = Axes(shape, [str(dim) for dim in dims], query.layout.coords)
            pairs = zip(now.labels(axis) or (), before.labels(axis) or (), strict=False)
            for ours, theirs in (pair for pair in pairs if pair[0] != pair[1]):
                raise Refusal(
                    f"Along {dim!r}, {name!r} has the label {ours} in the model where the "
                    f"posterior has {theirs}. {anew}"
                )


def check_row_effects(model: Any, query: Query, fitted: Fitted, wanted: Wanted) -> list[Remark]:
    """Refuse to give other rows the fitted rows' own effects. Return a caveat where in doubt."""
    for name, observed, is_sure in _row_effects(model, query, fitted, wanted):
        afresh = [name] if wanted.held_out else [name, observed]
        remedy = (
            "Use pmr.score for other rows."
            if _is_of_fitted_rows(wanted)
            else wanted.advice(
                f"For new rows, draw it afresh with sample_vars={afresh}. For the fitted rows, "
                f"keep it with freeze_vars={[name]}.",
                "Give it a dim whose labels are the times.",
            )
        )
        what = f"{name!r} has an element for each fitted observation of {observed!r}"
        if is_sure:
            raise Refusal(
                f"{what}, but the model does not have those observations, and no labels tell "
                f"which element belongs to which row. {remedy}"
            )
        return [("kept effects of fitted rows on other data", f"In the first, {what}. {remedy}")]
    return []


def _row_effects(
    model: Any, query: Query, fitted: Fitted, wanted: Wanted
) -> list[tuple[str, str, bool]]:
    """List the variables with an effect for each fitted row that would be reused for other rows.

    Each comes with the observed variable, and with whether that is sure. Sure ones come first.
    """
    arrays = {model[k]: k for k, shape in query.shapes.items() if shape}
    arrays = {
        v: name for v, name in arrays.items() if name not in {*wanted.freeze_vars, *query.matched}
    }
    found = []
    for observed, now, before in _observed_axes(model, query, fitted) if arrays else ():
        if now.shape != before.shape:  # so that such a variable has the wrong shape too
            continue
        axes = range(len(now.shape))
        if not now.is_like(before) or fitted.has_other_observations(query.layout):
            are_others = True
        elif {observed, f"{observed}_observed"} & query.layout.data["observed_data"].keys():
            if not fitted.changed_data(query.layout):
                continue
            are_others = False  # new predictors, beside observations that may be left over
        elif all(now.is_numbered(axis) for axis in axes):
            are_others = True
        else:
            continue
        for variable, axis in _one_for_each(model[observed], now, before, arrays, query):
            name = arrays[variable]
            own = Axes.in_model(query.layout, name, query.shapes[name])
            if (
                own.labels(axis) is None
                or Axes.in_group(fitted.posterior, name).labels(axis) is None
            ):
                found.append((name, observed, are_others and own.shape[axis] > 1))
            elif own.is_numbered(axis) and fitted.has_other_observations(query.layout):
                found.append((name, observed, False))
    return sorted(found, key=lambda row: (not row[2], row))


def _one_for_each(
    observed: Any, now: Axes, before: Axes, arrays: dict[Any, str], query: Query
) -> Iterator[tuple[Any, int]]:
    """Yield the variables, each with an axis, that have an element for each observation."""
    batch = range(max(len(now.shape) - (getattr(observed.owner.op, "ndim_supp", 0) or 0), 1))
    axes = [axis for axis in batch[: len(now.shape)] if now.shape[axis] > 1 or axis == 0]
    runs = {
        axis: {
            (v, own)
            for v, own in along(observed, axis, arrays)
            if 0 <= now.shape[axis] - query.shapes[arrays[v]][own] <= 1  # a walk has a step less
        }
        for axis in axes
    }
    for axis, found in runs.items():
        for variable, own in found:
            is_along_all = all(variable in dict(others) for others in runs.values())
            if is_along_all or now.differs(before, axis):
                yield variable, own


def _observed_axes(model: Any, query: Query, fitted: Fitted) -> Iterator[tuple[str, Axes, Axes]]:
    """Yield each variable that the fit observed and the query needs, with its axes now and then."""
    for name in (*fitted.observed, *fitted.with_gaps):
        is_needed = query.needs.intersection([name, f"{name}_observed"])
        is_part = name.removesuffix("_observed") in set(fitted.with_gaps) - {name}
        if is_needed and name in model.named_vars and not is_part and (before := fitted.rows(name)):
            labels = [query.layout.coords.get(str(dim)) for dim in query.layout.dims.get(name, ())]
            lengths = tuple(len(own) for own in labels if own is not None)  # quicker than the graph
            shape = lengths if len(lengths) == model[name].ndim else query.shape_of(model, name)
            now = Axes.in_model(query.layout, name, shape)
            if len(now.shape) == len(before.shape):
                yield name, now, before


def _is_of_fitted_rows(wanted: Wanted) -> bool:
    return wanted.group == LOG_LIKELIHOOD and not wanted.held_out
