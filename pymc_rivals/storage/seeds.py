"""The number that sets a target's random streams apart from the other targets'."""

from __future__ import annotations

import json
from collections.abc import Hashable, Sequence
from numbers import Integral
from typing import Any

from ..samplers.protocol import digest
from .codec import encode


def stream_numbers(keys: Sequence[Hashable]) -> list[int]:
    """Return a different number for each key, which does not depend on the other keys.

    Positions would not do. Two calls with one seed would then give their first targets the same
    random numbers, and a total over the union of those fits would have the wrong spread. Only a
    key that cannot be stored goes by its position.
    """
    numbers: dict[int, None] = {}
    for position, key in enumerate(keys):
        number = _of_key(key)
        numbers[_hashed(position) if number is None or number in numbers else number] = None
    return list(numbers)


def _of_key(key: Hashable) -> int | None:
    if isinstance(key, Integral) and int(key) >= 0:
        return int(key)
    try:
        return _hashed(json.dumps(encode(key)))
    except TypeError:
        return None


def _hashed(thing: Any) -> int:
    return int(digest(thing)[:24], 16)
