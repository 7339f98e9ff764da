"""The layout of plots that give each target a row, and mark it by its status."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ..results.derived import derived_lines
from ..results.fit import Fit
from ..results.flags import marked_status
from .axes import literals, new_axes

if TYPE_CHECKING:
    from matplotlib.axes import Axes

NAMED = 40
AT_EACH_END, BETWEEN_ENDS = 8, 16
"""Of more targets than are named: those that get a row at each end, and the rows for the rest."""
_ALONE = 20
"""The least size of a marker that must be seen by itself."""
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
    names = literals(fit._record.keys)
    return table.assign(name=names, mark=marked_status(table, "divergences"))


def refuse_without_run(fit: Fit) -> None:
    """Raise for a fit that came from no run, and so has no errors, bins or history."""
    if isinstance(fit, Fit) and derived_lines(fit._record):
        raise ValueError(
            "This plot shows a run of pmr.sample, but the fit has only draws of priors, or totals. "
            'Plot those with pmr.plot_estimates(fit, var_name, group="prior") or plot_predictions.'
        )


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


def lay_out_ends(table: pd.DataFrame, ax: Axes | None) -> Axes:
    """Give the first and the last few targets a named row each, and press the rest in between."""
    size, rows = len(table), 2 * AT_EACH_END + BETWEEN_ENDS
    ax = new_axes(ax, height=1.2 + 0.17 * rows)
    ranks = [1, AT_EACH_END + 1, size - AT_EACH_END, size]
    table["row"] = np.interp(
        np.arange(1, size + 1), ranks, [1, AT_EACH_END + 1, rows - AT_EACH_END, rows]
    )
    top, bottom = table[:AT_EACH_END], table[-AT_EACH_END:]
    ax.set_yticks(
        [*top["row"], (rows + 1) / 2, *bottom["row"]],
        [*top["name"], f"{size - 2 * AT_EACH_END:,} more", *bottom["name"]],
        fontsize=9,
    )
    ax.get_yticklabels()[AT_EACH_END].set_fontstyle("italic")
    ax.axhspan(AT_EACH_END + 0.5, rows - AT_EACH_END + 0.5, color="0.5", alpha=0.1, linewidth=0)
    ax.set_ylim(rows + 0.7, 0.3)
    return ax


def place_legend(ax: Axes, table: pd.DataFrame) -> None:
    ax.legend(loc="best" if len(table) <= 10 else "lower right", fontsize="small")


def marker_size(table: pd.DataFrame) -> float:
    return float(np.clip(3000 / len(table), 5, 36))


def mark(
    ax: Axes, table: pd.DataFrame, x: pd.Series, enlarged: pd.Series | None = None, prefix: str = ""
) -> None:
    """Mark each target at ``x``: a failed one at the left edge, an infinite error at the right.

    However many there are, those that are ``enlarged`` get a marker that can be seen by itself.
    ``prefix`` begins each label in the legend.
    """
    for name, (colour, marker) in MARKS.items():
        chosen = table["mark"] == name
        if not chosen.any():
            continue
        size = (
            marker_size(table) if name in ("ok", "divergences") else max(marker_size(table), _ALONE)
        )
        style: dict[str, Any] = {"s": size, "color": colour, "marker": marker, "zorder": 3}
        known, unknown = chosen & x.notna(), chosen & x.isna()
        ax.scatter(
            x[known], table["row"][known], label=f"{prefix}{name} ({chosen.sum():,})", **style
        )
        if enlarged is not None and size < _ALONE:
            alone = known & enlarged
            ax.scatter(x[alone], table["row"][alone], _ALONE, colour, marker=marker, zorder=3)
        if unknown.any():
            edge = np.full(unknown.sum(), 0.015 if name == "failed" else 0.985)
            ax.scatter(edge, table["row"][unknown], transform=ax.get_yaxis_transform(), **style)
