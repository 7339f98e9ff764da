"""A chain's state between calls, as bytes.

Every stretch's states are pickled for a worker and encoded for a checkpoint. As seven small arrays
for each chain, they would cost more there than the draws. ``docs/formats.md`` has the layout.
"""

from __future__ import annotations

import struct
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from .metric import Metric

State = bytes | Mapping[str, Any]
"""A packed `ChainState`. Format 1 has a dict instead, and so has a chain `on_plain_code`."""
_HEAD = struct.Struct("<3Qd")
_STREAM = 4


class ChainState(NamedTuple):
    step_size: float
    rng: np.ndarray
    position: np.ndarray
    jump_scale: np.ndarray
    metric: Metric

    def packed(self) -> bytes:
        variance, directions, stretch = self.metric
        head = _HEAD.pack(variance.size, self.jump_scale.size, stretch.size, self.step_size)
        floats = self.position, self.jump_scale, variance, directions, stretch
        return b"".join([head, self.rng.tobytes(), *[x.tobytes() for x in floats]])


def on_plain_code(state: State) -> State:
    """Mark the state of a chain whose fast density failed its check, for whoever resumes it."""
    return {"plain": state}


def is_on_plain_code(state: Any) -> bool:
    return isinstance(state, Mapping) and "plain" in state


def unpacked(state: State) -> ChainState:
    """Unpack a state of any format. The arrays are views of it, and must not be written to."""
    if not isinstance(state, bytes) and "plain" in state:
        return unpacked(state["plain"])
    if not isinstance(state, bytes):
        none = np.empty((0, state["variance"].size))
        metric = Metric(state["variance"], none, none[:, 0])
        return ChainState(
            state["step_size"], state["rng"], state["position"], state["jump_scale"], metric
        )
    size, jumps, rank, step_size = _HEAD.unpack_from(state)
    words = np.frombuffer(state, "<f8", offset=_HEAD.size)
    rng, x = words[:_STREAM].view("<u8"), words[_STREAM:]
    a, b, c = size + jumps, 2 * size + jumps, x.size - rank
    metric = Metric(x[a:b], x[b:c].reshape(rank, size), x[c:])
    return ChainState(step_size, rng, x[:size], x[size:a], metric)
