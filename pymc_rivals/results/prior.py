"""A `Fit` that holds only draws of priors, and so comes from no run of a sampler."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NoReturn

import numpy as np

from ..schedule.ledger import LOOK
from .entry import Entry
from .origin import Origin
from .record import Record
from .summary import tabulate
from .troubles import first_line, some_keys

_SAMPLER = "prior"
"""What the summary's column ``sampler`` says of such a target."""


def prior_record(
    keys: Sequence[Hashable],
    entries: Mapping[Hashable, Entry],
    failures: Mapping[Hashable, Exception],
    draws: int,
) -> Record:
    """Make a record whose summary has the usual columns, with no errors or diagnostics in them."""
    tables = tabulate(keys, {}, np.empty(0, LOOK), "max")
    is_drawn = np.array([key in entries for key in keys])
    for column, value in {"draws": draws, "sampler": _SAMPLER, "status": "ok", "modes": 1}.items():
        tables.summary[column] = tables.summary[column].mask(is_drawn, value)
    settings = {"loss": None, "chains": 1, "criterion": None}
    origin = Origin(tuple(keys), lambda: tables, None, settings, extend=_refuse_to_extend)
    return Record(origin, entries, failures)


def holds_only_priors(record: Record) -> bool:
    return set(record.summary["sampler"][record.summary["status"] != "failed"]) == {_SAMPLER}


def prior_lines(record: Record) -> list[str]:
    """Describe a record that holds only priors. For any other, return no lines."""
    if not holds_only_priors(record):
        return []
    drawn = record.summary[record.summary["status"] != "failed"]
    size, failed = len(record.keys), [key for key in record.keys if key in record.failures]
    lines = [
        f"Fit of {size} target{'s' * (size != 1)}, with draws of the prior and no posterior",
        "Draws: " + " or ".join(f"{n:,}" for n in drawn["draws"].unique()),
    ]
    if failed:
        cause = first_line(record.failures[failed[0]])
        lines.append(f"{len(failed)} failed: {some_keys(failed)}. The first raised {cause}")
    return lines


def _refuse_to_extend(*arguments: Any, **options: Any) -> NoReturn:
    raise RuntimeError(
        "Draws of a prior cannot be extended. Call pmr.sample_prior_predictive with more draws."
    )
