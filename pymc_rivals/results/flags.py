"""The targets that need attention, and the line of code that samples them again."""

from __future__ import annotations

import math

import numpy as np
import pandas as pd

from ..error.diagnostics import ESS_PER_CHAIN, R_HAT, TOO_DIVERGENT
from ..targets.protocol import IMPORTANCE, MOST_CAUTIOUS_ACCEPT

_MORE_DRAWS = 4
"""A retry gives unconverged targets this many times their draws."""


def is_flagged(summary: pd.DataFrame) -> np.ndarray:
    """Return a mask of the targets that failed, stalled, did not converge or had divergences."""
    return ((summary["status"] != "ok") | (summary["divergences"] > 0)).to_numpy()


def marked_status(summary: pd.DataFrame, mark: str) -> pd.Series:
    """Return each target's status, with ``mark`` in place of "ok" if it had divergences."""
    return summary["status"].mask((summary["status"] == "ok") & (summary["divergences"] > 0), mark)


def status_with_causes(row: pd.Series, chains: int | None) -> str:
    """Return the status in a row of the summary, with the figures that make a target unconverged.

    ``chains`` is None if it is not known, as for a stored union of runs that differed in it.
    """
    if row["status"] != "unconverged" or chains is None:
        return row["status"]
    passes = {
        "ess_bulk": row["ess_bulk"] >= ESS_PER_CHAIN * chains,
        "ess_tail": row["ess_tail"] >= ESS_PER_CHAIN * chains,
        "r_hat": not row["r_hat"] > R_HAT,  # a weighted target has none
        "divergences": row["divergences"] <= TOO_DIVERGENT * chains * row["draws"],
    }
    causes = [name for name, has_passed in passes.items() if not has_passed]
    if not causes and row["sampler"] == IMPORTANCE:  # the one cause that has no column
        causes = ["Pareto k"]
    return f"unconverged ({', '.join(causes)})" if causes else "unconverged"


def retry_line(summary: pd.DataFrame) -> str:
    """Return a sentence with the code that retries the flagged targets, or "" if there are none."""
    flagged, options = summary[is_flagged(summary)], ""
    if flagged.empty:
        return ""
    has_diverged = flagged["divergences"] > 0
    needs_other_remedy = has_diverged | (flagged["sampler"] == IMPORTANCE)
    short = flagged["draws"][(flagged["status"] == "unconverged") & ~needs_other_remedy]
    if len(short):
        options += f", draws={1000 * math.ceil(_MORE_DRAWS * short.mean() / 1000)}"
    if has_diverged.any():
        options += f", target_accept={MOST_CAUTIOUS_ACCEPT}"
    mended = " once the failed ones are mended" if (flagged["status"] == "failed").any() else ""
    return (
        f"To retry the {len(flagged)} flagged{mended}, with any other options of yours: "
        f"fit |= pmr.sample({{k: models[k] for k in fit.flagged}}{options})"
    )
