"""After sampling: predictions and log likelihoods."""

from __future__ import annotations

import warnings
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Literal

from .arguments import values
from .arguments.fits import checked_fit
from .predict import Settings
from .results.fit import Fit
from .targets.protocol import LOG_LIKELIHOOD


def sample_posterior_predictive(
    fit: Fit,
    models: Mapping[Any, Any] | Iterable[Any],
    *,
    var_names: str | Sequence[str] | None = None,
    predictions: bool = False,
    draws: int | None = None,
    data: Any = None,
    sample_new_groups: Any = None,
    random_seed: Any = None,
    progressbar: bool = True,
    cores: int | None = None,
    executor: Any = None,
    on_error: Literal["skip", "raise"] = "skip",
) -> Fit:
    """Draw from the posterior predictive distribution of every target.

    A free variable that the posterior holds is taken from it, by name and draw by draw. Every other
    random variable is drawn afresh, and deterministics are computed again.

    Parameters
    ----------
    fit : Fit
        From `sample` or `load`. It is left as it is.
    models : mapping or iterable
        As the targets of `sample`, with the fit's keys: the fitted models, or others built on new
        rows. A key that is left out gets no new group, and one whose target failed is skipped.
    var_names : str or sequence of str, optional
        By default the variables that are or were observed, and the deterministics of those. A name
        applies where a model has it.
    predictions : bool, default False
        Add ``predictions`` and ``predictions_constant_data``, not ``posterior_predictive``.
    draws : int, optional
        Take at most this many evenly spaced draws of each chain. They keep their labels.
    random_seed : int, sequence of int or Generator, optional
        The same seed gives the same draws, whatever ``cores`` or ``executor``. Each target and
        chain has a stream of its own, and so has a call on other data.
    progressbar, cores, executor
        As in `sample`.
    on_error : {"skip", "raise"}, default "skip"
        Leave a failing model's entry without the group, or stop at once. If all fail, the error is
        raised.

    Returns
    -------
    Fit
        A new one, which shares the old one's draws. After Ctrl-C it holds what was finished.

    Warns
    -----
    UserWarning
        Once, at the end, naming the models that failed or had to go a slower way, and why.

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
    group = "predictions" if values.flag("predictions", predictions) else "posterior_predictive"
    settings = Settings(
        values.count_or_none("draws", draws),
        values.seed(random_seed),
        *_common(progressbar, cores, executor, on_error),
    )
    return _add(fit, models, group, var_names, settings, data, sample_new_groups)


def compute_log_likelihood(
    fit: Fit,
    models: Mapping[Any, Any] | Iterable[Any],
    *,
    var_names: str | Sequence[str] | None = None,
    progressbar: bool = True,
    cores: int | None = None,
    executor: Any = None,
    on_error: Literal["skip", "raise"] = "skip",
) -> Fit:
    """Add each observation's log likelihood at each draw, for `Fit.loo` and `compare`.

    Parameters
    ----------
    fit, models, progressbar, cores, executor, on_error
        As in `sample_posterior_predictive`.
    var_names : str or sequence of str, optional
        By default all observed variables.

    Returns
    -------
    Fit
        A new one with the group ``log_likelihood``, which shares the old one's draws.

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
    settings = Settings(None, (0,), *_common(progressbar, cores, executor, on_error))
    return _add(fit, models, LOG_LIKELIHOOD, var_names, settings)


def _common(progressbar: Any, cores: Any, executor: Any, on_error: Any) -> tuple[Any, ...]:
    on_error = values.choice("on_error", on_error, ("skip", "raise"))
    return bool(progressbar), values.cores(cores), values.executor(executor), on_error


def _add(
    fit: Any,
    models: Any,
    group: str,
    var_names: Any,
    settings: Settings,
    data: Any = None,
    sample_new_groups: Any = None,
) -> Fit:
    from .predict.call import Evaluation  # which imports PyMC, and so is slow to import
    from .predict.reading import read_queries

    record = checked_fit("fit", fit)._current()
    batches = read_queries(
        record, models, group, values.names("var_names", var_names), data, sample_new_groups
    )
    amended, warning = Evaluation(record, group, settings).run(batches)
    if warning:
        warnings.warn(warning, stacklevel=3)
    return Fit(amended)
