"""Each target's leave-one-out density, and the comparison of candidates by it."""

from __future__ import annotations

import math
import warnings
from collections.abc import Hashable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import optimize

from ..error.diagnostics import mean_ess
from ..error.psis import Pointwise, leave_one_out
from ..targets.protocol import LOG_LIKELIHOOD, POSTERIOR
from .compat import uses_datatree
from .estimates import check_variables, draws_of, no_such_group, over_groups
from .groups import Group, group_of
from .labelling import key_index
from .record import Record
from .summary import in_words, some_keys
from .tables import for_targets, two_levels

_LOO = ("elpd", "se", "p", "n_obs", "max_pareto_k", "n_high_k")
_COMPARISON = ("rank", "elpd", "p", "elpd_diff", "dse", "weight", "warning")
_UNRELIABLE = "have a Pareto k so high that their elpd is unreliable"
_INFLUENTIAL = "Look for outliers, or for too few observations."


class Likelihood(NamedTuple):
    name: str
    values: np.ndarray


class Loo(NamedTuple):
    pointwise: Pointwise
    n_high_k: int

    @property
    def elpd(self) -> float:
        return float(self.pointwise.elpd.sum())

    @property
    def p(self) -> float:
        return float(self.pointwise.fitted.sum()) - self.elpd


def loo(record: Record, var_name: str | None) -> pd.DataFrame:
    def row(target: int, group: Group) -> tuple[Any, ...] | None:
        likelihood = _likelihood(record.keys[target], group, var_name)
        return likelihood and _row(_loo(record, target, likelihood))

    each, known = over_groups(record, LOG_LIKELIHOOD, row, "LOO")
    check_variables([] if var_name is None else [var_name], known, "var_name", LOG_LIKELIHOOD)
    found, targets = {t: own for t, own in each.items() if own}, sorted(record.builders)
    absent = (math.nan, math.nan, math.nan, 0, math.nan, 0)
    rows = [found.get(target, absent) for target in targets]
    troubles = [
        ([t for t in targets if t not in found], "have no such log likelihood", "They are NaN."),
        ([t for t in found if found[t][-1]], _UNRELIABLE, _INFLUENTIAL),
    ]
    if warning := in_words(record.keys, troubles):
        warnings.warn("\n".join(warning), stacklevel=3)
    return pd.DataFrame(rows, key_index([record.keys[t] for t in targets]), _LOO)


def compare(records: Mapping[Hashable, Record], var_name: str | None) -> pd.DataFrame:
    names, keys = list(records), _common_keys(records)
    places = [{key: t for t, key in enumerate(record.keys)} for record in records.values()]
    known: dict[Hashable, dict[str, None]] = {name: {} for name in names}

    def ranked(target: int) -> dict[int, tuple[Any, ...]] | None:
        key, candidates = keys[target], []
        for (name, record), at in zip(records.items(), places, strict=True):
            if at[key] in record.builders and (group := draws_of(record, at[key], LOG_LIKELIHOOD)):
                known[name] |= dict.fromkeys(group.arrays)
                with _of_candidate(name):
                    if likelihood := _likelihood(key, group, var_name):
                        candidates.append((record, at[key], likelihood))
        if len(candidates) < len(names):
            return None
        _check_observations(key, names, candidates)
        return _ranked([_loo(*own) for own in candidates])

    found = {t: rows for t, rows in for_targets(ranked, range(len(keys)), "LOO").items() if rows}
    for name, own in known.items():
        with _of_candidate(name):
            if not own:
                raise no_such_group(LOG_LIKELIHOOD)
            check_variables([var_name] if var_name else [], [*own], "var_name", LOG_LIKELIHOOD)
    if not found:
        raise ValueError("No target has a log likelihood in every one of the fits.")
    troubles = [
        (
            [target for target in range(len(keys)) if target not in found],
            "failed or have no log likelihood under some candidate",
            "They are left out.",
        ),
        ([t for t in found if any(r[-1] for r in found[t].values())], _UNRELIABLE, _INFLUENTIAL),
    ]
    if warning := in_words(keys, troubles):
        warnings.warn("\n".join(warning), stacklevel=3)
    labels = [[names[i] for i in rows] for rows in found.values()]
    index = two_levels([keys[target] for target in found], labels, "model", names)
    return pd.DataFrame([r for rows in found.values() for r in rows.values()], index, _COMPARISON)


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


def _likelihood(key: Hashable, group: Group, var_name: str | None) -> Likelihood | None:
    if var_name is None and len(group.arrays) > 1:
        raise ValueError(
            f"Target {key!r} has the log likelihoods {list(group.arrays)}. "
            "Choose one with var_name."
        )
    name = var_name or next(iter(group.arrays))
    return Likelihood(name, group.arrays[name]) if name in group.arrays else None


def _loo(record: Record, target: int, likelihood: Likelihood) -> Loo:
    chains, length, *shape = likelihood.values.shape
    draws, efficiency = chains * length, 1.0
    posterior = group_of(record.builders[target], POSTERIOR)
    if posterior and chains > 1:
        arrays = [x for x in posterior.arrays.values() if x.dtype.kind in "biuf"]
        ess = np.concatenate([[], *(mean_ess(x) for x in arrays)])
        efficiency = ess[ess > 0].mean() / draws if (ess > 0).any() else 1.0
    values = likelihood.values.reshape(draws, math.prod(shape))
    pointwise = leave_one_out(values, efficiency, arviz_0=not uses_datatree())
    good = min(1 - 1 / math.log10(draws), 0.7) if draws > 1 else 0.7
    return Loo(pointwise, int((pointwise.pareto_k > good).sum()))


def _row(found: Loo) -> tuple[Any, ...]:
    elpd, _, shapes = found.pointwise
    se = math.sqrt(elpd.size * elpd.var(ddof=uses_datatree())) if elpd.size > 1 else 0.0
    return found.elpd, se, found.p, elpd.size, np.fmax.reduce([math.nan, *shapes]), found.n_high_k


def _common_keys(records: Mapping[Hashable, Record]) -> Sequence[Hashable]:
    (name, first), *others = records.items()
    for other, record in others:
        if odd := set(first.keys) ^ set(record.keys):
            every = [key for key in (*first.keys, *record.keys) if key in odd]
            raise ValueError(
                f"Candidates {name!r} and {other!r} must have the same keys, but only one has "
                f"{some_keys(every, range(len(every)))}. Fit both to the same targets."
            )
    return first.keys


def _check_observations(
    key: Hashable, names: Sequence[Hashable], candidates: Sequence[tuple[Record, int, Likelihood]]
) -> None:
    seen = []
    for record, target, likelihood in candidates:
        group = group_of(record.builders[target], "observed_data")
        seen.append((likelihood.values[0, 0].size, group and group.arrays.get(likelihood.name)))
    size, first = seen[0]
    for name, (own_size, own) in zip(names[1:], seen[1:], strict=True):
        known = first is not None and own is not None
        if own_size != size or (known and not same_observations(first, own)):
            raise ValueError(
                f"For target {key!r}, candidates {names[0]!r} and {name!r} were fitted to "
                f"different observations ({size} and {own_size} of them). LOO compares the same "
                "values, in the same order and on the same scale. Refit one of them."
            )


def same_observations(one: Any, other: Any) -> bool:
    """Up to their dtypes, and to the rounding of single precision."""
    one, other = np.ravel(one), np.ravel(other)
    return one.size == other.size and np.allclose(one, other, 1e-7, 0, equal_nan=True)


def _ranked(candidates: Sequence[Loo]) -> dict[int, tuple[Any, ...]]:
    """Each candidate's row by its position, the best first."""
    order = np.argsort([-own.elpd for own in candidates], kind="stable").tolist()
    pointwise = np.array([candidates[i].pointwise.elpd for i in order])
    rows = {}
    for rank, (i, weight) in enumerate(zip(order, _stacking(pointwise), strict=True)):
        own, gaps = candidates[i], pointwise[0] - pointwise[rank]
        dse = math.sqrt(gaps.size * gaps.var()) if gaps.size else 0.0
        behind = candidates[order[0]].elpd - own.elpd
        rows[i] = rank, own.elpd, own.p, behind, dse, weight, own.n_high_k > 0
    return rows


def _stacking(pointwise: np.ndarray) -> np.ndarray:
    """The mixture of the candidates with the highest LOO density (Yao et al., 2018)."""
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
