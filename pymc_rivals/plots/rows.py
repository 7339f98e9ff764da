"""The layout of plots that give each target a row, and mark it by its status."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ..results.fit import Fit
from .axes import literal, new_axes

if TYPE_CHECKING:
    from matplotlib.axes import Axes

NAMED = 40
MARKS = {
    "ok": ("C0", "o"),
    "divergences": ("C1", "^"),
    "unconverged": ("C4", "s"),
    "stalled": ("C3", "D"),
    "failed": ("k", "x"),
}


def table_of(fit: Fit) -> pd.DataFrame:
    if not isinstance(fit, Fit):
        raise TypeError(f"Pass the Fit that pmr.sample returned, not a {type(fit).__name__}.")
    if not fit:
        raise ValueError("No target has any draws to plot.")
    table = fit.summary().reset_index(drop=True)
    diverged = (table["status"] == "ok") & (table["divergences"] > 0)
    names = [literal(key) for key in fit._record.keys]
    return table.assign(name=names, mark=table["status"].mask(diverged, "divergences"))


def lay_out(table: pd.DataFrame, ax: Axes | None, ranked_by: str) -> Axes:
    """Give each target a row, the first at the top."""
    named = len(table) <= NAMED
    ax = new_axes(ax, height=max(2.4, 1.2 + 0.19 * len(table)) if named else 4.8)
    table["row"] = np.arange(1, len(table) + 1)
    if named:
        ax.set_yticks(table["row"], table["name"], fontsize=None if len(table) <= 10 else 9)
    else:
        ax.set_ylabel(f"Targets, ranked by {ranked_by}")
    margin = 0.7 if named else 0.03 * len(table)
    ax.set_ylim(len(table) + margin, 1 - margin)
    return ax


def place_legend(ax: Axes, table: pd.DataFrame) -> None:
    ax.legend(loc="best" if len(table) <= 10 else "lower right", fontsize="small")


def marker_size(table: pd.DataFrame) -> float:
    return float(np.clip(3000 / len(table), 5, 36))


def mark(ax: Axes, table: pd.DataFrame, x: pd.Series) -> None:
    """Mark each target at ``x``: a failed one at the left edge, an infinite error at the right."""
    for name, (colour, marker) in MARKS.items():
        chosen = table["mark"] == name
        if not chosen.any():
            continue
        size = marker_size(table) if name in ("ok", "divergences") else max(marker_size(table), 20)
        style: dict[str, Any] = {"s": size, "color": colour, "marker": marker, "zorder": 3}
        known, unknown = chosen & x.notna(), chosen & x.isna()
        ax.scatter(x[known], table["row"][known], label=f"{name} ({chosen.sum():,})", **style)
        if unknown.any():
            edge = np.full(unknown.sum(), 0.015 if name == "failed" else 0.985)
            ax.scatter(edge, table["row"][unknown], transform=ax.get_yaxis_transform(), **style)
