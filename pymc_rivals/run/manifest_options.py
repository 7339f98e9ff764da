"""A call's keys and options as JSON, for the manifest of its checkpoint."""

import json
from collections.abc import Sequence
from operator import attrgetter
from typing import Any

import numpy as np

from ..samplers.protocol import digest
from ..storage.checkpoint.same_options import PER_TARGET
from ..storage.codec import encode
from .options import Options, Rival

_FIELDS = {"weights": "weight", "max_treedepth": "request.max_treedepth"}
"""Where a `Rival` keeps each option that is not a field of the same name."""


def describe(options: Options) -> dict[str, Any]:
    """Return the keys, and every option that bears on the draws."""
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
        "initvals": _earlier_fit(rivals) or request.initvals,
        "idata_kwargs": {**request.densities, "include_transformed": request.include_transformed},
        "step": [_name(rival.request.step) for rival in rivals],
    }
    shared = ("loss", "cost", "keep_all", "bins", "joint", "autocorrelation", "block", "chains")
    described |= {name: getattr(options, name) for name in (*shared, "tail", "key_names")}
    for name in PER_TARGET:
        described[name] = list(map(attrgetter(_FIELDS.get(name, name)), rivals))
    return json.loads(json.dumps(described, default=_plain))


def _earlier_fit(rivals: Sequence[Rival]) -> str | None:
    """Identify the starts that came from a fit, if any did."""
    starts = {at: rival.earlier for at, rival in enumerate(rivals) if rival.earlier}
    text = [(at, own.target_accept, [*own.points[0]]) for at, own in starts.items()]
    arrays = (x for own in starts.values() for point in own.points for x in point.values())
    return f"a Fit ({digest(text, arrays)[:16]})" if starts else None


def _name(thing: Any) -> str | None:
    thing = getattr(thing, "func", thing)
    return None if thing is None else getattr(thing, "__name__", type(thing).__name__)


def _plain(value: Any) -> Any:
    if isinstance(value, frozenset):
        return sorted(value)
    array = np.asarray(value)
    return type(value).__name__ if array.dtype.hasobject else array.tolist()
