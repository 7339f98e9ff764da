"""The table of a run's targets, and the one warning that closes a run."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..error.diagnostics import ESS_PER_CHAIN, R_HAT, TOO_DIVERGENT
from ..run.report import Advice, Report, Result
from .labelling import fitting_dims, key_index, key_text

Trouble = tuple[list[int], str, str]
"""Some targets, what they did, and what that means."""
_SATURATED, _NAMED = 0.5, 5
_MANY_SPLITS, _SECONDS_FOR_MANY, _SECONDS_FOR_FEW = 2, 3.0, 10.0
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


def summarise(report: Report) -> pd.DataFrame:
    rows = [
        _row(report.results[target]) if target in report.results else _FAILED
        for target in range(len(report.keys))
    ]
    return pd.DataFrame(rows, index=key_index(report.keys)).assign(structure=_structures(report))


def _structures(report: Report) -> np.ndarray:
    """Compilations are numbered in the order of the targets. -1 stands for none."""
    numbers: dict[object, int] = {}
    column = np.full(len(report.keys), -1)
    for target, result in sorted(report.results.items()):
        if result.compilation is not None:
            column[target] = numbers.setdefault(result.compilation, len(numbers))
    return column


def _row(result: Result) -> dict[str, Any]:
    by_variable = {name: float(errors.mean()) for name, errors in result.quality.errors.items()}
    worst = max(by_variable, key=by_variable.__getitem__)
    bulk, tail, r_hat = result.quality.diagnostics
    return {
        "draws": result.length,
        "thin": result.tape.thin,
        "error": by_variable[worst],
        "worst": worst,
        "ess_bulk": bulk,
        "ess_tail": tail,
        "r_hat": r_hat,
        "divergences": result.divergences,
        "seconds": result.seconds,
        "sampler": result.tape.about.sampler,
        "status": result.status,
    }


def closing_warning(report: Report, table: pd.DataFrame) -> str | None:
    """Everything that the user should know before trusting the run, or None."""
    keys = report.keys
    worst_first = np.argsort(-table["error"].to_numpy(), kind="stable")
    status, divergences = table["status"].to_numpy(), table["divergences"].to_numpy()
    unfinished = [t for t in report.failures if t in report.unfinished]
    failed = [t for t in report.failures if t not in report.unfinished]
    cause = report.failures[failed[0]] if failed else None
    diverged = np.zeros(len(keys), bool)
    diverged[[t for t, result in report.results.items() if result.diverged]] = True
    remarks: dict[tuple[str, str] | None, list[int]] = {}
    for target, result in report.results.items():
        remarks.setdefault(result.remark, []).append(target)
    misfits = {t: misfit for t, result in report.results.items() if (misfit := _misfit(result))}
    troubles: list[Trouble] = [
        (
            failed,
            "failed",
            f"The first raised {first_line(cause)} See fit.failures.",
        ),
        (unfinished, "did not finish the pilot", "Go on with fit.extend()."),
        (
            [t for t in worst_first if status[t] == "stalled"],
            "stalled, with chains that are stuck or in separate modes",
            "More draws will not help: try other priors, constraints, initvals or step methods.",
        ),
        *_unconverged(
            [t for t in worst_first if status[t] == "unconverged" and not diverged[t]],
            report.advice,
        ),
        (
            [t for t in worst_first if diverged[t]],
            f"diverged in more than {TOO_DIVERGENT:.0%} of their transitions, and so are not ok",
            "Look for a funnel, or for an edge at which the density or its gradient is not finite.",
        ),
        (
            [t for t in np.argsort(-divergences, kind="stable") if divergences[t] * ~diverged[t]],
            "had divergent transitions, which can bias the draws",
            "Raise target_accept, or reparameterise.",
        ),
        (
            [t for t, result in report.results.items() if result.quality.alone > _SATURATED],
            "saturated the joint cells: most draws are alone in theirs, so the error reads too low",
            "Use wider bins, monitor fewer variables, or leave joint=False.",
        ),
        misfit_trouble(misfits),
        *((targets, *remark) for remark, targets in remarks.items() if remark),
        *_compiled_apart(report),
    ]
    lines = [report.reason] if report.reason else []
    return "\n".join(lines + in_words(keys, troubles)) or None


def in_words(keys: Sequence[Hashable], troubles: Sequence[Trouble]) -> list[str]:
    return [
        f"{len(targets)} of {len(keys)} targets {what}: {some_keys(keys, targets)}. {remedy}"
        for targets, what, remedy in troubles
        if targets
    ]


def first_line(error: Exception | None) -> str:
    return f"{type(error).__name__}: {str(error).strip().partition(chr(10))[0]}"


def misfit_trouble(misfits: Mapping[int, str]) -> Trouble:
    return (
        list(misfits),
        "have a dim of the wrong length, which was dropped with its labels",
        f"In the first, {next(iter(misfits.values()), None)}. Mend its dims or its coords.",
    )


def _unconverged(targets: Sequence[int], advice: Advice | None) -> list[Trouble]:
    """Tell the targets that a larger budget would help from those that it would not."""
    what = f"unconverged (R-hat above {R_HAT}, or an ESS below {ESS_PER_CHAIN} a chain)"
    others = [t for t in targets if advice is None or t not in advice.targets]
    remedy = "A larger budget alone may not help them: raise their min_draws or max_draws."
    if advice is None:
        return [(others, what, remedy)]
    budget = (
        f"They need a budget of about draws={advice.draws}, so try "
        f"fit.extend({advice.further_draws}). A new run may get by on less if you raise their "
        f"min_draws: the slowest needs about {advice.longest}."
    )
    return [([t for t in targets if t in advice.targets], what, budget), (others, what, remedy)]


def _misfit(result: Result) -> str | None:
    layout = result.layout
    if not layout.dims:
        return None
    shapes = {name: x.shape for data in layout.data.values() for name, x in data.items()}
    shapes |= {name: shape for (_, name), shape in result.tape.shapes.items() if name not in shapes}
    shapes = {name: shape for name, shape in shapes.items() if name not in layout.varying}
    return next(iter(fitting_dims(shapes, layout.dims, layout.coords)[1]), None)


def _compiled_apart(report: Report) -> list[Trouble]:
    """A split or two, as for the models with one row, is not worth a word unless it is slow."""
    splits = report.splits
    each = sorted(set(splits.values()))
    seconds = sum(split.seconds for split in each)
    if seconds < (_SECONDS_FOR_MANY if len(each) >= _MANY_SPLITS else _SECONDS_FOR_FEW):
        return []
    first = max(each, key=lambda split: sum(other.why == split.why for other in each))
    pair = " and ".join(some_keys(report.keys, [target]) for target in (first.alike, first.target))
    what = f"look like others, but took {len(each)} more compilation{'s' * (len(each) > 1)}"
    return [(sorted(splits), f"{what} and {seconds:.0f} s", f"Targets {pair} {first.why}.")]


def some_keys(all_keys: Sequence[Hashable], targets: Sequence[int]) -> str:
    keys = [all_keys[target] for target in targets]
    shown = ", ".join(repr(str(k)) if isinstance(k, str) else key_text(k) for k in keys[:_NAMED])
    return shown + (f" and {len(keys) - _NAMED} more" if len(keys) > _NAMED else "")
