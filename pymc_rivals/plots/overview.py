"""Plots of what a run did. They need Matplotlib, and take their look from its current style."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ..results.fit import Fit
from .axes import literal, new_axes, plain_log_ticks

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_NAMED, _IN_LEGEND, _POINTS_PER_LINE = 40, 6, 300
_MARKS = {
    "ok": ("C0", "o"),
    "divergences": ("C1", "^"),
    "unconverged": ("C4", "s"),
    "stalled": ("C3", "D"),
    "failed": ("k", "x"),
}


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
    table = _table(fit).sort_values("draws", ascending=False, kind="stable")
    ax = _rows(table, ax, "draws")
    share = _equal_share(table)
    ax.axvline(share, color="0.3", linestyle="--", linewidth=1, label="equal share")
    drawn = table["draws"].where(table["draws"] > 0)
    if len(table) <= _NAMED:
        ax.hlines(table["row"], share, drawn, color="0.8", zorder=1)
    _mark(ax, table, drawn)
    _scale(ax, drawn)
    ax.set_xlabel("Draws per chain")
    _legend(ax, table)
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
    table = _table(fit)
    growth = (table["draws"] / _equal_share(table)).where(table["status"] != "stalled", 1)
    table = table.assign(equal=table["error"] * growth)
    table = table.sort_values("equal", ascending=False, kind="stable")
    ax = _rows(table, ax, "estimated error")
    error, equal = (table[name].where(np.isfinite(table[name])) for name in ("error", "equal"))
    if len(table) <= _NAMED:
        ax.hlines(table["row"], equal, error, color="0.8", zorder=1)
    label = "equal allocation (estimate)"
    ax.scatter(equal, table["row"], _size(table), facecolors="none", edgecolors="0.5", label=label)
    _mark(ax, table, error)
    _scale(ax, pd.concat([error, equal]))
    ax.set_xlabel("Divergence error")
    _legend(ax, table)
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
    table, ax = _table(fit), new_axes(ax)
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
    ax.set_ylabel(
        "Divergence error" if criterion in ("grassberger", "equal") else f"Error ({criterion})"
    )
    ax.set_xlabel("Budget spent (mean draws per chain)")
    # Labels are passed outright, since Matplotlib would drop one that begins with an underscore.
    legend = ax.legend(handles, ["x"] * len(handles), loc="upper right", fontsize="small")
    for text, handle in zip(legend.get_texts(), handles, strict=True):
        text.set_text(str(handle.get_label()))
    return ax


def _table(fit: Fit) -> pd.DataFrame:
    if not isinstance(fit, Fit):
        raise TypeError(f"Pass the Fit that pmr.sample returned, not a {type(fit).__name__}.")
    if not fit:
        raise ValueError("No target has any draws to plot.")
    table = fit.summary().reset_index(drop=True)
    diverged = (table["status"] == "ok") & (table["divergences"] > 0)
    names = [literal(key) for key in fit._record.keys]
    return table.assign(name=names, mark=table["status"].mask(diverged, "divergences"))


def _equal_share(table: pd.DataFrame) -> float:
    return float(table["draws"][table["status"] != "failed"].mean())


def _rows(table: pd.DataFrame, ax: Axes | None, ranked_by: str) -> Axes:
    """Give each target a row, the first at the top."""
    named = len(table) <= _NAMED
    ax = new_axes(ax, height=max(2.4, 1.2 + 0.19 * len(table)) if named else 4.8)
    table["row"] = np.arange(1, len(table) + 1)
    if named:
        ax.set_yticks(table["row"], table["name"], fontsize=None if len(table) <= 10 else 9)
    else:
        ax.set_ylabel(f"Targets, ranked by {ranked_by}")
    margin = 0.7 if named else 0.03 * len(table)
    ax.set_ylim(len(table) + margin, 1 - margin)
    return ax


def _legend(ax: Axes, table: pd.DataFrame) -> None:
    ax.legend(loc="best" if len(table) <= 10 else "lower right", fontsize="small")


def _size(table: pd.DataFrame) -> float:
    return float(np.clip(3000 / len(table), 5, 36))


def _mark(ax: Axes, table: pd.DataFrame, x: pd.Series) -> None:
    """A failed target is marked at the left edge, and an infinite error at the right."""
    for mark, (colour, marker) in _MARKS.items():
        chosen = table["mark"] == mark
        if not chosen.any():
            continue
        size = _size(table) if mark in ("ok", "divergences") else max(_size(table), 20)
        style: dict[str, Any] = {"s": size, "color": colour, "marker": marker, "zorder": 3}
        known, unknown = chosen & x.notna(), chosen & x.isna()
        ax.scatter(x[known], table["row"][known], label=f"{mark} ({chosen.sum():,})", **style)
        if unknown.any():
            edge = np.full(unknown.sum(), 0.015 if mark == "failed" else 0.985)
            ax.scatter(edge, table["row"][unknown], transform=ax.get_yaxis_transform(), **style)


def _scale(ax: Axes, values: pd.Series) -> None:
    if values.max() > 8 * values.min() > 0:
        ax.set_xscale("log")
        ax.set_xlim(values.min() / 1.4, values.max() * 1.4)
        plain_log_ticks(ax.xaxis)
    elif values.max() > 0:
        ax.set_xlim(0, 1.1 * values.max())
        ax.locator_params(axis="x", nbins=5)
