"""Selections and unions of fits. They share the sources of their entries, and read no draws."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping
from enum import IntEnum
from typing import Any

import numpy as np

from ..samplers.protocol import POSTERIOR
from ..util.keys import comparable
from ..util.words import suggestion
from .closing_warning import MISSED_MODE
from .derived import holds_only_priors
from .entry import AmendedEntry
from .missed_modes import missed_in_retry, still_missed
from .population import POOLED_PRIOR
from .record import Record
from .troubles import Trouble, first_line, in_words

_PRIOR_GROUPS = ("prior", "prior_predictive")


def selection(record: Record, keys: Any) -> Record:
    return _gathered(dict.fromkeys(_checked_keys(record, keys), record), {})


def extended(record: Record, longer: Record) -> Record:
    """Put the targets of ``longer`` in their places, even those that have failed since."""
    if longer.keys == record.keys and not record.missed:
        return longer
    sources = {key: longer if key in longer.origins else record for key in record.keys}
    return _gathered(sources, still_missed(record.missed, longer))


def union(left: Record, right: Record) -> tuple[Record, str]:
    """Return the targets of both, and a warning on those that ``right`` did not mend."""
    sources, priors, kept, retried = dict.fromkeys(left.keys, left), {}, [], []
    for key in right.keys:
        if key not in left.origins:
            sources[key] = right
            continue
        own, old, new = left.origins.own_key(key), _content(left, key), _content(right, key)
        if new == _Content.PRIOR and old != _Content.PRIOR and not _is_failed_prior(left, key):
            priors[own] = right.entries[key].frozen()
        elif new >= old:
            sources[own] = right
            if old == _Content.POSTERIOR:
                retried.append(own)
        else:
            kept.append(key)
    missed = missed_in_retry(left, right, retried)
    record = _gathered(sources, missed)
    with_priors = {
        key: AmendedEntry(entry, dict.fromkeys(_PRIOR_GROUPS, priors[key]))
        for key, entry in (record.entries | record.salvaged).items()
        if key in priors
    }
    cause = first_line(right.failures[kept[0]]) if kept else None
    troubles = [
        Trouble(
            kept,
            "failed in the fit on the right of |, and so keep their draws from the one on the left",
            f"The first raised {cause}",
        ),
        Trouble(
            [key for key in priors if key not in with_priors],
            "failed in the fit on the left of |, and so have no entry to add their prior to",
            "Sample them again first.",
        ),
        Trouble(list(missed), *MISSED_MODE),
        Trouble(
            _no_longer_pooled(left, right, retried),
            "were pooled in the fit on the left of |, and are replaced by separate fits",
            "To keep their population, sample them with pmr.pool(fit, their_models, var_names).",
        ),
    ]
    return record.with_entries(with_priors), in_words(troubles, len(sources))


def _no_longer_pooled(left: Record, right: Record, keys: list[Hashable]) -> list[Hashable]:
    if not keys:
        return []
    before, now = (side.summary_of(keys)[POOLED_PRIOR] for side in (left, right))
    return [key for key, old, new in zip(keys, before, now, strict=True) if old and not new]


class _Content(IntEnum):
    """What a record has of a target. In a union, less never replaces more."""

    NOTHING, PRIOR, SALVAGED, POSTERIOR = range(4)


def _content(record: Record, key: Hashable) -> _Content:
    if (entry := record.entries.get(key)) is None:
        return _Content.SALVAGED if key in record.salvaged else _Content.NOTHING
    is_prior = not entry.has(POSTERIOR) and any(map(entry.has, _PRIOR_GROUPS))
    return _Content.PRIOR if is_prior else _Content.POSTERIOR


def _is_failed_prior(record: Record, key: Hashable) -> bool:
    return key in record.failures and holds_only_priors(record)


def _gathered(sources: Mapping[Hashable, Record], missed: Mapping[Hashable, str]) -> Record:
    """Make a record with each key's target from that key's source. ``missed`` adds to theirs."""
    entries, failures, traces = {}, {}, {}
    for key, source in sources.items():
        if entry := source.entries.get(key) or source.salvaged.get(key):
            entries[key] = entry.frozen()  # what the user does to one fit never reaches the other
        if key in source.failures:
            failures[key] = source.failures[key]
        if key in source.live_traces:
            traces[key] = source.live_traces[key]
    origins = {key: source.origins[key] for key, source in sources.items()}
    known = {key: source.missed[key] for key, source in sources.items() if key in source.missed}
    return Record(origins, entries, failures, traces, {**known, **missed})


def _checked_keys(record: Record, keys: Any) -> list[Hashable]:
    """Return the record's own objects for the keys that the user passed to `Fit.select`."""
    if isinstance(keys, str | bytes) or not isinstance(keys, Iterable):
        raise TypeError(f"keys must be a list of keys. For one target, pass [{keys!r}].")
    asked, found = list(keys), dict[Hashable, Hashable]()
    is_mask = all(isinstance(key, bool | np.bool_) for key in asked)
    if asked and is_mask and not any(isinstance(key, bool | np.bool_) for key in record.keys):
        raise TypeError(
            "keys must be the targets' keys, not a mask of True and False. For a mask over the "
            "summary's rows, pass fit.summary().index[mask]."
        )
    for key in asked:
        if not _is_key(record, key):
            hint = f" For one target, pass [{keys!r}]." if _is_key(record, keys) else ""
            raise KeyError(
                f"keys has {key!r}, but no target has that key. The keys begin "
                f"{list(record.keys[:5])}.{hint or suggestion(key, record.keys)}"
            )
        if comparable(key) in found:
            raise ValueError(f"keys has {key!r} more than once. Name each target once.")
        found[comparable(key)] = record.origins.own_key(key)
    return list(found.values())


def _is_key(record: Record, key: Any) -> bool:
    try:
        return key in record.origins
    except TypeError:  # it cannot be hashed
        return False
