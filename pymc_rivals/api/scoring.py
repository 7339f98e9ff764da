"""`score`: how well each target's posterior predicts rows that it was not fitted to."""

from __future__ import annotations

import warnings
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Literal

import pandas as pd

from ..predictive.settings import Wanted, checked_settings
from ..results.fit import Fit
from ..results.tables import with_key_names
from ..samplers.protocol import LOG_LIKELIHOOD
from ..util.words import checked_ci_prob
from .arguments import new_rows, values
from .arguments.fits import checked_fit


def score(
    fit: Fit,
    models: Mapping[Any, Any] | Iterable[Any],
    *,
    data: pd.DataFrame | Mapping[Any, pd.DataFrame] | None = None,
    sample_new_groups: bool | None = None,
    include_group_specific: bool = True,
    sample_vars: str | Sequence[str] | None = None,
    freeze_vars: str | Sequence[str] | None = None,
    var_name: str | None = None,
    ci_prob: float = 0.94,
    pointwise: bool = False,
    random_seed: Any = None,
    progressbar: bool = True,
    cores: int | None = None,
    executor: Any = None,
    on_error: Literal["skip", "raise"] = "skip",
) -> pd.DataFrame:
    """Score every target's predictions of held-out observations.

    A free variable that the posterior holds is taken from it, by name and draw by draw. Any other
    is drawn afresh, and so are elements with new labels, such as the next steps of a latent walk.
    If a model has the fitted rows and later ones, only the later ones are scored. Each observation
    is scored by itself, without learning from the other held-out rows: a model that filters those
    is refused. Observations with a gap are skipped.

    Parameters
    ----------
    fit : Fit
        From `sample` or `load`.
    models : mapping or iterable
        With the fit's keys: PyMC models built on the held-out rows, with their observations, or
        the fitted Bambi models.
    data : DataFrame or mapping of DataFrames, optional
        For Bambi models, the held-out rows with their response: by key, or the same for all.
    sample_new_groups, include_group_specific, sample_vars, freeze_vars
        As in `sample_posterior_predictive`.
    var_name : str, optional
        The observed variable, if there are several. The others are taken as known.
    ci_prob : float, default 0.94
        The probability of the interval with equal tails whose ``coverage`` is given.
    pointwise : bool, default False
        Give a row for each target and observation, as `compare` needs.
    random_seed, progressbar, cores, executor, on_error
        As in `sample_posterior_predictive`.

    Returns
    -------
    DataFrame
        Indexed like `Fit.summary`. ``elpd`` is the sum over the observations of the log of their
        mean likelihood, and ``se`` its standard error. ``crps``, ``mae`` (the absolute error of the
        median) and ``coverage`` are means over the observations, and NaN for categories and angles.
        ``n_obs`` counts the observations. A target that failed or has no model is NaN, with an
        ``n_obs`` of 0. A row of a weighted Bambi response counts as often as its weight says, in
        ``elpd`` and in the means.

        With ``pointwise=True`` it is indexed by ``target`` and ``observation``, and has the columns
        ``elpd``, ``crps``, ``mae`` and ``coverage``.

    Warns
    -----
    UserWarning
        Once, at the end. It counts the gaps, and names the models that failed, went a slower way,
        or have an ``elpd`` that is not finite or rests on very few draws.

    References
    ----------
    Gneiting and Raftery (2007), "Strictly proper scoring rules, prediction, and estimation".

    Examples
    --------
    >>> import pymc as pm
    >>> import pymc_rivals as pmr
    >>> def build(y):
    ...     with pm.Model() as model:
    ...         pm.Normal("y", pm.Normal("mu", 0, 10), 1, observed=y)
    ...     return model
    >>> fit = pmr.sample({"a": build([1.0, 2.0, 3.0])}, random_seed=1)
    >>> table = pmr.score(fit, {"a": build([2.0, 4.8])}, random_seed=1)
    >>> table[["elpd", "coverage", "n_obs"]].round({"elpd": 0})
            elpd  coverage  n_obs
    target
    a       -5.0       0.5      2
    """
    from ..predictive.held_out_scores import (
        HeldOutScoring,  # which imports PyMC, and so is slow to import
    )

    record = checked_fit("fit", fit)._current()
    wanted = Wanted(
        LOG_LIKELIHOOD,
        values.one_name("var_name", var_name),
        None,
        *new_rows.drawn_and_kept(sample_vars, freeze_vars),
        data=new_rows.checked_data(data, record.keys, models),
        sample_new_groups=new_rows.allows_new_groups(sample_new_groups, data),
        held_out=True,
        include_group_specific=values.flag("include_group_specific", include_group_specific),
    )
    scoring = HeldOutScoring(
        record,
        checked_settings(random_seed, progressbar, cores, executor, on_error),
        checked_ci_prob(ci_prob),
        values.flag("pointwise", pointwise),
    )
    table, warning = scoring.score(models, wanted)
    if warning:
        warnings.warn(warning, stacklevel=2)
    return with_key_names(table, record.key_names)
