"""`compare`: rank candidate models, in each target or over all of them."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import pandas as pd

from ..results import loo, ranking
from ..results.fit import Fit
from ..results.labelling import key_index
from ..results.pointwise import LEVELS
from ..results.tables import with_key_names, with_whole_keys
from .arguments import values
from .arguments.fits import checked_fit


def compare(
    fits: Mapping[Any, Fit] | Mapping[Any, pd.DataFrame],
    var_name: str | Sequence[str] | None = None,
    *,
    overall: bool = False,
) -> pd.DataFrame:
    """Rank candidate models in each target, by LOO or by their scores on held-out rows.

    Parameters
    ----------
    fits : mapping
        From each candidate's name to its `Fit`, with a log likelihood. All have the same keys, and
        for each key the same observations. In place of fits it takes the tables of `backtest`, or
        those that `score` or `Fit.loo` give with ``pointwise=True``, and matches their rows by
        label. In the last two, no label may repeat within a target.
    var_name : str or sequence of str, optional
        For fits, the observed variables, as in `Fit.loo`.
    overall : bool, default False
        Rank the candidates over all targets together, to choose one model for all.

    Returns
    -------
    DataFrame
        Indexed by ``target`` and ``model``, the best first. As in ``az.compare``: ``rank`` from 0;
        ``elpd`` and ``p``; ``elpd_diff``, the distance below the best, and its standard error
        ``dse``; the stacking ``weight``; and ``warning``, for a Pareto k that is too high. A target
        that failed under any candidate is left out, with a warning. ``elpd_diff`` is never
        negative, as in ArviZ 0.x. ArviZ 1.3 gives it the opposite sign. From tables, ``p`` is NaN.

        With ``overall``, it is indexed by ``model`` alone. ``elpd``, ``p`` and ``elpd_diff`` are of
        the sums over the targets, and ``dse`` is the standard error of ``elpd_diff`` across the
        targets, or NaN if there is only one. ``wins`` is the share of the targets in which the
        candidate is the best, with ties shared, and ``warning`` is True if any target has one.

    Examples
    --------
    >>> import numpy as np
    >>> import pymc as pm
    >>> import pymc_rivals as pmr
    >>> y, fits = np.random.default_rng(0).normal(size=100), {}
    >>> for name, sigma in {"wide": 3, "right": 1}.items():
    ...     with pm.Model() as model:
    ...         _ = pm.Normal("y", pm.Normal("mu", 0, 10), sigma, observed=y)
    ...     fit = pmr.sample({"a": model}, random_seed=1)
    ...     fits[name] = pmr.compute_log_likelihood(fit, {"a": model})
    >>> pmr.compare(fits).query("rank == 0").index.tolist()
    [('a', 'right')]
    >>> pmr.compare(fits, overall=True)["wins"].to_dict()
    {'right': 1.0, 'wide': 0.0}
    """
    if isinstance(fits, Fit) or not isinstance(fits, Mapping):
        raise TypeError(
            "fits must map each candidate's name to a Fit or a pointwise table, and not be a "
            f"{type(fits).__name__}. If the targets of one Fit are the candidates, use "
            "az.compare(dict(fit))."
        )
    if len(fits) < 2:
        raise ValueError(f"fits must hold at least two candidates, not {len(fits)}. Use fit.loo().")
    overall = values.flag("overall", overall)
    if not any(isinstance(own, pd.DataFrame | pd.Series) for own in fits.values()):
        records = {name: checked_fit(f"fits[{name!r}]", x)._current() for name, x in fits.items()}
        names = next(iter(records.values())).key_names
        table = ranking.of_fits(records, loo.checked_names(var_name))
        return ranking.over_all_targets(table) if overall else with_key_names(table, names)
    if var_name is not None:
        raise ValueError(
            f"var_name={var_name!r} cannot choose among the rows of tables. Give it to the call "
            "that made them."
        )
    tables, levels = {}, {}
    for name, own in fits.items():
        tables[name], levels[name] = with_whole_keys(_checked_table(name, own))
    table, key_names = ranking.of_tables(tables), next(iter(levels.values()))
    return ranking.over_all_targets(table) if overall else with_key_names(table, key_names)


def _checked_table(name: Hashable, table: Any) -> pd.DataFrame:
    remedy = (
        "Make each with pmr.backtest, pmr.score(..., pointwise=True) or fit.loo(pointwise=True)."
    )
    if not isinstance(table, pd.DataFrame):
        raise TypeError(
            f"fits must hold only fits or only DataFrames, but fits[{name!r}] is a "
            f"{type(table).__name__}. {remedy}"
        )
    if "cutoff" in (columns := list(table.columns))[1:-1]:
        # A backtest's table. Rows at the same time are told apart by their order, and
        # candidates that observe other values, such as logs, do not match.
        by, time = columns[: columns.index("cutoff")], columns[columns.index("cutoff") + 1]
        order = table.groupby([*by, time], dropna=False, observed=True).cumcount()
        labels = key_index(
            [*zip(table[time], order, table["observed"].astype("f4"), strict=True)], LEVELS[-1]
        )
        table = table.set_index([*by, labels])
    if table.index.nlevels < 2 or table.index.names[-1] != LEVELS[-1] or "elpd" not in table:
        raise ValueError(
            f"fits[{name!r}] must have the index {LEVELS} and a column 'elpd', but it has the "
            f"index {list(table.index.names)} and the columns {list(table.columns)}. {remedy}"
        )
    return table
