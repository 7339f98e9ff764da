"""A forest plot of one element across all targets."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ..results.estimates import of_one_element
from ..results.fit import Fit
from ..util.keys import ByKey
from .axes import BINARY_MEAN, interval_text, literal, literals
from .target_rows import AT_EACH_END, MARKS, NAMED, lay_out, lay_out_ends, mark, table_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_GREY, _ABOVE = "0.55", 0.35


def plot_estimates(
    fit: Fit | Mapping[Any, Fit] | Sequence[Fit],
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
    fit : Fit, or a mapping or sequence of two
        Up to 40 targets are named. Of more, the 8 at each end are, and the rest are pressed
        together between them. Those that lack the element are left out. Of two fits, such as
        ``{"separate": fit, "pooled": pooled}``, the second gives the targets and their order, and
        the first is drawn in grey beside it.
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
    (earlier_name, earlier), (name, fit) = _one_or_two(fit)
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
    if earlier is not None:
        before = of_one_element(earlier._current(), var_name, group, ci_prob)
        before = _by_position_in(fit, before, earlier)
    named = np.ones(len(table), bool)
    if len(table) <= NAMED:
        ax = lay_out(table, ax, centre)
    else:
        ax, named[AT_EACH_END:-AT_EACH_END] = lay_out_ends(table, ax), False
    if earlier is not None:
        before = before.join(table[["row"]].assign(is_named=named), how="inner")
        _draw_earlier(ax, before, centre, earlier_name)
    if not is_binary:
        _draw_intervals(ax, table[named])
        _draw_intervals(ax, table[~named], are_pressed=True)
    mark(ax, table, table[centre], pd.Series(named, table.index), f"{name}: " if name else "")
    if ref_val is not None:
        ax.axvline(ref_val, color="0.2", linestyle="--", linewidth=1, zorder=2.5)
    shown = BINARY_MEAN if is_binary else f"median and {interval}"
    ax.set_xlabel(f"{literal(var_name)}: {shown}")
    ax.legend(loc="lower right", fontsize="small")  # the corner that the sorting leaves empty
    return ax


def _one_or_two(given: Any) -> list[tuple[str, Any]]:
    """Return the name and the fit for the background, which may be None, and for the foreground."""
    if isinstance(given, Fit) or not isinstance(given, Mapping | list | tuple):
        return [("", None), ("", given)]
    fits = list(given.values() if isinstance(given, Mapping) else given)
    if len(fits) != 2 or not all(isinstance(own, Fit) for own in fits):
        raise TypeError(
            "Pass the Fit that pmr.sample returned, or two of them, as in {'separate': fit, "
            f"'pooled': pooled}}. This has {[type(own).__name__ for own in fits[:5]]}."
        )
    if isinstance(given, Mapping):
        return list(zip(literals(given), fits, strict=True))
    is_pooled = [own.population is not None for own in fits]
    if is_pooled[0] == is_pooled[1]:
        return list(zip(["first fit", "second fit"], fits, strict=True))
    return [("pooled" if x else "separate", own) for x, own in zip(is_pooled, fits, strict=True)]


def _by_position_in(fit: Fit, estimates: pd.DataFrame, source: Fit) -> pd.DataFrame:
    """Index the ``source``'s estimates by their keys' positions in ``fit``. Drop any it lacks."""
    positions = ByKey((key, at) for at, key in enumerate(fit._record.keys))
    found = np.array([positions.get(source._record.keys[at], -1) for at in estimates.index])
    if (found < 0).all():
        raise ValueError(
            f"The two fits have no target in common. Their keys begin {list(source)[:5]} and "
            f"{list(fit)[:5]}. Plot each by itself."
        )
    return estimates.set_axis(found)[found >= 0]


def _draw_earlier(ax: Axes, table: pd.DataFrame, centre: str, name: str) -> None:
    """Draw a fit in grey, just above each named row. Targets that are pressed together get dots."""
    named, pressed = table[table["is_named"]], table[~table["is_named"]]
    rows = named["row"] - _ABOVE
    if centre == "median":
        ax.hlines(rows, named["lower"], named["upper"], color=_GREY, linewidth=1, zorder=0.9)
    style: dict[str, Any] = {"edgecolor": _GREY, "facecolor": "white", "zorder": 0.95}
    ax.scatter(named[centre], rows, 14, label=f"{name} ({len(table):,})", **style)
    size = float(np.clip(1500 / len(table), 1.5, 8))
    ax.scatter(pressed[centre], pressed["row"], size, _GREY, linewidth=0, zorder=0.9)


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
