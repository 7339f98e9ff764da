"""A small panel of predictions for each of a few targets."""

from __future__ import annotations

import math
import textwrap
from collections.abc import Hashable, Iterable
from typing import Any

import numpy as np
import pandas as pd

from ..results.estimates import check_variables, draws_of, no_such_group
from ..results.fit import Fit
from ..results.record import Record
from ..util.words import suggestion
from .axes import BINARY_MEAN, date_ticks, interval_text, literal, literals, new_grid
from .series import Series, series_of
from .target_rows import MARKS, table_of

_BY_DEFAULT, _AT_MOST = 12, 60
_NAMED_TICKS = 12


def plot_predictions(
    fit: Fit,
    var_name: str,
    keys: Any = None,
    *,
    group: str = "predictions",
    ci_prob: float = 0.94,
) -> Any:
    """Plot a variable's median and band along its dim, with the observed data, for a few targets.

    The observed data are those of the same name, at their own coords. Before a forecast, only the
    latest are shown: 40, or four for each predicted value if that is more. Predictions that are
    numbered from 0 have no place among the fitted rows, so they stand alone, and a note says so.

    Where all draws are 0 or 1, their mean is shown in place of the median and band.

    Parameters
    ----------
    fit : Fit
    var_name : str
        A variable with one dim, whose coords may be numbers, dates or names.
    keys : key or list of keys, optional
        Up to 60 targets. By default the first 12 that have the variable.
    group : str, default "predictions"
        Another group of draws, such as "posterior_predictive" or "prior_predictive".
    ci_prob : float, default 0.94
        The probability of the band, which has equal tails.

    Returns
    -------
    ndarray of matplotlib.axes.Axes
        One for each target, in order.
    """
    table, interval = table_of(fit), interval_text(ci_prob)
    if not isinstance(var_name, str):
        raise TypeError(f"var_name must be the name of one variable, not {var_name!r}.")
    record = fit._current()
    chosen = _first_keys(record, var_name, group) if keys is None else _own_keys(fit, record, keys)
    each = [series_of(key, record.entries[key], var_name, group, ci_prob) for key in chosen]
    marks = dict(zip(record.keys, table["mark"], strict=True))
    axes = new_grid(len(each))
    for ax, key, name, series in zip(axes, chosen, literals(chosen), each, strict=True):
        _draw(ax, series, interval)
        is_ok = marks[key] == "ok"
        colour = {} if is_ok else {"color": MARKS[marks[key]][0]}
        title = textwrap.fill(name if is_ok else f"{name} ({marks[key]})", 34)
        ax.set_title(title, fontsize="small", **colour)
    figure = axes[0].figure
    some = keys is None and len(chosen) < len(fit)
    scope = f", in {len(chosen)} of {len(fit):,} targets" if some else ""
    figure.suptitle(f"{literal(var_name)}: {group.replace('_', ' ')}{scope}")
    _add_legend(figure, axes, [series.note for series in each])
    return axes


def _first_keys(record: Record, var_name: str, name: str) -> list[Hashable]:
    found, known = [], dict[str, None]()
    for key, entry in record.entries.items():
        if group := draws_of(entry, name):
            known |= dict.fromkeys(group.arrays)
            found += [key] * (var_name in group.arrays)
        if len(found) == _BY_DEFAULT:
            break
    if not known:
        other = " For the fitted rows, pass group='posterior_predictive'." * (name == "predictions")
        raise ValueError(f"{no_such_group(name)}{other}")
    check_variables([var_name], list(known), "var_name", name)
    return found


def _own_keys(fit: Fit, record: Record, keys: Any) -> list[Hashable]:
    """Return the fit's own objects for ``keys``. A tuple is one key, unless it holds keys."""
    is_one = isinstance(keys, str) or not isinstance(keys, Iterable)
    if isinstance(keys, tuple):
        is_one = keys in fit or not any(key in fit for key in keys)
    keys = [keys] if is_one else list(keys)
    if not 0 < len(keys) <= _AT_MOST:
        raise ValueError(
            f"keys must name from 1 to {_AT_MOST} targets, not {len(keys)}. To see all targets at "
            "once, use plot_estimates."
        )
    for key in (key for key in keys if key not in fit):
        if key in fit.failures:
            raise ValueError(f"keys has {key!r}, which failed and has no draws. Leave it out.")
        raise ValueError(
            f"keys has {key!r}, but the fit has no such target. Its keys begin "
            f"{list(record.keys[:5])}.{suggestion(key, record.keys)}"
        )
    return [record.entries.own_key(key) for key in keys]


def _draw(ax: Any, series: Series, interval: str) -> None:
    band, observed = series.band, series.observed
    x, at = band.index, observed.index
    if series.has_names:
        names = at.append(x).unique()
        x, at = names.get_indexer(x), names.get_indexer(at)
        ticks = np.arange(0, len(names), math.ceil(len(names) / _NAMED_TICKS))
        ax.set_xticks(
            ticks, literals(names[ticks]), rotation=40, ha="right", rotation_mode="anchor"
        )
    has_line = not series.has_names and x.nunique() >= max(len(x), 2)
    if "mean" in band:
        form = "-" if has_line else "_"
        ax.plot(
            x, band["mean"], form, color="C2", linewidth=1.2, markeredgewidth=2, label=BINARY_MEAN
        )
        ax.update_datalim([(0, 0), (0, 1)], updatex=False)
        ax.autoscale_view()
    elif not has_line:
        ax.vlines(x, band["lower"], band["upper"], "C0", alpha=0.4, linewidth=3, label=interval)
        ax.plot(x, band["median"], "_", color="C0", markeredgewidth=2, label="median")
    else:
        style = {"color": "C0", "alpha": 0.3, "linewidth": 0, "label": interval}
        ax.fill_between(x, band["lower"], band["upper"], **style)
        ax.plot(x, band["median"], color="C0", linewidth=1.2, label="median")
    if len(observed):
        size = float(np.clip(25 / math.sqrt(len(observed)), 1, 5))
        ax.plot(at, observed, ".", color="0.15", markersize=size, label="observed")
    if isinstance(x, pd.DatetimeIndex):
        if x.union(at if len(observed) else x).nunique() == 1:  # or the axis would span four years
            ax.set_xlim(x[0] - pd.Timedelta(days=2), x[0] + pd.Timedelta(days=2))
        date_ticks(ax.xaxis, x.tz)
    elif not series.has_names:
        ax.locator_params(axis="x", nbins=5, integer=x.dtype.kind in "iu", min_n_ticks=1)
    ax.set_xlabel(literal(series.dim), fontsize="small")
    ax.tick_params(labelsize="small")
    ax.xaxis.get_offset_text().set_fontsize("small")


def _add_legend(figure: Any, axes: Any, notes: list[str]) -> None:
    """Put one legend under the panels, with the reasons for which some have no observed data."""
    pairs = (zip(*ax.get_legend_handles_labels(), strict=True) for ax in axes)
    handles = {label: handle for own in pairs for handle, label in own}
    width = int(15 * figure.get_figwidth())
    title = "\n".join(textwrap.fill(note, width) for note in dict.fromkeys(notes) if note)
    style = {"frameon": False, "fontsize": "small", "title_fontsize": "small", "ncols": 3}
    figure.legend(handles.values(), handles, loc="outside lower center", title=title, **style)
