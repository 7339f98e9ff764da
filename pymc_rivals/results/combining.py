"""Selections and unions of fits. They share their parts' entries, and read none of them."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping
from typing import Any

import numpy as np

from ..words import suggestion
from .entry import AmendedEntry, BuiltEntry
from .keys import comparable
from .record import Record
from .troubles import Trouble, first_line, in_words


def selection(record: Record, keys: Any) -> Record:
    return _gathered(dict.fromkeys(_checked_keys(record, keys), record))


def union(left: Record, right: Record) -> tuple[Record, str]:
    """Return the targets of both, and a warning on those that ``right`` failed to replace."""
    sources, kept = dict.fromkeys(left.keys, left), []
    for key in right.keys:
        if key not in left.origins:
            sources[key] = right
        elif _worth(right, key) >= _worth(left, key):
            sources[left.origins.own_key(key)] = right
        else:
            kept.append(key)
    cause = first_line(right.failures[kept[0]]) if kept else None
    trouble = Trouble(
        kept,
        "failed in the fit on the right of |, and so keep their draws from the one on the left",
        f"The first raised {cause}",
    )
    return _gathered(sources), in_words([trouble], len(sources))


def _worth(record: Record, key: Hashable) -> int:
    """Rank what a record has of a target: an entry, then salvaged draws, then nothing."""
    return 2 if key in record.entries else int(key in record.salvaged)


def _gathered(sources: Mapping[Hashable, Record]) -> Record:
    """Make a record that has each key's target from that key's source."""
    entries, failures = {}, {}
    for key, source in sources.items():
        if entry := source.entries.get(key) or source.salvaged.get(key):
            # Amending detaches it, so that what the user does to one fit never reaches the other.
            entries[key] = AmendedEntry(entry, {}) if isinstance(entry, BuiltEntry) else entry
        if key in source.failures:
            failures[key] = source.failures[key]
    return Record({key: source.origins[key] for key, source in sources.items()}, entries, failures)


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
