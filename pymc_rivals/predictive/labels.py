"""Match a PyMC model's elements and observations with those of its fit, by their labels."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from ..model.snapshot import layout_of
from ..results.observations import same_observations
from ..samplers.protocol import LOG_LIKELIHOOD, Layout, Refusal, Request
from .fitted import Axes, Fitted
from .graphs.held_out import gaps_in
from .graphs.lengthening import (
    NEW,
    CannotLengthen,
    Match,
    Overlap,
    is_plain_array,
    is_series,
    may_start_from,
)
from .settings import Wanted


def overlap_of(model: Any, fitted: Fitted, wanted: Wanted) -> Overlap:
    """Find the elements and observations that a model on other labels shares with its fit."""
    if (wanted.group == LOG_LIKELIHOOD and not wanted.held_out) or not model.coords:
        return Overlap()
    layout, posterior = layout_of(model, Request()), fitted.posterior
    matches, series, rows, changed = {}, {}, {}, set[str]()
    for name in (*fitted.observed, *fitted.with_gaps):
        before = fitted.observations(name)
        if not (before and (now := _axes(model, layout, name))):
            continue
        own, values = Axes.in_group(before, name), before.arrays[name]
        if now.is_like(own) or not _is_comparable(now, own):
            continue
        is_fitted, are_same = _fitted_rows(now, _observations(model, layout, name), own, values)
        goes_on = is_series(model[name]) and name not in wanted.sample_vars
        if (
            goes_on
            and not is_fitted.any()
            and not may_start_from(model, model[name], values[..., -1])
        ):
            raise Refusal(
                f"The series {name!r} has none of its fitted labels, and its init_dist does not "
                "hold the last fitted value, so it would start afresh. To go on from the fitted "
                "observations, give it their labels and then the later ones."
                + wanted.advice(" If it is meant to start afresh, name it in sample_vars.")
            )
        has_labels = not all(map(own.is_numbered, range(values.ndim)))
        is_revised = has_labels and is_fitted.sum() == values.size  # all its labels are there
        if not (are_same or is_revised):
            changed.update(now.dims)
        elif is_fitted.any() and not is_fitted.all():
            rows[name] = is_fitted
            if goes_on and (match := _match(now, own)):
                if np.isnan(values[..., -getattr(model[name].owner.op, "ar_order", 1) :]).any():
                    raise ValueError(
                        f"The fitted series {name!r} ends with a gap, so it cannot go on. Fit it "
                        "only up to its last observation."
                    )
                matches[name], series[name] = match, values
    for name in (k for k in layout.free if k in posterior.arrays and k not in wanted.sample_vars):
        now, own = _axes(model, layout, name), Axes.in_group(posterior, name)
        if now and not now.is_like(own) and (match := _match(now, own)):
            _check_numbers(name, now, own, changed)
            matches[name] = match
    return Overlap(matches, series, rows)


def _axes(model: Any, layout: Layout, name: str) -> Axes | None:
    """Return the axes of a variable that has labels along all of them."""
    dims = [str(dim) for dim in layout.dims.get(name, ())]
    if not dims or not is_plain_array(model[name]) or len(dims) != model[name].ndim:
        return None
    if any(dim not in layout.coords for dim in dims):
        return None
    return Axes(tuple(len(layout.coords[dim]) for dim in dims), dims, layout.coords)


def _is_comparable(now: Axes, before: Axes) -> bool:
    return list(now.dims) == list(before.dims) and all(dim in before.coords for dim in now.dims)


def _match(now: Axes, before: Axes) -> Match | None:
    """Return where each label is among the fitted ones, unless labels that repeat hide that."""
    if not _is_comparable(now, before):
        return None
    places = []
    for axis, length in enumerate(before.shape):
        ours, theirs = pd.Index(now.labels(axis)), pd.Index(before.labels(axis))
        if ours[:length].equals(theirs) and not ours[length:].isin(theirs).any():
            places.append(np.r_[np.arange(length), np.full(len(ours) - length, NEW)])
        elif ours.is_unique and theirs.is_unique:
            places.append(theirs.get_indexer(ours))
        else:
            return None
    return Match(now.dims, places, before.shape)


def _check_numbers(name: str, now: Axes, before: Axes, changed: set[str]) -> None:
    """Refuse to match by the labels 0, 1, 2, ..., unless the model begins with the fitted rows."""
    for axis, dim in enumerate(now.dims):
        are_counts = (
            now.is_numbered(axis) and before.is_numbered(axis) and now.differs(before, axis)
        )
        if are_counts and (dim in changed or now.shape[axis] < before.shape[axis]):
            raise CannotLengthen(
                f"{name!r} has shape {now.shape} in the model, but {before.shape} in the "
                f"posterior. Its labels along {dim!r} only count from zero, and the model does not "
                "begin with the fitted observations. Use labels that tell them apart, such as "
                "dates."
            )


def _observations(model: Any, layout: Layout, name: str) -> np.ndarray | None:
    """Return a model's observed values, with NaN in their gaps."""
    observed = layout.data["observed_data"]
    if name in observed or (present := gaps_in(model).get(name)) is None:
        return observed.get(name)
    values = observed[f"{name}_observed"]
    whole = np.full(present.shape + values.shape[1:], np.nan)
    whole[present] = values
    return whole


def _fitted_rows(
    now: Axes, values: np.ndarray | None, before: Axes, fitted: np.ndarray
) -> tuple[np.ndarray, bool]:
    """Return a mask of the elements with fitted labels, and whether they have the fitted values."""
    ours, theirs = list[np.ndarray](), list[np.ndarray]()
    for axis in range(len(now.shape)):
        one, other = np.array(now.labels(axis)), np.array(before.labels(axis))
        for own, rest, shared in ((one, other, ours), (other, one, theirs)):
            order = np.argsort(own, kind="stable")
            shared.append(order[np.isin(own[order], rest)])
    mask = np.zeros(now.shape, bool)
    mask[np.ix_(*ours)] = True
    if values is None or values.shape != now.shape:
        return mask, values is None
    new, old = values[np.ix_(*ours)].astype(float), fitted[np.ix_(*theirs)].astype(float)
    if new.shape != old.shape:
        return mask, False
    are_known = ~np.isnan(new + old)
    return mask, same_observations(new[are_known], old[are_known])
