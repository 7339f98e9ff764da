"""Rank candidate models in each target, from their fits or from their pointwise tables."""

from __future__ import annotations

import math
from collections.abc import Hashable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import optimize

from ..samplers.protocol import LOG_LIKELIHOOD, Remark
from ..util.keys import ByKey, comparable
from ..util.threads import thread_map
from . import loo
from .estimates import draws_of, no_such_group
from .pointwise import rows_by_target
from .record import Record
from .tables import two_levels
from .troubles import Trouble, some_keys

_COLUMNS = ("rank", "elpd", "p", "elpd_diff", "dse", "weight", "warning")

Ranks = dict[int, tuple[Any, ...]]
"""One target's rows of the result, the best first, by the position of their candidate."""


class Candidate(NamedTuple):
    """One candidate's figures in one target."""

    elpd: np.ndarray
    """One value for each observation."""
    p: float
    has_high_k: bool


def of_fits(records: Mapping[Hashable, Record], var_names: Sequence[str] | None) -> pd.DataFrame:
    names, keys = list(records), _common_keys(records)
    known: dict[Hashable, dict[str, None]] = {name: {} for name in names}

    def ranked(key: Hashable) -> tuple[Ranks, list[Remark]] | None:
        likelihoods = []
        for name, record in records.items():
            if (entry := record.entries.get(key)) and (group := draws_of(entry, LOG_LIKELIHOOD)):
                known[name] |= dict.fromkeys(group.arrays)
                with _of_candidate(name):
                    if likelihood := loo.likelihood_of(key, entry, group, var_names):
                        likelihoods.append(likelihood)
        if len(likelihoods) < len(names):
            return None
        _check_observations(key, names, likelihoods)
        each = [loo.loo_of(likelihood) for likelihood in likelihoods]
        candidates = [Candidate(own.pointwise.elpd, own.p, own.n_high_k > 0) for own in each]
        return _ranked(candidates), [caveat for own in each for caveat in own.caveats]

    cores = min((record.cores for record in records.values() if record.cores), default=None)
    results = zip(keys, thread_map(ranked, keys, cores, "LOO"), strict=True)
    found = {key: own for key, own in results if own}
    for name, own in known.items():
        with _of_candidate(name):
            if not records[name].entries:
                raise ValueError(
                    f"Every target failed ({some_keys(keys)}), so there is nothing to compare. "
                    "See fit.failures, and sample them again or leave the candidate out."
                )
            if not own:
                raise no_such_group(LOG_LIKELIHOOD)
            if var_names and len(var_names) == 1:
                loo.check_known(var_names, [*own])
    loo.check_known(var_names, [*{variable: None for own in known.values() for variable in own}])
    if not found:
        raise ValueError("No target has a log likelihood in every one of the fits.")
    lacking = Trouble(
        [key for key in keys if key not in found],
        "failed or have no log likelihood under some candidate",
        "They are left out.",
    )
    loo.warn(lacking, {key: own[1] for key, own in found.items()}, len(keys))
    return _table({key: own[0] for key, own in found.items()}, names)


def of_tables(tables: Mapping[Hashable, pd.DataFrame]) -> pd.DataFrame:
    each = {name: _Terms(table) for name, table in tables.items()}
    keys = list({comparable(key): key for terms in each.values() for key in terms.rows}.values())
    found, caveats = {}, {}
    for key in keys:
        if candidates := _on_the_same_rows(key, each):
            found[key] = _ranked(candidates)
            caveats[key] = [loo.HIGH_K for own in candidates if own.has_high_k]
    if not found:
        raise ValueError(
            "No target has an elpd in every one of the tables. Score all candidates on the same "
            "targets, with the same keys."
        )
    lacking = Trouble(
        [key for key in keys if key not in found],
        "have no rows, or an elpd that is NaN, under some candidate",
        "They are left out.",
    )
    loo.warn(lacking, caveats, len(keys))
    return _table(found, list(tables))


def over_all_targets(by_target: pd.DataFrame) -> pd.DataFrame:
    """Add up the table of `of_fits` or `of_tables` over its targets, and rank the sums.

    The standard error takes the targets for the independent units, and not their observations,
    which share a fit and are often a time series.
    """
    names, codes = by_target.index.levels[1], by_target.index.codes[1]
    in_order = by_target.iloc[np.argsort(codes, kind="stable")]
    elpd, p, warning = (
        in_order[column].to_numpy().reshape(len(names), -1) for column in ("elpd", "p", "warning")
    )
    order = np.argsort(-elpd.sum(axis=1), kind="stable")
    is_best, targets = elpd == elpd.max(axis=0), elpd.shape[1]
    with np.errstate(invalid="ignore"):  # an observation that is impossible has an elpd of -inf
        behind = elpd[order[0]] - elpd
        dse = np.sqrt(targets * behind.var(axis=1, ddof=1)) if targets > 1 else np.nan
    table = pd.DataFrame(
        {
            "rank": np.argsort(order),
            "elpd": elpd.sum(axis=1),
            "p": p.sum(axis=1),
            "elpd_diff": behind.sum(axis=1),
            "dse": dse,
            "wins": (is_best / is_best.sum(axis=0)).mean(axis=1),
            "warning": warning.any(axis=1),
        },
        names,
    ).iloc[order]
    table.iloc[0, table.columns.get_indexer(["elpd_diff", "dse"])] = 0.0
    return table


class _Terms:
    """A pointwise table as plain arrays, since pandas is slow to select one target at a time."""

    def __init__(self, table: pd.DataFrame) -> None:
        self.rows: ByKey[np.ndarray] = rows_by_target(table)
        self.labels = table.index.get_level_values(1)
        columns = table.reindex(columns=["elpd", "pareto_k"])
        self.elpd, self.pareto_k = columns.to_numpy(float, na_value=np.nan).T


def _on_the_same_rows(key: Hashable, each: Mapping[Hashable, _Terms]) -> list[Candidate] | None:
    """Match a target's observations by label. Return None if some candidate lacks any elpd."""
    if not all(key in terms.rows for terms in each.values()):
        return None
    first_name, first = next(iter(each.items()))
    wanted, elpd, high = first.labels[first.rows[key]], [], []
    for name, terms in each.items():
        rows = terms.rows[key]
        _check_unique(key, name, terms.labels[rows])
        if (order := _order(terms.labels[rows], wanted)) is None:
            raise ValueError(
                f"For target {key!r}, candidates {first_name!r} and {name!r} have different "
                f"observations: {len(wanted)} labelled {some_keys(wanted.tolist())}, and "
                f"{len(rows)} labelled {some_keys(terms.labels[rows].tolist())}. Score both on "
                "the same rows, with the same coords."
            )
        elpd.append(terms.elpd[rows[order]])
        high.append(bool((terms.pareto_k[rows] > loo.GOOD_K).any()))
    scored = np.array(elpd)[:, ~np.isnan(elpd).all(axis=0)]  # a gap is NaN under every candidate
    if not scored.size or np.isnan(scored).any():
        return None
    return [Candidate(own, math.nan, k) for own, k in zip(scored, high, strict=True)]


def _check_unique(key: Hashable, name: Hashable, labels: pd.Index) -> None:
    """Refuse labels that repeat. Nothing tells which of such rows belong together."""
    if not labels.is_unique:
        twice = some_keys(labels[labels.duplicated()].unique().tolist())
        raise ValueError(
            f"For target {key!r}, the table of candidate {name!r} has several observations "
            f"labelled {twice}, so its rows cannot be paired with another candidate's. Give the "
            "observations unique coords, or none. To drop the fold from keys such as (store, "
            "fold), keep it in the labels: "
            "`table.set_axis(table.index.map(lambda row: (row[0][0], row)))`."
        )


def _order(labels: pd.Index, wanted: pd.Index) -> np.ndarray | None:
    """Return the positions that put ``labels`` in the ``wanted`` order, if any do."""
    if labels.equals(wanted):
        return np.arange(len(labels))
    if len(labels) != len(wanted):
        return None
    order = labels.get_indexer(wanted)
    return order if (order >= 0).all() else None


@contextmanager
def _of_candidate(name: Hashable) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        raise ValueError(f"Candidate {name!r}: {error}") from None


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
    key: Hashable, names: Sequence[Hashable], likelihoods: Sequence[loo.Likelihood]
) -> None:
    for (name, one), (other_name, other) in combinations(zip(names, likelihoods, strict=True), 2):
        size, other_size = one.n_obs, other.n_obs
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


def _table(found: Mapping[Hashable, Ranks], names: Sequence[Hashable]) -> pd.DataFrame:
    models = [[names[i] for i in ranks] for ranks in found.values()]
    rows = [row for ranks in found.values() for row in ranks.values()]
    return pd.DataFrame(rows, two_levels(list(found), models, "model", names), _COLUMNS)


def _ranked(candidates: Sequence[Candidate]) -> Ranks:
    totals = [float(own.elpd.sum()) for own in candidates]
    order = np.argsort(np.negative(totals), kind="stable").tolist()
    pointwise, rows = np.array([candidates[i].elpd for i in order]), {}
    for rank, (i, weight) in enumerate(zip(order, _stacking(pointwise), strict=True)):
        with np.errstate(invalid="ignore"):  # an observation that is impossible has an elpd of -inf
            dse = loo.standard_error(pointwise[0] - pointwise[rank], ddof=0) if rank else 0.0
        own, behind = candidates[i], totals[order[0]] - totals[i]
        rows[i] = rank, totals[i], own.p, behind, dse, weight, own.has_high_k
    return rows


def _stacking(pointwise: np.ndarray) -> np.ndarray:
    """Return the weights of the mixture with the highest elpd (Yao et al., 2018)."""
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
