"""A forest plot of one element across all targets."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from ..results.estimates import of_one_element
from ..results.fit import Fit
from .axes import literal
from .rows import MARKS, NAMED, lay_out, mark, table_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_PROB = 0.94


def plot_estimates(
    fit: Fit, var_name: str, *, group: str = "posterior", ax: Axes | None = None
) -> Axes:
    """Plot each target's median and 94% interval, sorted, with troubled targets marked.

    Parameters
    ----------
    fit : Fit
        Up to 40 targets are named. More are shown by rank. Those that lack the element are left
        out.
    var_name : str
        One element, as `Fit.estimates` labels it: ``"sigma"`` or ``"beta[price]"``.
    group : str, default "posterior"
        Another group of draws, such as "predictions".
    ax : matplotlib.axes.Axes, optional
        Where to draw.

    Returns
    -------
    matplotlib.axes.Axes
    """
    table = table_of(fit)
    if not isinstance(var_name, str):
        raise TypeError(f"var_name must be one label, such as 'beta[price]', not {var_name!r}.")
    found = of_one_element(fit._current(), var_name, group, _PROB)[["median", "lower", "upper"]]
    table = table.join(found, how="inner").sort_values("median", ascending=False, kind="stable")
    ax = lay_out(table, ax, "median")
    width = float(np.clip(250 / len(table), 0.3, 1.5))
    faint = 1 if len(table) <= NAMED else float(np.clip(400 / len(table), 0.05, 0.35))
    for name, rows in table.groupby("mark"):
        troubled = name not in ("ok", "divergences")
        ax.hlines(
            rows["row"],
            rows["lower"],
            rows["upper"],
            color=MARKS[name][0],
            alpha=max(faint, 0.7 * troubled),
            linewidth=max(width, 0.7 * troubled),
            zorder=1 + troubled,
        )
    mark(ax, table, table["median"])
    ax.set_xlabel(f"{literal(var_name)}: median and {_PROB:.0%} interval")
    ax.legend(loc="lower right", fontsize="small")  # the corner that the sorting leaves empty
    return ax
