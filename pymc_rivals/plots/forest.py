"""A forest plot of one element across all targets."""

from __future__ import annotations

import math
from numbers import Real
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ..results.estimates import of_one_element
from ..results.fit import Fit
from .axes import BINARY_MEAN, interval_text, literal
from .target_rows import AT_EACH_END, MARKS, NAMED, lay_out, lay_out_ends, mark, table_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_estimates(
    fit: Fit,
    var_name: str,
    *,
    group: str = "posterior",
    ref_val: float | None = None,
    ci_prob: float = 0.94,
    ax: Axes | None = None,
) -> Axes:
    """Plot each target's median and interval, sorted, with troubled targets marked.

    If all draws are 0 or 1, each target's mean is shown instead.

    Parameters
    ----------
    fit : Fit
        Up to 40 targets are named. Of more, the 8 at each end are, and the rest are pressed
        together between them. Those that lack the element are left out.
    var_name : str
        One element, as `Fit.estimates` labels it: ``"sigma"`` or ``"beta[price]"``.
    group : str, default "posterior"
        Another group of draws, such as "predictions".
    ref_val : float, optional
        Draw a line at this value, such as 0 for no effect.
    ci_prob : float, default 0.94
        The probability of the interval, which has equal tails.
    ax : matplotlib.axes.Axes, optional
        Where to draw.

    Returns
    -------
    matplotlib.axes.Axes
    """
    table, interval = table_of(fit), interval_text(ci_prob)
    if not isinstance(var_name, str):
        raise TypeError(f"var_name must be one label, such as 'beta[price]', not {var_name!r}.")
    if ref_val is not None and not (isinstance(ref_val, Real) and math.isfinite(ref_val)):
        raise ValueError(f"ref_val must be one finite number, such as 0, not {ref_val!r}.")
    found = of_one_element(fit._current(), var_name, group, ci_prob)
    is_binary = found["is_binary"].all()
    centre = "mean" if is_binary else "median"
    table = table.join(found[[centre, "lower", "upper"]], how="inner")
    table = table.sort_values(centre, ascending=False, kind="stable")
    named = np.ones(len(table), bool)
    if len(table) <= NAMED:
        ax = lay_out(table, ax, centre)
    else:
        ax, named[AT_EACH_END:-AT_EACH_END] = lay_out_ends(table, ax), False
    if not is_binary:
        _draw_intervals(ax, table[named])
        _draw_intervals(ax, table[~named], are_pressed=True)
    mark(ax, table, table[centre], enlarged=pd.Series(named, table.index))
    if ref_val is not None:
        ax.axvline(ref_val, color="0.2", linestyle="--", linewidth=1, zorder=2.5)
    shown = BINARY_MEAN if is_binary else f"median and {interval}"
    ax.set_xlabel(f"{literal(var_name)}: {shown}")
    ax.legend(loc="lower right", fontsize="small")  # the corner that the sorting leaves empty
    return ax


def _draw_intervals(ax: Axes, table: pd.DataFrame, are_pressed: bool = False) -> None:
    for name, rows in table.groupby("mark"):
        troubled = name not in ("ok", "divergences")
        width = float(np.clip(150 / len(table), 0.3, 1.5)) if are_pressed else 1.5
        faint = float(np.clip(400 / len(table), 0.05, 0.5)) if are_pressed else 1
        ax.hlines(
            rows["row"],
            rows["lower"],
            rows["upper"],
            color=MARKS[name][0],
            alpha=max(faint, 0.7 * troubled),
            linewidth=max(width, 0.7 * troubled),
            zorder=1 + troubled,
        )
