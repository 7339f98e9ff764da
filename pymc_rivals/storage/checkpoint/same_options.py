"""Compare a call's keys and options with a checkpoint's, so that no other run can resume it."""

import json
from collections.abc import Mapping
from typing import Any

from ..codec import decode

PER_TARGET = (
    *("weights", "min_draws", "max_draws", "thin"),
    *("tune", "target_accept", "metric", "max_treedepth", "reparameterize", "modes"),
)
"""The options that a manifest lists by target, besides the names of the ``step`` functions."""


def differences(stored: Mapping[str, Any], now: Mapping[str, Any]) -> list[str]:
    """Return, in words, each way in which this call departs from the checkpoint's."""
    if stored["keys"] != now["keys"]:
        old, new = ({json.dumps(key): key for key in side["keys"]} for side in (stored, now))
        gone = [decode(key) for text, key in old.items() if text not in new][:5]
        added = [decode(key) for text, key in new.items() if text not in old][:5]
        change = f"missing {gone}, new {added}" if gone or added else "in another order"
        return [f"the targets' keys ({change})"]
    found = []
    for name, old in stored.items():  # an option that is newer than the folder may have any value
        new, whose = now[name], ""
        # The tail is ArviZ's, and the stored one is taken up. Names do not bear on the draws.
        if name in ("tail", "key_names"):
            continue
        if json.dumps(old, sort_keys=True) == json.dumps(new, sort_keys=True):
            continue
        if name in PER_TARGET or name == "step":
            at = next(i for i, value in enumerate(old) if value != new[i])
            old, new, whose = old[at], new[at], f" of target {decode(now['keys'][at])!r}"
        found.append(f"{name}{whose} (was {_short(old)}, now {_short(new)})")
    return found


def _short(value: Any) -> str:
    text = "the default" if value is None else repr(value)
    return text if len(text) < 60 else text[:56] + " ..."
