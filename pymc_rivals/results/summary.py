"""The tables of a run: a row of summary for each target, and the history of their errors."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..allocation.ledger import LOOK
from ..allocation.loss import Loss, weighted
from ..convergence.causes import Cause
from ..convergence.prefix import Prefix
from ..samplers.protocol import IMPORTANCE, MODE_SHARES
from .labelling import key_index
from .population import POOLED_PRIOR

HIDDEN = {
    "cause": "",
    "tuning_steps": 0,
    "max_treedepth": 0,
    "content": "",
    "missed": "",
    POOLED_PRIOR: "",
}
"""The columns that `Fit.summary` leaves out, with their values for "none" or "unknown".

The first three give the advice for a flagged target. ``content`` is a digest of a model, its data
and its ``initvals``, and ``missed`` is what `missed_modes` has found that a retry lacks. The
last has the JSON of the `PooledPrior` of a target that `pool` fitted.
"""
_COUNTED_SHARE = 0.01
_FAILED = {
    "draws": 0,
    "thin": 1,
    "error": np.nan,
    "worst": "",
    "ess_bulk": np.nan,
    "ess_tail": np.nan,
    "r_hat": np.nan,
    "divergences": 0,
    "seconds": 0.0,
    "sampler": "",
    "status": "failed",
    "structure": -1,
    "target_accept": np.nan,
    "modes": 0,
    **HIDDEN,
}
"""The row of a target that failed. It also fills any column that an old saved fit lacks."""


class Tables(NamedTuple):
    summary: pd.DataFrame
    history: dict[str, np.ndarray]
    """The columns of `Fit.history`, with each target's position in place of its key."""
    loss: float
    losses: np.ndarray
    """Each target's weighted error by the criterion, from which a selection gets its loss."""

    def of_rows(self, positions: Sequence[int], loss: str | float | None) -> Tables:
        """Return the tables of some targets, in that order. ``loss`` is the run's option."""
        new_position = np.full(len(self.summary), -1)
        new_position[list(positions)] = np.arange(len(positions))
        history = self.history | {"target": new_position[self.history["target"]]}
        history = {name: column[history["target"] >= 0] for name, column in history.items()}
        summary, losses = self.summary.iloc[list(positions)], self.losses[list(positions)]
        return Tables(summary, history, _loss(summary, losses, loss), losses)


def tabulate(
    keys: Sequence[Hashable],
    drawn: Mapping[Hashable, Prefix],
    looks: np.ndarray,
    loss: str | float,
    contents: Sequence[str] | None = None,
) -> Tables:
    """Make the tables from the allocation's ``looks``. A key that ``drawn`` lacks has failed.

    ``contents`` has a digest for each key, if they are known.
    """
    prefixes = {position: drawn[key] for position, key in enumerate(keys) if key in drawn}
    rows = [_row(drawn[key]) if key in drawn else _FAILED for key in keys]
    given = {"structure": _structures(prefixes, len(keys)), "content": contents or [""] * len(keys)}
    columns = {n: given[n] if n in given else [row[n] for row in rows] for n in _FAILED}
    summary = pd.DataFrame(columns, key_index(keys))
    errors = np.array([prefix.assessment.criterion_error for prefix in prefixes.values()])
    weights = np.array([prefix.trace.description.weight for prefix in prefixes.values()])
    losses = np.full(len(keys), np.nan)
    losses[list(prefixes)] = weighted(weights, errors)
    history = _history(looks, prefixes, len(keys))
    return Tables(summary, history, _loss(summary, losses, loss), losses)


def stored_tables(
    summary: pd.DataFrame,
    history: dict[str, np.ndarray],
    total: float,
    losses: np.ndarray | None,
    loss: str | float | None,
) -> Tables:
    """Make the tables of a stored fit, with whatever an older release did not store.

    Such a release kept neither ``losses`` nor weights. Each target's last error stands in if those
    errors give the stored ``total``, as they do with the default weights.
    """
    if not _FAILED.keys() <= set(summary):
        modes = (summary["status"] != "failed").astype(np.int64)
        known = _FAILED | {"modes": modes, "cause": _guessed_causes(summary)}
        summary = summary.assign(**{name: x for name, x in known.items() if name not in summary})
    if losses is None:
        losses = np.full(len(summary), np.nan)
        losses[history["target"]] = history["error"]
        if not np.isclose(_loss(summary, losses, loss), total, rtol=1e-6, atol=0):
            losses[:] = np.nan
    return Tables(summary, history, total, losses)


def _guessed_causes(summary: pd.DataFrame) -> list[str]:
    """Return what the columns of formats 1 to 3 tell of each target's `Cause`."""
    is_unconverged = summary["status"] == "unconverged"
    signs = {
        Cause.STUCK: summary["status"] == "stalled",
        Cause.DIVERGENCES: summary["divergences"] > 0,
        Cause.HEAVY_WEIGHTS: is_unconverged & (summary["sampler"] == IMPORTANCE),
        Cause.FEW_DRAWS: is_unconverged,
    }
    return np.select([*signs.values()], [cause.value for cause in signs], "").tolist()


def with_missed_modes(tables: Tables, missed: Mapping[int, str]) -> Tables:
    """Flag the targets at some positions, whose draws lack what an earlier run saw."""
    summary, rows = tables.summary.copy(), list(missed)
    statuses = summary["status"].iloc[rows].replace("ok", "unconverged").tolist()
    new = {"status": statuses, "cause": Cause.MISSED_MODE.value, "missed": [*missed.values()]}
    for name, values in new.items():
        summary.iloc[rows, summary.columns.get_loc(name)] = values
    return tables._replace(summary=summary)


def count_modes(shares: Sequence[float]) -> int:
    """Return the number of modes with at least 1% of the mass, which is 1 if none is known."""
    return max(sum(share >= _COUNTED_SHARE for share in shares), 1)


def merged_tables(
    keys: Sequence[Hashable],
    parts: Sequence[tuple[Sequence[int], Tables]],
    loss: str | float | None,
) -> Tables:
    """Join the tables of several runs. Each part comes with its targets' positions in ``keys``."""
    if not parts:
        none = tabulate([None], {}, np.empty(0, LOOK), "max").of_rows([], None)
        return none._replace(summary=none.summary.set_axis(key_index([])))
    order = np.argsort(np.concatenate([positions for positions, _ in parts]))
    summaries, first = [], 0
    for _, own in parts:  # each run's compilations are numbered on from those of the one before
        numbers = own.summary["structure"].to_numpy()
        numbers = np.where(numbers < 0, numbers, first + numbers)
        summaries.append(own.summary.reset_index(drop=True).assign(structure=numbers))
        first = max(first, numbers.max() + 1)
    summary = pd.concat(summaries).iloc[order].set_axis(key_index(keys))
    looks = [own.history | {"target": np.take(at, own.history["target"])} for at, own in parts]
    history = {name: np.concatenate([own[name] for own in looks]) for name in looks[0]}
    pilots_first = np.argsort(pd.Index(history["target"]).duplicated(), stable=True)
    history = {name: column[pilots_first] for name, column in history.items()}
    losses = np.concatenate([own.losses for _, own in parts])[order]
    return Tables(summary, history, _loss(summary, losses, loss), losses)


def _loss(summary: pd.DataFrame, losses: np.ndarray, loss: str | float | None) -> float:
    standing = np.asarray(summary["status"]) != "failed"
    return np.nan if loss is None else Loss.of(loss).overall(losses[standing])


def _row(prefix: Prefix) -> dict[str, Any]:
    trace, (worst, error) = prefix.trace, prefix.assessment.worst()
    (bulk, tail, r_hat), attrs = prefix.assessment.diagnostics, trace.attributes
    return {
        "draws": prefix.length,
        "thin": trace.tuning.thin,
        "error": error,
        "worst": worst,
        "ess_bulk": bulk,
        "ess_tail": tail,
        "r_hat": r_hat,
        "divergences": prefix.divergences,
        "seconds": trace.seconds_for(prefix.length),
        "sampler": trace.description.sampler,
        "status": prefix.status,
        "target_accept": attrs.get("target_accept", np.nan),
        "modes": count_modes(attrs.get(MODE_SHARES, ())),
        **HIDDEN,
        "cause": prefix.cause.value,
        "tuning_steps": attrs["tuning_steps"],
        "max_treedepth": attrs.get("max_treedepth", 0),
        POOLED_PRIOR: trace.layout.attrs.get(POOLED_PRIOR, ""),
    }


def _structures(prefixes: Mapping[int, Prefix], size: int) -> np.ndarray:
    """Number the compilations in the order of their targets. -1 stands for none."""
    numbers: dict[object, int] = {}
    column = np.full(size, -1)
    for position, (trace, _) in prefixes.items():
        # A remark that came up while it drew means that it had to compile by itself.
        code = trace.description.program if trace.remark == trace.description.remark else trace
        if code is not None:
            column[position] = numbers.setdefault(code, len(numbers))
    return column


def _history(looks: np.ndarray, prefixes: Mapping[int, Prefix], size: int) -> dict[str, np.ndarray]:
    """Return the looks, and a last one for each target whose draws end within a block."""
    seen = np.zeros(size, np.int64)
    np.maximum.at(seen, looks["target"], looks["draws"])
    late = {position: own for position, own in prefixes.items() if own.length > seen[position]}
    return {
        "target": np.r_[looks["target"], list(late)].astype(np.int64),
        "draws": np.r_[looks["draws"], [own.length for own in late.values()]].astype(np.int64),
        "error": np.r_[looks["error"], [own.assessment.criterion_error for own in late.values()]],
    }
