"""Plots of what a run did. They need Matplotlib, and take their look from its current style."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ..results.fit import Fit
from .axes import new_axes, plain_log_ticks
from .target_rows import (
    NAMED,
    lay_out,
    mark,
    marker_size,
    place_legend,
    refuse_without_run,
    table_of,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_IN_LEGEND, _POINTS_PER_LINE = 6, 300


def plot_allocation(fit: Fit, ax: Axes | None = None) -> Axes:
    """Plot each target's draws against the equal share, with troubled targets marked.

    Parameters
    ----------
    fit : Fit
        Up to 40 targets are named. More are shown by rank.
    ax : matplotlib.axes.Axes, optional
        Where to draw.

    Returns
    -------
    matplotlib.axes.Axes
    """
    refuse_without_run(fit)
    table = table_of(fit).sort_values("draws", ascending=False, kind="stable")
    ax = lay_out(table, ax, "draws")
    share = _equal_share(table)
    ax.axvline(share, color="0.3", linestyle="--", linewidth=1, label="equal share")
    drawn = table["draws"].where(table["draws"] > 0)
    if len(table) <= NAMED:
        ax.hlines(table["row"], share, drawn, color="0.8", zorder=1)
    mark(ax, table, drawn)
    _scale(ax, drawn)
    ax.set_xlabel("Draws per chain")
    place_legend(ax, table)
    return ax


def plot_error(fit: Fit, ax: Axes | None = None) -> Axes:
    """Plot each target's divergence error beside an estimate of what equal allocation would leave.

    The estimate takes an error to fall as one over the number of draws, unless it has stalled.

    Parameters
    ----------
    fit : Fit
        Up to 40 targets are named. More are shown by rank.
    ax : matplotlib.axes.Axes, optional
        Where to draw.

    Returns
    -------
    matplotlib.axes.Axes
    """
    refuse_without_run(fit)
    table = table_of(fit)
    growth = (table["draws"] / _equal_share(table)).where(table["status"] != "stalled", 1)
    table = table.assign(equal=table["error"] * growth)
    table = table.sort_values("equal", ascending=False, kind="stable")
    ax = lay_out(table, ax, "estimated error")
    error, equal = (table[name].where(np.isfinite(table[name])) for name in ("error", "equal"))
    if len(table) <= NAMED:
        ax.hlines(table["row"], equal, error, color="0.8", zorder=1)
    label = "equal allocation (estimate)"
    ax.scatter(
        equal, table["row"], marker_size(table), facecolors="none", edgecolors="0.5", label=label
    )
    mark(ax, table, error)
    _scale(ax, pd.concat([error, equal]))
    ax.set_xlabel("Divergence error")
    place_legend(ax, table)
    return ax


def plot_history(fit: Fit, ax: Axes | None = None) -> Axes:
    """Plot the targets' errors as the budget is spent, from the end of the pilots on.

    Parameters
    ----------
    fit : Fit
        The six targets with most draws are named.
    ax : matplotlib.axes.Axes, optional
        Where to draw.

    Returns
    -------
    matplotlib.axes.Axes
    """
    refuse_without_run(fit)
    table, ax = table_of(fit), new_axes(ax)
    from matplotlib.collections import LineCollection

    looks = pd.DataFrame(fit._record.history)
    by_target = looks.groupby("target")
    spent = by_target["draws"].diff().fillna(looks["draws"]).cumsum() / len(table)
    looks["spent"] = spent.clip(lower=spent.iloc[by_target.ngroups - 1])
    named = table["draws"].nlargest(_IN_LEGEND).index
    lines = {}
    for target, own in looks.groupby("target"):
        at = np.unique(np.linspace(0, len(own) - 1, _POINTS_PER_LINE).astype(int))
        x, y = own["spent"].to_numpy()[at], own["error"].to_numpy()[at]
        lines[target] = np.c_[np.r_[x[0], x[1:].repeat(2), spent.iloc[-1]], y.repeat(2)]
    handles = [
        ax.plot(*lines.pop(t).T, color=f"C{i}", label=table["name"][t], zorder=3)[0]
        for i, t in enumerate(named)
        if t in lines
    ]
    if lines:
        faint = float(np.clip(20 / len(lines), 0.03, 0.6))
        ax.add_collection(
            LineCollection(list(lines.values()), colors="0.4", linewidths=0.6, alpha=faint)
        )
        handles += ax.plot([], [], color="0.6", linewidth=0.6, label=f"{len(lines):,} more")
    ax.set_yscale("log")
    ax.autoscale_view()
    plain_log_ticks(ax.yaxis)
    criterion = fit._record.settings["criterion"]
    other = f"Error ({criterion or 'by the criterion of each run'})"
    ax.set_ylabel("Divergence error" if criterion in ("grassberger", "equal") else other)
    ax.set_xlabel("Budget spent (mean draws per chain)")
    # Labels are set afterwards, since Matplotlib would drop one that begins with an underscore.
    legend = ax.legend(handles, ["x"] * len(handles), loc="upper right", fontsize="small")
    for text, handle in zip(legend.get_texts(), handles, strict=True):
        text.set_text(str(handle.get_label()))
    return ax


def _equal_share(table: pd.DataFrame) -> float:
    return float(table["draws"][table["status"] != "failed"].mean())


def _scale(ax: Axes, values: pd.Series) -> None:
    if values.max() > 8 * values.min() > 0:
        ax.set_xscale("log")
        ax.set_xlim(values.min() / 1.4, values.max() * 1.4)
        plain_log_ticks(ax.xaxis)
    elif values.max() > 0:
        ax.set_xlim(0, 1.1 * values.max())
        ax.locator_params(axis="x", nbins=5)
