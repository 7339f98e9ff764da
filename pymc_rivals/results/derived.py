"""A `Fit` that comes from no run of a sampler, as it holds only draws of priors, or totals."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NoReturn

import numpy as np

from ..allocation.ledger import LOOK
from .entry import Entry
from .flags import is_flagged
from .origin import Origin
from .record import Record
from .summary import tabulate
from .troubles import first_line, some_keys

_PRIOR, _TOTAL = "prior", "total"
"""What the summary's column ``sampler`` says of such a target."""
_STATES = ["ok", "unconverged", "stalled"]
"""The states that a total can take over from its targets, the gravest last."""


def prior_record(
    keys: Sequence[Hashable],
    entries: Mapping[Hashable, Entry],
    failures: Mapping[Hashable, Exception],
    draws: int,
    key_names: Sequence[str] | None,
) -> Record:
    columns = {"draws": draws, "sampler": _PRIOR, "status": "ok"}
    return _record(keys, entries, failures, columns, 1, key_names)


def total_record(
    source: Record,
    members: Mapping[Hashable, Sequence[Hashable]],
    entries: Mapping[Hashable, Entry],
    key_names: Sequence[str] | None,
    shape: tuple[int, int],
) -> Record:
    """Make a record of totals, each with the gravest status and the divergences of its members."""
    places, summary = {key: i for i, key in enumerate(source.keys)}, source.summary
    rows = [summary.iloc[[places[key] for key in own]] for own in members.values()]
    columns = {
        "draws": shape[1],
        "sampler": _TOTAL,
        "status": np.array([max(own["status"], key=_STATES.index) for own in rows], object),
        "divergences": np.array([own["divergences"].sum() for own in rows]),
    }
    return _record(list(members), entries, {}, columns, shape[0], key_names)


def _record(
    keys: Sequence[Hashable],
    entries: Mapping[Hashable, Entry],
    failures: Mapping[Hashable, Exception],
    columns: Mapping[str, Any],
    chains: int,
    key_names: Sequence[str] | None,
) -> Record:
    """Make a record whose summary has the usual columns, with no errors or diagnostics in them."""
    tables = tabulate(keys, {}, np.empty(0, LOOK), "max")
    is_drawn = np.array([key in entries for key in keys])
    for column, value in {**columns, "modes": 1}.items():
        tables.summary[column] = tables.summary[column].mask(is_drawn, value)
    settings = {"loss": None, "chains": chains, "criterion": None, "key_names": key_names}
    origin = Origin(tuple(keys), lambda: tables, None, settings, extend=_refuse_to_extend)
    return Record(origin, entries, failures)


def holds_only_priors(record: Record) -> bool:
    return _samplers(record) == {_PRIOR}


def _samplers(record: Record) -> set[str]:
    return set(record.summary["sampler"][record.summary["status"] != "failed"])


def derived_lines(record: Record) -> list[str]:
    """Describe a record that holds only priors or only totals. For any other, return no lines."""
    size, summary = len(record.keys), record.summary
    if _samplers(record) == {_TOTAL}:
        lines = [f"Fit of {size} total{'s' * (size != 1)}: {some_keys(record.keys)}"]
    elif holds_only_priors(record):
        lines = [
            f"Fit of {size} target{'s' * (size != 1)}, with draws of the prior and no posterior"
        ]
    else:
        return []
    drawn = summary[summary["status"] != "failed"]
    lines.append("Draws: " + " or ".join(f"{n:,}" for n in drawn["draws"].unique()))
    if failed := [key for key in record.keys if key in record.failures]:
        cause = first_line(record.failures[failed[0]])
        lines.append(f"{len(failed)} failed: {some_keys(failed)}. The first raised {cause}")
    if count := int(is_flagged(drawn).sum()):
        lines.append(f"Targets that need attention are in {count} of them. See their fit.flagged.")
    return lines


def _refuse_to_extend(*arguments: Any, **options: Any) -> NoReturn:
    raise RuntimeError(
        "Draws of a prior cannot be extended, and nor can totals. Call pmr.sample_prior_predictive "
        "with more draws, or extend the fit that was summed."
    )
