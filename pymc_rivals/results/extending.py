"""`Fit.extend`: have each run that a fit's targets came from draw more for them."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeVar

from .combining import extended
from .record import Record
from .troubles import some_keys

T = TypeVar("T")


def extend(
    record: Record, as_fit: Callable[[Record], T], draws: Any, tolerance: Any, seconds: Any
) -> T:
    """Extend the runs in turn. Each gets a share of the seconds, in proportion to its targets."""
    _check_runs(record)
    for origin, keys in record.runs.items():
        if origin.extend is None:  # by the check above, none of these has any draws
            continue
        try:
            share = len(keys) / len(record.keys)
            longer = origin.extend(keys, draws, tolerance, seconds, share)._record
        except Exception as error:
            finished = getattr(error, "partial_fit", None)
            if finished is not None:
                error.partial_fit = as_fit(extended(record, finished._record))  # type: ignore[attr-defined]
            raise
        record = extended(record, longer)
        if longer.stopped_by == "interrupt":
            break
    return as_fit(record)


def _check_runs(record: Record) -> None:
    loaded = [key for key in record.entries if record.origins[key].extend is None]
    if record.runs and not any(origin.extend for origin in record.runs):
        raise RuntimeError(
            "A loaded Fit has no models to draw from. For a run that goes on in another "
            "process, pass checkpoint= to pmr.sample, and call it again with more draws."
        )
    if loaded:
        raise RuntimeError(
            f"Targets {some_keys(loaded)} came from a loaded Fit, which has no models to draw "
            "from. Extend the others with `fit |= fit.select(keys).extend(draws)`, or sample "
            "these again with `fit |= pmr.sample(models, draws, initvals=fit)`."
        )
    for origin, keys in record.runs.items():
        if not origin.has_all_pilots and len(keys) < len(origin.keys):
            raise RuntimeError(
                f"Targets {some_keys(keys)} came from a run that ended before all of its pilots "
                "had, so it can go on only as a whole. Extend the Fit that it returned, and "
                "select from the result."
            )
