"""`compare`: rank candidate models in each target."""

from __future__ import annotations

from collections.abc import Hashable, Mapping

import pandas as pd

from .arguments.fits import checked_fit
from .results import loo
from .results.fit import Fit


def compare(fits: Mapping[Hashable, Fit], var_name: str | None = None) -> pd.DataFrame:
    """Rank candidate models by leave-one-out cross-validation, in each target.

    Parameters
    ----------
    fits : mapping
        From each candidate's name to its `Fit`, with a log likelihood. All have the same keys, and
        for each key the same observations.
    var_name : str, optional
        The observed variable, if there are several. Where it has gaps, its observed part.

    Returns
    -------
    DataFrame
        Indexed by ``target`` and ``model``, the best first. As in ``az.compare``: ``rank`` from 0;
        ``elpd`` and ``p``; ``elpd_diff``, the distance below the best, and its standard error
        ``dse``; the stacking ``weight``; and ``warning``, for a Pareto k that is too high. A target
        that failed under any candidate is left out, with a warning. ``elpd_diff`` is never
        negative, as in ArviZ 0.x. ArviZ 1.3 gives it the opposite sign.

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
    """
    if isinstance(fits, Fit) or not isinstance(fits, Mapping):
        raise TypeError(
            f"fits must map each candidate's name to a Fit, and not be a {type(fits).__name__}. "
            "If the targets of one Fit are the candidates, use az.compare(dict(fit))."
        )
    if len(fits) < 2:
        raise ValueError(f"fits must hold at least two candidates, not {len(fits)}. Use fit.loo().")
    records = {name: checked_fit(f"fits[{name!r}]", fit)._current() for name, fit in fits.items()}
    return loo.compare(records, loo.check_name(var_name))
