"""The targets that need attention, and the line of code that samples them again."""

from __future__ import annotations

import math

import numpy as np
import pandas as pd

from ..convergence.causes import Cause
from ..samplers.protocol import MOST_CAUTIOUS_ACCEPT
from ..stats.diagnostics import ESS_PER_CHAIN, R_HAT, TOO_DIVERGENT
from .population import POOLED_PRIOR, PooledPrior

_MORE = 4
"""A retry has this many times the draws, or the warm-up, of the targets that lacked them."""
MORE_CHAINS = 16
"""The chains of a retry, if an earlier retry missed a mode."""
_SHOWN_BY_FIGURES = (Cause.NONE, Cause.FEW_DRAWS, Cause.DIVERGENCES, Cause.STUCK)


def is_flagged(summary: pd.DataFrame) -> np.ndarray:
    """Return a mask of the targets that failed, stalled, did not converge or had divergences."""
    return (np.asarray(summary["status"]) != "ok") | (summary["divergences"].to_numpy() > 0)


def marked_status(summary: pd.DataFrame, mark: str) -> pd.Series:
    """Return each target's status, with ``mark`` in place of "ok" if it had divergences."""
    return summary["status"].mask((summary["status"] == "ok") & (summary["divergences"] > 0), mark)


def status_with_causes(row: pd.Series, chains: int | None) -> str:
    """Return the status in a row of the summary, with its cause and the figures that fail.

    ``chains`` is None if it is not known, as for a stored union of runs that differed in it.
    """
    causes = [] if row["cause"] in _SHOWN_BY_FIGURES else [row["cause"]]
    if row["status"] == "unconverged" and chains is not None:
        causes += _failed_figures(row, chains)
    return f"{row['status']} ({', '.join(causes)})" if causes else row["status"]


def _failed_figures(row: pd.Series, chains: int) -> list[str]:
    passes = {
        "ess_bulk": row["ess_bulk"] >= ESS_PER_CHAIN * chains,
        "ess_tail": row["ess_tail"] >= ESS_PER_CHAIN * chains,
        "r_hat": not row["r_hat"] > R_HAT,  # a weighted target has none
        "divergences": row["divergences"] <= TOO_DIVERGENT * chains * row["draws"],
    }
    return [name for name, has_passed in passes.items() if not has_passed]


def longer_warmup(steps: int) -> int:
    """Return the ``tune`` to advise for a warm-up of that many ``steps`` that had not settled."""
    return _thousands(_MORE * max(steps, 1))


def deeper_trees(depth: int) -> int:
    """Return the ``max_treedepth`` to advise where that one, or 0 for unknown, was too low."""
    return max(depth + 2, 10) if depth else 12


def retry_line(summary: pd.DataFrame) -> str:
    """Return a sentence with the code that retries the flagged targets, or "" if there are none."""
    if not (mask := is_flagged(summary)).any():
        return ""
    flagged = summary[mask]
    options = "".join(f", {name}={value}" for name, value in _remedies(flagged).items())
    mended = " once the failed ones are mended" if (flagged["status"] == "failed").any() else ""
    call = "sample({k: models[k] for k in fit.flagged}"
    if text := next(filter(None, [*flagged[POOLED_PRIOR], *summary[POOLED_PRIOR]]), None):
        var_names, levels, _ = PooledPrior.from_json(text).population
        by = f", by={list(levels)}" if levels else ""
        call = f"pool(fit, {{k: models[k] for k in fit.flagged}}, {list(var_names)}{by}"
    return (
        f"To retry the {len(flagged)} flagged{mended}, with any other options of yours: "
        f"fit |= pmr.{call}{options})"
    )


def _remedies(flagged: pd.DataFrame) -> dict[str, object]:
    """Return the options of `sample` that answer the causes in some rows of the summary."""

    def having(*causes: Cause) -> pd.DataFrame:
        return flagged[flagged["cause"].isin([cause.value for cause in causes])]

    options: dict[str, object] = {}
    if len(short := having(Cause.FEW_DRAWS, Cause.MODE_VISITS)):
        options["draws"] = _thousands(_MORE * short["draws"].mean())
    if len(unsettled := having(Cause.UNSETTLED)):
        options["tune"] = longer_warmup(unsettled["tuning_steps"].max())
    if (flagged["divergences"] > 0).any():
        options["target_accept"] = MOST_CAUTIOUS_ACCEPT
    if len(cut_short := having(Cause.TREE_DEPTH)):
        options["max_treedepth"] = deeper_trees(cut_short["max_treedepth"].max())
    if len(having(Cause.MISSED_MODE)):
        options["chains"] = MORE_CHAINS
    if (having(Cause.SEPARATE_MODES)["structure"] >= 0).any():  # only a model can start from a fit
        options["initvals"] = "fit"
    return options


def _thousands(count: float) -> int:
    return 1000 * math.ceil(count / 1000)
