"""Each target's leave-one-out density, and the comparison of candidates by it."""

from __future__ import annotations

import math
import warnings
from collections.abc import Hashable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import optimize

from ..error.diagnostics import mean_ess
from ..error.psis import Pointwise, leave_one_out
from ..targets.protocol import LOG_LIKELIHOOD, POSTERIOR
from ..threads import thread_map
from .compat import uses_datatree
from .entry import Entry
from .estimates import check_variables, draws_of, no_such_group, over_groups
from .groups import Group
from .keys import comparable
from .labelling import key_index
from .observations import Observations, observations_of
from .record import Record
from .tables import two_levels
from .troubles import Trouble, in_words, some_keys

_LOO = ("elpd", "se", "p", "n_obs", "max_pareto_k", "n_high_k")
_COMPARISON = ("rank", "elpd", "p", "elpd_diff", "dse", "weight", "warning")
_GAPS = "_observed"
"""PyMC adds this to the name of an observed variable that has gaps."""


Caveat = tuple[str, str]
"""What is wrong with the LOO of some targets, and the remedy."""
_HIGH_K = (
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
    "LOO is not valid on these. To score held-out rows, average the likelihood over the draws.",
)


class Likelihood(NamedTuple):
    entry: Entry
    values: np.ndarray
    """The log likelihood of one variable, with the axes (chain, draw, ...)."""
    observations: Observations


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
    def caveats(self) -> list[Caveat]:
        """The reasons to distrust it. A high Pareto k is left out if LOO is not valid anyway."""
        invalid = [_ONE_TERM] * (self.pointwise.elpd.size == 1) + [_HELD_OUT] * self.is_held_out
        return invalid or [_HIGH_K] * (self.n_high_k > 0)


def loo(record: Record, var_name: str | None) -> pd.DataFrame:
    def row(key: Hashable, group: Group) -> tuple[tuple[Any, ...], list[Caveat]] | None:
        if not (likelihood := _likelihood(key, record.entries[key], group, var_name)):
            return None
        own = _loo(likelihood)
        return _row(own), own.caveats

    each, known = over_groups(record, LOG_LIKELIHOOD, row, "LOO")
    _check_known(var_name, known)
    found, keys = {key: own for key, own in each.items() if own}, list(record.entries)
    absent = (math.nan, math.nan, math.nan, 0, math.nan, 0)
    lacking = [key for key in keys if key not in found]
    _warn(Trouble(lacking, "have no such log likelihood", "They are NaN."), found, len(record.keys))
    rows = [found[key][0] if key in found else absent for key in keys]
    return pd.DataFrame(rows, key_index(keys), _LOO)


def compare(records: Mapping[Hashable, Record], var_name: str | None) -> pd.DataFrame:
    names, keys = list(records), _common_keys(records)
    known: dict[Hashable, dict[str, None]] = {name: {} for name in names}

    def ranked(key: Hashable) -> tuple[dict[int, tuple[Any, ...]], list[Caveat]] | None:
        likelihoods = []
        for name, record in records.items():
            if (entry := record.entries.get(key)) and (group := draws_of(entry, LOG_LIKELIHOOD)):
                known[name] |= dict.fromkeys(group.arrays)
                with _of_candidate(name):
                    if likelihood := _likelihood(key, entry, group, var_name):
                        likelihoods.append(likelihood)
        if len(likelihoods) < len(names):
            return None
        _check_observations(key, names, likelihoods)
        each = [_loo(likelihood) for likelihood in likelihoods]
        return _ranked(each), [caveat for own in each for caveat in own.caveats]

    cores = min((record.cores for record in records.values() if record.cores), default=None)
    results = zip(keys, thread_map(ranked, keys, cores, "LOO"), strict=True)
    found = {key: own for key, own in results if own}
    for name, own in known.items():
        with _of_candidate(name):
            if not own:
                raise no_such_group(LOG_LIKELIHOOD)
            _check_known(var_name, [*own])
    if not found:
        raise ValueError("No target has a log likelihood in every one of the fits.")
    lacking = Trouble(
        [key for key in keys if key not in found],
        "failed or have no log likelihood under some candidate",
        "They are left out.",
    )
    _warn(lacking, found, len(keys))
    tables = [rows for rows, _ in found.values()]
    index = two_levels(list(found), [[names[i] for i in rows] for rows in tables], "model", names)
    return pd.DataFrame([row for rows in tables for row in rows.values()], index, _COMPARISON)


def check_name(var_name: Any) -> str | None:
    if not isinstance(name := getattr(var_name, "name", var_name), str | None):
        raise TypeError(f"var_name must name one observed variable, not be {var_name!r}.")
    return name


@contextmanager
def _of_candidate(name: Hashable) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        raise ValueError(f"Candidate {name!r}: {error}") from None


def _check_known(var_name: str | None, known: list[str]) -> None:
    if var_name is not None and var_name + _GAPS not in known:
        check_variables([var_name], known, "var_name", LOG_LIKELIHOOD)


def _warn(lacking: Trouble, found: Mapping[Hashable, tuple[Any, list[Caveat]]], total: int) -> None:
    caveats = (
        Trouble([key for key, (_, own) in found.items() if caveat in own], *caveat)
        for caveat in (_ONE_TERM, _HELD_OUT, _HIGH_K)
    )
    if warning := in_words([lacking, *caveats], total):
        warnings.warn(warning, stacklevel=4)


def _likelihood(
    key: Hashable, entry: Entry, group: Group, var_name: str | None
) -> Likelihood | None:
    if var_name is None and len(group.arrays) > 1:
        raise ValueError(
            f"Target {key!r} has the log likelihoods {list(group.arrays)}. "
            "Choose one with var_name."
        )
    for name in group.arrays if var_name is None else (var_name, var_name + _GAPS):
        if name in group.arrays:
            observations = observations_of(name, group, entry.group("observed_data"))
            return Likelihood(entry, group.arrays[name], observations)
    return None


def _loo(likelihood: Likelihood) -> Loo:
    chains, length, *shape = likelihood.values.shape
    draws, efficiency = chains * length, 1.0
    posterior = likelihood.entry.group(POSTERIOR)
    if posterior and chains > 1:
        arrays = [x for x in posterior.arrays.values() if x.dtype.kind in "biuf"]
        ess = np.concatenate([[], *(mean_ess(x) for x in arrays)])
        efficiency = ess[ess > 0].mean() / draws if (ess > 0).any() else 1.0
    values = likelihood.values.reshape(draws, math.prod(shape))
    pointwise = leave_one_out(values, efficiency, arviz_0=not uses_datatree())
    good = min(1 - 1 / math.log10(draws), 0.7) if draws > 1 else 0.7
    is_held_out = likelihood.observations.others is not None
    return Loo(pointwise, int((pointwise.pareto_k > good).sum()), is_held_out)


def _row(found: Loo) -> tuple[Any, ...]:
    elpd, _, shapes = found.pointwise
    se = _standard_error(elpd, ddof=uses_datatree())
    return found.elpd, se, found.p, elpd.size, np.fmax.reduce([math.nan, *shapes]), found.n_high_k


def _standard_error(terms: np.ndarray, ddof: int) -> float:
    """Return the standard error of the sum of ``terms``, which is NaN for a single term."""
    if terms.size < 2:
        return math.nan if terms.size else 0.0
    return math.sqrt(terms.size * terms.var(ddof=ddof))


def _common_keys(records: Mapping[Hashable, Record]) -> Sequence[Hashable]:
    (name, first), *others = records.items()
    for other, record in others:
        if odd := set(map(comparable, first.keys)) ^ set(map(comparable, record.keys)):
            every = [key for key in (*first.keys, *record.keys) if comparable(key) in odd]
            raise ValueError(
                f"Candidates {name!r} and {other!r} must have the same keys, but only one has "
                f"{some_keys(every)}. Fit both to the same targets."
            )
    return first.keys


def _check_observations(
    key: Hashable, names: Sequence[Hashable], likelihoods: Sequence[Likelihood]
) -> None:
    for (name, one), (other_name, other) in combinations(zip(names, likelihoods, strict=True), 2):
        size, other_size = one.values[0, 0].size, other.values[0, 0].size
        if size != other_size or not one.observations.may_equal(other.observations):
            remedy = (
                "Give compute_log_likelihood models with the same observations for both."
                if one.observations.others or other.observations.others
                else "Refit one of them."
            )
            raise ValueError(
                f"For target {key!r}, candidates {name!r} and {other_name!r} have the log "
                f"likelihoods of different observations ({size} and {other_size} terms). LOO "
                f"compares the same values, in the same order and on the same scale. {remedy}"
            )


def _ranked(candidates: Sequence[Loo]) -> dict[int, tuple[Any, ...]]:
    """Return each candidate's row by its position, the best first."""
    order = np.argsort([-own.elpd for own in candidates], kind="stable").tolist()
    pointwise = np.array([candidates[i].pointwise.elpd for i in order])
    rows = {}
    for rank, (i, weight) in enumerate(zip(order, _stacking(pointwise), strict=True)):
        own, gaps = candidates[i], pointwise[0] - pointwise[rank]
        dse = _standard_error(gaps, ddof=0) if rank else 0.0
        behind = candidates[order[0]].elpd - own.elpd
        rows[i] = rank, own.elpd, own.p, behind, dse, weight, own.n_high_k > 0
    return rows


def _stacking(pointwise: np.ndarray) -> np.ndarray:
    """Return the weights of the mixture with the highest LOO density (Yao et al., 2018)."""
    size = len(pointwise)
    if not np.isfinite(pointwise).all():
        return np.full(size, np.nan)
    density = np.maximum(np.exp(pointwise - pointwise.max(axis=0)), 1e-100)
    best = (
        optimize.minimize(
            lambda w: (-np.log(w @ density).mean(), -(density / (w @ density)).mean(axis=1)),
            np.full(size, 1 / size),
            method="SLSQP",
            jac=True,
            bounds=[(1e-12, 1)] * size,
            constraints={"type": "eq", "fun": lambda w: w.sum() - 1, "jac": np.ones_like},
            tol=1e-12,
        ).x
        if density.size
        else np.ones(size)
    )
    best = np.where(best < 1e-10, 0, best)
    return best / best.sum()
