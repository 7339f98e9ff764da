"""A call's keys and options as JSON, so that no other call can take its checkpoint."""

import json
from collections.abc import Mapping
from operator import attrgetter
from typing import Any

import numpy as np

from ..storage.codec import decode, encode
from .options import Options

_PER_TARGET = {
    "weights": "weight",
    **{name: name for name in ("min_draws", "max_draws", "thin", "tune", "target_accept")},
    "metric": "metric",
    "max_treedepth": "request.max_treedepth",
}
_SINCE_FORMAT_2 = {"metric": "auto", "max_treedepth": 10}


def describe(options: Options) -> dict[str, Any]:
    """The keys, and every option that bears on the draws, as JSON."""
    rivals, request = options.rivals, options.rivals[0].request
    try:
        keys = [encode(rival.key) for rival in rivals]
    except TypeError as error:
        raise TypeError(
            f"checkpoint= has to store the keys. {error}: use strings, numbers, dates or tuples."
        ) from None
    described = {
        "keys": keys,
        "criterion": options.criterion.name,
        "random_seed": options.seed,
        "monitor": request.monitor,
        "var_names": request.keep,
        "initvals": request.initvals,
        "idata_kwargs": {**request.densities, "include_transformed": request.include_transformed},
        "step": [_name(rival.request.step) for rival in rivals],
    }
    shared = ("loss", "cost", "keep_all", "bins", "joint", "autocorrelation", "block", "chains")
    described |= {name: getattr(options, name) for name in (*shared, "tail")}
    described |= {name: list(map(attrgetter(field), rivals)) for name, field in _PER_TARGET.items()}
    return json.loads(json.dumps(described, default=_plain))


def differences(stored: Mapping[str, Any], now: Mapping[str, Any]) -> list[str]:
    """Each way in which this call departs from the checkpoint's, in words."""
    if stored["keys"] != now["keys"]:
        old, new = ({json.dumps(key): key for key in side["keys"]} for side in (stored, now))
        gone = [decode(key) for text, key in old.items() if text not in new][:5]
        added = [decode(key) for text, key in new.items() if text not in old][:5]
        change = f"missing {gone}, new {added}" if gone or added else "in another order"
        return [f"the targets' keys ({change})"]
    found = []
    implied = {name: [value] * len(now["keys"]) for name, value in _SINCE_FORMAT_2.items()}
    for name, old in {**implied, **stored}.items():
        new, whose = now[name], ""
        if name == "tail":  # it is ArviZ's and not the caller's, so the stored one is taken up
            continue
        if json.dumps(old, sort_keys=True) == json.dumps(new, sort_keys=True):
            continue
        if name in _PER_TARGET or name == "step":
            at = next(i for i, value in enumerate(old) if value != new[i])
            old, new, whose = old[at], new[at], f" of target {decode(now['keys'][at])!r}"
        found.append(f"{name}{whose} (was {_short(old)}, now {_short(new)})")
    return found


def _short(value: Any) -> str:
    text = "the default" if value is None else repr(value)
    return text if len(text) < 60 else text[:56] + " ..."


def _name(thing: Any) -> str | None:
    thing = getattr(thing, "func", thing)
    return None if thing is None else getattr(thing, "__name__", type(thing).__name__)


def _plain(value: Any) -> Any:
    if isinstance(value, frozenset):
        return sorted(value)
    array = np.asarray(value)
    return type(value).__name__ if array.dtype.hasobject else array.tolist()
