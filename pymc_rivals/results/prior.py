"""The record of a `Fit` that holds draws of priors, and so comes from no run."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence

import numpy as np

from ..schedule.ledger import LOOK
from .entry import Entry
from .record import Record
from .summary import tabulate


def prior_record(
    keys: Sequence[Hashable],
    entries: Mapping[Hashable, Entry],
    failures: Mapping[Hashable, Exception],
    draws: int,
) -> Record:
    """Make a record whose summary has the usual columns, with no errors or diagnostics in them."""
    tables = tabulate(keys, {}, np.empty(0, LOOK), False)
    is_drawn = np.array([key in entries for key in keys])
    for column, value in {"draws": draws, "sampler": "prior", "status": "ok"}.items():
        tables.summary[column] = tables.summary[column].mask(is_drawn, value)
    settings = {"chains": 1, "loss": "max", "criterion": "equal"}
    return Record(keys, entries, failures, lambda: tables, None, settings)
