"""Predictions from the prior and from the posterior, and log likelihoods."""

from __future__ import annotations

import warnings
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Literal

import pandas as pd

from ..predictive.settings import PRIOR, Settings, Wanted, checked_settings
from ..results.fit import Fit
from ..samplers.protocol import LOG_LIKELIHOOD
from .arguments import new_rows, values
from .arguments.fits import checked_fit
from .arguments.pymc_keywords import check_keywords


def sample_prior_predictive(
    models: Mapping[Any, Any] | Iterable[Any],
    draws: int = 500,
    *,
    fit: Fit | None = None,
    var_names: str | Sequence[str] | None = None,
    random_seed: Any = None,
    progressbar: bool = True,
    cores: int | None = None,
    executor: Any = None,
    on_error: Literal["skip", "raise"] = "skip",
    **pymc_kwargs: Any,
) -> Fit:
    """Draw from the prior and the prior predictive distribution of every model.

    A variable with a transform such as ``ordered`` keeps to it, as it does in sampling.

    Parameters
    ----------
    models : mapping or iterable
        PyMC or Bambi models, as the targets of `sample`.
    draws : int, default 500
        The draws for each model, which make one chain.
    fit : Fit, optional
        A fit of these models, to whose entries the groups are added. It is left as it is.
    var_names : str or sequence of str, optional
        By default all random variables and deterministics. A name applies where a model has it.
    random_seed, progressbar, cores, executor, on_error, **pymc_kwargs
        As in `sample_posterior_predictive`. A model fails if it needs draws of a ``Flat`` prior.

    Returns
    -------
    Fit
        Its entries have the groups of ``pm.sample_prior_predictive``: ``prior``,
        ``prior_predictive``, ``observed_data`` and ``constant_data``. Without ``fit`` they have no
        posterior, and the models that failed are in `Fit.failures`.

    Examples
    --------
    >>> import pymc as pm
    >>> import pymc_rivals as pmr
    >>> def build(scale):
    ...     with pm.Model() as model:
    ...         pm.Normal("y", pm.Normal("mu", 0, scale), 4, observed=0.0)
    ...     return model
    >>> prior = pmr.sample_prior_predictive([build(0.1), build(3.0)], 4000, random_seed=1)
    >>> prior.estimates(group="prior_predictive")["sd"].round().tolist()
    [4.0, 5.0]
    """
    check_keywords(sample_prior_predictive, pymc_kwargs)
    if isinstance(models, Fit):
        raise TypeError("models must hold the models, not be a Fit. Pass that as fit=.")
    wanted = Wanted(
        PRIOR, values.names("var_names", var_names), values.whole_number("draws", draws)
    )
    settings = checked_settings(random_seed, progressbar, cores, executor, on_error)
    return _add(None if fit is None else checked_fit("fit", fit), models, wanted, settings)


def sample_posterior_predictive(
    fit: Fit,
    models: Mapping[Any, Any] | Iterable[Any],
    *,
    var_names: str | Sequence[str] | None = None,
    sample_vars: str | Sequence[str] | None = None,
    freeze_vars: str | Sequence[str] | None = None,
    predictions: bool = False,
    draws: int | None = None,
    data: pd.DataFrame | Mapping[Any, pd.DataFrame] | None = None,
    sample_new_groups: bool | None = None,
    include_group_specific: bool = True,
    random_seed: Any = None,
    progressbar: bool = True,
    cores: int | None = None,
    executor: Any = None,
    on_error: Literal["skip", "raise"] = "skip",
    **pymc_kwargs: Any,
) -> Fit:
    """Draw from the posterior predictive distribution of every target.

    A free variable that the posterior holds is taken from it, by name and draw by draw. Every other
    random variable is drawn afresh, and deterministics are computed again. What the fitted model
    observed is never taken from the posterior, and imputed values serve only the fitted rows.

    Parameters
    ----------
    fit : Fit
        From `sample` or `load`. It is left as it is.
    models : mapping or iterable
        As the targets of `sample`, with the fit's keys: the fitted models, or others built on new
        rows. A key whose target failed is skipped. One that is left out is without the group in
        the result, even if an earlier call added it, so that no total mixes two scenarios.
    var_names : str or sequence of str, optional
        By default ``sample_vars`` or, without those, the variables that are or were observed, and
        the deterministics of those. A name applies where a model has it. It may also be that of a
        ``Potential`` or a ``pm.Data``.
    sample_vars : str or sequence of str, optional
        Variables to draw afresh although the posterior holds them, such as the effects of groups
        that ``pm.set_data`` has replaced.
    freeze_vars : str or sequence of str, optional
        Variables to take from the posterior. A deterministic is then not computed again, and a
        free variable is kept without a warning or an error although its prior or its rows changed.
    predictions : bool, default False
        Add ``predictions`` and ``predictions_constant_data``, not ``posterior_predictive``.
    draws : int, optional
        Take at most this many draws of each chain. They are the same for every target, evenly
        spaced over the length of the shortest, and keep their ``draw`` labels.
    data : DataFrame or mapping of DataFrames, optional
        New rows for the fitted Bambi models: by key, or the same for all. The response is drawn
        into the group ``predictions``: within its bounds if it is truncated, and before any
        censoring.
    sample_new_groups : bool, optional
        Allow levels of a grouping factor in ``data`` that the model was not fitted to. In each
        draw, each new group gets the effects of a fitted group that it picks at random.
    include_group_specific : bool, default True
        If False, leave the group effects of Bambi models out, as ``model.predict`` does. That
        predicts for a typical group, and ``data`` then needs no grouping column.
    random_seed : int, sequence of int or Generator, optional
        The same seed gives the same draws, whatever ``cores`` or ``executor``. Each target and
        chain has a stream of its own, and so has a call on other data.
    progressbar, cores, executor
        As in `sample`.
    on_error : {"skip", "raise"}, default "skip"
        Leave a failing model's entry without the group, or stop at once. If all fail, the error is
        raised.
    **pymc_kwargs
        Other keywords of PyMC's function. Each is accepted if it changes nothing here, and
        otherwise raises an error that says what to do instead.

    Returns
    -------
    Fit
        A new one, with the old one's draws. After Ctrl-C it holds what was finished.

    Warns
    -----
    UserWarning
        Once, at the end, naming the models that failed or had to go a slower way, and why. It
        also names what may be a slip: a variable that seems misspelt or is left out, a fitted one
        whose prior has changed, and a ``pm.Data`` such as a scale that differs from the fit's.

    Examples
    --------
    >>> import numpy as np
    >>> import pymc as pm
    >>> import pymc_rivals as pmr
    >>> def build(x, y=None):
    ...     with pm.Model() as model:
    ...         pm.Normal("y", pm.Normal("slope", 0, 10) * np.array(x), 0.1, observed=y)
    ...     return model
    >>> fit = pmr.sample({"a": build([1.0, 2.0], [2.0, 4.0])}, random_seed=1)
    >>> later = {"a": build([3.0, 4.0])}
    >>> fit = pmr.sample_posterior_predictive(fit, later, predictions=True, random_seed=1)
    >>> fit.estimates(group="predictions")["mean"].round(1).tolist()
    [6.0, 8.0]
    """
    check_keywords(sample_posterior_predictive, pymc_kwargs)
    keys = checked_fit("fit", fit)._record.keys
    is_new = values.flag("predictions", predictions) or data is not None
    wanted = Wanted(
        "predictions" if is_new else "posterior_predictive",
        values.names("var_names", var_names),
        values.count_or_none("draws", draws),
        *new_rows.drawn_and_kept(sample_vars, freeze_vars),
        data=new_rows.checked_data(data, keys, models),
        sample_new_groups=new_rows.allows_new_groups(sample_new_groups, data),
        include_group_specific=values.flag("include_group_specific", include_group_specific),
    )
    settings = checked_settings(random_seed, progressbar, cores, executor, on_error)
    return _add(fit, models, wanted, settings)


def compute_log_likelihood(
    fit: Fit,
    models: Mapping[Any, Any] | Iterable[Any],
    *,
    var_names: str | Sequence[str] | None = None,
    progressbar: bool = True,
    cores: int | None = None,
    executor: Any = None,
    on_error: Literal["skip", "raise"] = "skip",
    **pymc_kwargs: Any,
) -> Fit:
    """Add each observation's log likelihood at each draw, for `Fit.loo` and `compare`.

    Parameters
    ----------
    fit, models, progressbar, cores, executor, on_error, **pymc_kwargs
        As in `sample_posterior_predictive`.
    var_names : str or sequence of str, optional
        By default all observed variables.

    Returns
    -------
    Fit
        A new one with the group ``log_likelihood``, and the old one's draws.

    Examples
    --------
    >>> import pymc as pm
    >>> import pymc_rivals as pmr
    >>> with pm.Model() as model:
    ...     _ = pm.Normal("y", pm.Normal("mu", 0, 10), 1, observed=[1.0, 2.0, 3.0])
    >>> fit = pmr.compute_log_likelihood(pmr.sample([model], random_seed=1), [model])
    >>> fit[0].log_likelihood["y"].shape
    (4, 1000, 3)
    """
    check_keywords(compute_log_likelihood, pymc_kwargs)
    wanted = Wanted(LOG_LIKELIHOOD, values.names("var_names", var_names))
    settings = checked_settings(0, progressbar, cores, executor, on_error)
    return _add(checked_fit("fit", fit), models, wanted, settings)


def _add(fit: Fit | None, models: Any, wanted: Wanted, settings: Settings) -> Fit:
    from ..predictive.adding import Addition  # which imports PyMC, and so is slow to import

    record, warning = Addition(None if fit is None else fit._current(), wanted, settings).add(
        models
    )
    if warning:
        warnings.warn(warning, stacklevel=3)
    return Fit(record)
