"""Each target's leave-one-out density."""

from __future__ import annotations

import math
import warnings
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..samplers.protocol import LOG_LIKELIHOOD, POSTERIOR, Remark
from ..stats.diagnostics import mean_ess
from ..stats.psis import Pointwise, leave_one_out
from ..util.words import names_in
from .arviz_compat import loo_ddof, uses_datatree
from .entry import Entry
from .estimates import check_variables, over_groups
from .labelling import key_index
from .observations import Observations, joined, observations_of
from .plain_groups import Group
from .pointwise import observation_labels, pointwise_table
from .record import Record
from .troubles import Trouble, in_words

_LOO = ("elpd", "se", "p", "n_obs", "max_pareto_k", "n_high_k")
_GAPS = "_observed"
"""PyMC adds this to the name of an observed variable that has gaps."""
GOOD_K = 0.7
"""The highest Pareto k that is reliable, given 2,200 draws or more."""


HIGH_K = (
    "have a Pareto k so high that their elpd is unreliable",
    "Look for outliers, or for too few observations.",
)
_ONE_TERM = (
    "have a log likelihood of a single term, so LOO leaves out all of their data at once",
    "Their elpd is unreliable, and has no standard error. PyMC gives one term for a whole series "
    "or vector, as of pm.AR or pm.MvNormal. Write the likelihood element-wise, such as a pm.Normal "
    "of each value given those before it.",
)
_HELD_OUT = (
    "have the log likelihood of other observations than they were fitted to",
    "LOO is not valid on these. To score held-out rows, use pmr.score.",
)


class Likelihood(NamedTuple):
    entry: Entry
    arrays: Mapping[str, np.ndarray]
    """The log likelihood of each chosen variable, with the axes (chain, draw, ...)."""
    observations: Observations

    @property
    def n_obs(self) -> int:
        return sum(math.prod(x.shape[2:]) for x in self.arrays.values())


class Loo(NamedTuple):
    pointwise: Pointwise
    n_high_k: int
    is_held_out: bool
    """Whether the observations are not those that the target was fitted to."""

    @property
    def elpd(self) -> float:
        return float(self.pointwise.elpd.sum())

    @property
    def p(self) -> float:
        return float(self.pointwise.fitted.sum()) - self.elpd

    @property
    def caveats(self) -> list[Remark]:
        """The reasons to distrust it. A high Pareto k is left out if LOO is not valid anyway."""
        invalid = [_ONE_TERM] * (self.pointwise.elpd.size == 1) + [_HELD_OUT] * self.is_held_out
        return invalid or [HIGH_K] * (self.n_high_k > 0)


def loo(record: Record, var_names: Sequence[str] | None, pointwise: Any) -> pd.DataFrame:
    if not isinstance(pointwise, bool | np.bool_):
        raise TypeError(f"pointwise must be True or False, not {pointwise!r}.")

    def of_target(key: Hashable, group: Group) -> tuple[Any, list[Remark]] | None:
        if not (likelihood := likelihood_of(key, record.entries[key], group, var_names)):
            return None
        own = loo_of(likelihood)
        if not pointwise:
            return _row(own), own.caveats
        labels = observation_labels(group, list(likelihood.arrays), len(var_names or ()) > 1)
        return (labels, [own.pointwise.elpd, own.pointwise.pareto_k]), own.caveats

    each, known = over_groups(record, LOG_LIKELIHOOD, of_target, "LOO")
    check_known(var_names, known)
    found, keys = {key: own[0] for key, own in each.items() if own}, list(record.entries)
    lacking = Trouble(
        [key for key in keys if key not in found],
        "have no such log likelihood",
        "They have no rows." if pointwise else "They are NaN.",
    )
    warn(lacking, {key: own[1] for key, own in each.items() if own}, len(record.keys))
    if pointwise:
        return pointwise_table(found, ["elpd", "pareto_k"])
    absent = (math.nan, math.nan, math.nan, 0, math.nan, 0)
    return pd.DataFrame([found.get(key, absent) for key in keys], key_index(keys), _LOO)


def checked_names(var_name: Any) -> list[str] | None:
    try:
        return names_in("var_name", var_name)
    except ValueError:
        raise TypeError(
            f"var_name must name an observed variable, or be a list of such, not {var_name!r}."
        ) from None


def check_known(var_names: Sequence[str] | None, known: list[str]) -> None:
    whole = [name for name in var_names or () if name + _GAPS not in known]
    check_variables(whole, known, "var_name", LOG_LIKELIHOOD)


def warn(lacking: Trouble, caveats: Mapping[Hashable, Sequence[Remark]], total: int) -> None:
    """Warn once, of the targets that are ``lacking`` and of those that have ``caveats``."""
    troubles = (
        Trouble([key for key, own in caveats.items() if caveat in own], *caveat)
        for caveat in (_ONE_TERM, _HELD_OUT, HIGH_K)
    )
    if warning := in_words([lacking, *troubles], total):
        warnings.warn(warning, stacklevel=4)


def likelihood_of(
    key: Hashable, entry: Entry, group: Group, var_names: Sequence[str] | None
) -> Likelihood | None:
    """Return the log likelihood of those of ``var_names`` that the target has, if it has any."""
    if var_names is None and len(group.arrays) > 1:
        raise ValueError(
            f"Target {key!r} has the log likelihoods {list(group.arrays)}. "
            "Choose one with var_name, or give it a list for one LOO over them all."
        )
    names = (name if name in group.arrays else name + _GAPS for name in var_names or group.arrays)
    if not (arrays := {name: group.arrays[name] for name in names if name in group.arrays}):
        return None
    fitted = entry.group("observed_data")
    return Likelihood(entry, arrays, joined([observations_of(n, group, fitted) for n in arrays]))


def loo_of(likelihood: Likelihood) -> Loo:
    chains, length = next(iter(likelihood.arrays.values())).shape[:2]
    draws, efficiency = chains * length, 1.0
    posterior = likelihood.entry.group(POSTERIOR)
    if posterior and chains > 1:
        arrays = [x for x in posterior.arrays.values() if x.dtype.kind in "biuf"]
        ess = np.concatenate([[], *(mean_ess(x) for x in arrays)])
        efficiency = ess[ess > 0].mean() / draws if (ess > 0).any() else 1.0
    parts = [
        leave_one_out(x.reshape(draws, math.prod(x.shape[2:])), efficiency, not uses_datatree())
        for x in likelihood.arrays.values()
    ]
    pointwise = Pointwise(*np.concatenate(parts, axis=1))
    good = min(1 - 1 / math.log10(draws), GOOD_K) if draws > 1 else GOOD_K
    is_held_out = likelihood.observations.others is not None
    return Loo(pointwise, int((pointwise.pareto_k > good).sum()), is_held_out)


def _row(found: Loo) -> tuple[Any, ...]:
    elpd, _, shapes = found.pointwise
    se = standard_error(elpd, loo_ddof())
    return found.elpd, se, found.p, elpd.size, np.fmax.reduce([math.nan, *shapes]), found.n_high_k


def standard_error(terms: np.ndarray, ddof: int) -> float:
    """Return the standard error of the sum of ``terms``, which is NaN for a single term."""
    if terms.size < 2:
        return math.nan if terms.size else 0.0
    return math.sqrt(terms.size * terms.var(ddof=ddof))
