"""`backtest`: rolling forecasts of every group in a table, with their scores."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Sequence
from typing import Any

import pandas as pd

from ..predictive.settings import checked_settings
from ..util.words import checked_ci_prob
from .arguments import values
from .arguments.grouped_models import built, check_build, checked_columns
from .sampling import sample_within


def backtest(
    build: Callable[[pd.DataFrame], Any],
    data: pd.DataFrame,
    by: str | Sequence[str],
    *,
    time: str,
    horizon: int,
    folds: int = 3,
    var_name: str | None = None,
    ci_prob: float = 0.94,
    **options: Any,
) -> pd.DataFrame:
    """Fit each group up to several cutoffs, and score its forecasts of the rows that follow.

    The last fold holds out the table's last ``horizon`` values of ``time``, and each earlier fold
    the ``horizon`` before those. A group gets the folds in which it has rows on both sides of the
    cutoff. All are sampled in one run, with keys such as ``(store, cutoff)``.

    Parameters
    ----------
    build, data, by
        As in `Models`, but ``build`` gets its rows in order of time. It is called on the rows up to
        the cutoff, to fit, and on those up to the horizon, to forecast. So give a variable that
        grows with the rows, such as a walk, a dim whose labels are the times.
    time : str
        The column that orders the rows.
    horizon : int
        The number of distinct values of ``time`` that each fold holds out.
    folds : int, default 3
        The number of cutoffs.
    var_name : str, optional
        The observed variable, if there are several. The others are taken as known.
    ci_prob : float, default 0.94
        The probability between ``lower`` and ``upper``.
    **options
        Those of `sample`.

    Returns
    -------
    DataFrame
        A row for each held-out row that was observed: the ``by`` columns, ``cutoff`` (the last time
        that was fitted), the ``time`` column, ``observed``, the forecast's ``median``, ``lower``
        and ``upper``, and its ``elpd`` and ``crps`` as in `score`. `compare` takes such tables.

    Raises
    ------
    ValueError
        If later rows change the likelihood of the fitted ones, as when ``build`` standardises a
        column by its own rows.

    Examples
    --------
    >>> import pandas as pd
    >>> import pymc as pm
    >>> import pymc_rivals as pmr
    >>> def build(rows):
    ...     with pm.Model() as model:
    ...         pm.Poisson("sold", pm.Exponential("rate", 0.1), observed=rows["sold"])
    ...     return model
    >>> sales = pd.DataFrame({"store": "a", "week": range(6), "sold": [5, 7, 6, 6, 4, 9]})
    >>> table = pmr.backtest(build, sales, "store", time="week", horizon=1, folds=2, random_seed=1)
    >>> table[["store", "cutoff", "week", "observed"]]
      store  cutoff  week  observed
    0     a       3     4       4.0
    1     a       4     5       9.0
    """
    from ..predictive.folds import COLUMNS, Backtest, folds_of  # which import PyMC, and so are slow

    check_build(build)
    by, (time,) = checked_columns("by", by, data), checked_columns("time", [time], data)
    if len({*by, time, "cutoff", *COLUMNS}) < len(by) + 2 + len(COLUMNS):
        raise ValueError(
            f"by and time must name different columns, and none of {['cutoff', *COLUMNS]}, which "
            "the result has. Rename that column."
        )
    horizon, folds = values.whole_number("horizon", horizon), values.whole_number("folds", folds)
    prob, var_names = checked_ci_prob(ci_prob), values.one_name("var_name", var_name)
    found = folds_of(data, by, time, horizon, folds)
    past = ((key, built(build, data.take(own.rows[: own.fitted]))) for key, own in found.items())
    fit = sample_within(past, False, **options)
    settings = checked_settings(
        options.get("random_seed"),
        options.get("progressbar", True),
        options.get("cores"),
        options.get("executor"),
        options.get("on_error", "skip"),
    )
    scoring = Backtest(fit._current(), settings, prob, build, data, time, found, var_names)
    (rows, cutoffs), figures, warning = scoring.table()
    if warning:
        warnings.warn(warning, stacklevel=2)
    labels = data[[*by, time]].take(rows).reset_index(drop=True)
    labels.insert(len(by), "cutoff", data[time].take(cutoffs).array)
    return pd.concat([labels, figures], axis=1)
