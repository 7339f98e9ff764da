"""Whether a target is the one whose draws a checkpoint holds.

Its content, which is its structure and all its data, must be the same to the bit. An upgraded
library may build the same model in another way, and the user's own code cannot be seen into. So its
behaviour is compared as well. In the first call after an upgrade that alone decides, and the
content is taken anew.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ..targets.protocol import STATS, Fingerprint, Sampler

_ACROSS_VERSIONS = 1e-6
"""How far a log density may move between releases of PyMC."""
_NEGLIGIBLE = 1e-4
"""In nats, for a log density whose terms cancel."""


def marks(sampler: Sampler, content: str, states: Sequence[Any]) -> dict[str, Any]:
    """What goes in a target's first record, along with ``states``."""
    fingerprint, probe = sampler.marks(states)
    return {"fingerprint": tuple(fingerprint), "content": content, "probe": probe}


def matches(
    record: Mapping[str, Any], sampler: Sampler, content: str | None, upgraded: bool
) -> bool:
    """``content`` is None if it cannot be compared. ``upgraded`` is since the record was made."""
    old, new = Fingerprint(*record["fingerprint"]), sampler.fingerprint()
    format_1 = "content" not in record
    rtol = max(old.rtol, _ACROSS_VERSIONS) if upgraded or format_1 else old.rtol
    if old.exact != new.exact or not _close(old.probe, new.probe, rtol, 0):
        return False
    if format_1:  # it has no probe, but NUTS's last draw may be the state, with its log density
        if not sampler.name.startswith("nuts") or record["stop"] % record["settings"]["stride"]:
            return True
        stored = record["draws"][STATS]["lp"][:, -1]
        return _close(stored, sampler.probe(record["states"])[: len(stored), 0], rtol, _NEGLIGIBLE)
    same = content in (None, record["content"])
    return same and _close(record["probe"], sampler.probe(record["states"]), rtol, _NEGLIGIBLE)


def _close(old: np.ndarray, new: np.ndarray, rtol: float, atol: float) -> bool:
    return old.shape == new.shape and np.allclose(old, new, rtol, atol, equal_nan=True)
