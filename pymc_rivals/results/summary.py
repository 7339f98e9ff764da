"""The tables of a run: a row of summary for each target, and the history of their errors."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..backends.prefix import Prefix
from ..schedule.allocation import overall, weighted
from .labelling import key_index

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
}


class Tables(NamedTuple):
    summary: pd.DataFrame
    history: dict[str, np.ndarray]
    """The columns of `Fit.history`, with each target's position in place of its key."""
    loss: float


def tabulate(
    keys: Sequence[Hashable], drawn: Mapping[Hashable, Prefix], looks: np.ndarray, average: bool
) -> Tables:
    """Make the tables from the allocation's ``looks``. A key that ``drawn`` lacks has failed."""
    prefixes = {position: drawn[key] for position, key in enumerate(keys) if key in drawn}
    rows = [_row(drawn[key]) if key in drawn else _FAILED for key in keys]
    summary = pd.DataFrame(rows, index=key_index(keys))
    summary["structure"] = _structures(prefixes, len(keys))
    errors = np.array([prefix.assessment.criterion_error for prefix in prefixes.values()])
    weights = np.array([prefix.trace.description.weight for prefix in prefixes.values()])
    loss = overall(weighted(weights, errors), average)
    return Tables(summary, _history(looks, prefixes, len(keys)), loss)


def _row(prefix: Prefix) -> dict[str, Any]:
    trace, (worst, error) = prefix.trace, prefix.assessment.worst()
    bulk, tail, r_hat = prefix.assessment.diagnostics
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
