"""A plot of the bins on which a variable was scored."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..results.fit import Fit
from ..results.labelling import key_text
from ..results.measure_error import bins_for, prepare
from ..stats.bayesian_histogram import bayesian_bins
from ..stats.choose_bins import central_values
from .axes import literal, new_axes
from .target_rows import refuse_without_run


def plot_bins(
    fit: Fit,
    key: Any = None,
    var_name: str | None = None,
    *,
    coords: Mapping[str, Any] | None = None,
    ax: Any = None,
) -> Any:
    """Plot a variable's histogram on the bins that were used, and the evidence for each bin count.

    The second panel is the marginal likelihood of `bayesian_bins` over the central range of the
    draws, with the number of bins that the run put on that range.

    Parameters
    ----------
    fit : Fit
    key : optional
        The target, by default the one with the largest error.
    var_name : str, optional
        The variable, by default that target's worst.
    coords : mapping, optional
        A label for each dim, to pick an element. By default, the one with the largest error.
    ax : pair of matplotlib.axes.Axes, optional
        Where to draw. A single one gets the histogram alone.

    Returns
    -------
    ndarray of matplotlib.axes.Axes
        Or ``ax``, if it was given.
    """
    if not isinstance(fit, Fit):
        raise TypeError(
            f"Pass the Fit and a key, as in plot_bins(fit, key), not a {type(fit).__name__}."
        )
    refuse_without_run(fit)
    if key is None and None not in fit:
        key = fit._record.keys[int(np.nanargmax(fit.summary()["error"]))]
    values, edges, label = _element(fit[key], var_name, coords or {})
    axes = new_axes(ax, height=3.6, columns=2)
    histogram, *rest = np.ravel(axes)
    _draw_histogram(histogram, values, edges)
    histogram.set_xlabel(literal(label))
    histogram.set_title(literal(key))
    if rest:
        _draw_likelihood(rest[0], values, edges)
    return axes


def _element(
    entry: Any, name: str | None, coords: Mapping[str, Any]
) -> tuple[np.ndarray, np.ndarray | None, str]:
    errors = entry["mc_error"]
    if name is None:
        default = prepare(entry, None)
        name = next(iter(default.scheme.varying), None) or max(
            default.names, key=lambda n: float(errors[n].mean()) if errors[n].size else 0
        )
    scored = prepare(entry, name)
    draws, bins = scored.posterior[name], bins_for([scored], "auto")[name]
    if name in scored.scheme.varying:
        return draws.to_numpy().ravel(), bins.edges_of(0), name
    numbers = draws.isel(chain=0, draw=0, drop=True)
    numbers = numbers.copy(data=np.arange(numbers.size).reshape(numbers.shape))
    candidates = numbers.sel(coords).to_numpy().ravel()
    own = errors[name].to_numpy().ravel() if name in errors else np.zeros(numbers.size)
    element = candidates[own[candidates].argmax()]
    chosen = draws.isel(
        dict(zip(numbers.dims, np.unravel_index(element, numbers.shape), strict=True))
    )
    where = ", ".join(
        key_text(chosen[d].to_numpy()[()]) for d in numbers.dims if d in chosen.coords
    )
    return chosen.to_numpy().ravel(), bins.edges_of(element), f"{name}[{where}]" if where else name


def _draw_histogram(ax: Any, values: np.ndarray, edges: np.ndarray | None) -> None:
    ax.set_ylabel("Scored draws")
    if edges is None:
        ax.bar(*np.unique(values.astype(np.int64), return_counts=True), color="C0")
        ax.locator_params(axis="x", integer=True)
        return
    values = values[~np.isnan(values)]
    counts = np.bincount(np.searchsorted(edges, values, "right"), minlength=len(edges) + 1)
    shown = np.flatnonzero(counts[1:-1] * np.isfinite(np.diff(edges)))
    lines = "white" if shown.size and np.ptp(shown) < 80 else "none"
    ax.bar(
        edges[shown],
        counts[1:-1][shown],
        np.diff(edges)[shown],
        align="edge",
        color="C0",
        edgecolor=lines,
        linewidth=0.5,
    )
    ax.locator_params(axis="x", nbins=5)
    if outside := values.size - counts[1:-1][shown].sum():
        ax.text(
            0.98,
            0.97,
            f"{outside:,} in the tail bins",
            transform=ax.transAxes,
            ha="right",
            va="top",
        )


def _draw_likelihood(ax: Any, values: np.ndarray, edges: np.ndarray | None) -> None:
    central = central_values(values)
    if edges is None or central.size < 2:
        why = "Counted by value" if edges is None else "Too few distinct values"
        ax.text(0.5, 0.5, why, transform=ax.transAxes, ha="center")
        ax.set_axis_off()
        return
    best = bayesian_bins(central)
    used = np.ptp(np.interp(central[[0, -1]], edges, np.arange(len(edges))))
    relative = (
        best.log_likelihood[: int(max(3 * best.n_bins, 1.5 * used, 10))] - best.log_likelihood.max()
    )
    ax.plot(np.arange(1, len(relative) + 1), relative, color="C0", marker=".", linewidth=1)
    ax.plot(best.n_bins, 0, "o", color="C1", label=f"best: {best.n_bins}")
    ax.axvline(used, color="0.3", linestyle="--", linewidth=1, label=f"used: {used:.0f}")
    ax.set(xlabel="Bins over the central range", ylabel="Log marginal likelihood")
    ax.legend(loc="lower right", fontsize="small")
