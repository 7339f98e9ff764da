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
"""A packed `ChainState`. It is in a dict if it has `Extras` or is `on_plain_code`, and in format 1
it is a dict of arrays."""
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


class Extras(NamedTuple):
    """What a state says of the choices of its chain's warm-up."""

    coordinates: bytes | None = None
    """Packed conditional coordinates, in which the chain's position and metric then are."""
    position: np.ndarray | None = None
    """With those, the same position in the model's own coordinates."""
    obstacle: str | None = None
    """The reason why the chain keeps the model's own, although it may be in a funnel."""
    target_accept: float | None = None
    """The value that the warm-up chose, if it was left to it and is not the usual one."""


def with_extras(state: State, extras: Extras) -> State:
    given = {name: value for name, value in extras._asdict().items() if value is not None}
    return {"chain": state, **given} if given else state


def extras_of(state: State) -> Extras:
    if isinstance(state, bytes):
        return Extras()
    if "plain" in state:
        return extras_of(state["plain"])
    return Extras(*map(state.get, Extras._fields)) if "chain" in state else Extras()


def on_plain_code(state: State) -> State:
    """Mark the state of a chain whose fast density failed its check, for whoever resumes it."""
    return {"plain": state}


def is_on_plain_code(state: Any) -> bool:
    return isinstance(state, Mapping) and "plain" in state


def unpacked(state: State) -> ChainState:
    """Unpack a state of any format. The arrays are views of it, and must not be written to."""
    if not isinstance(state, bytes) and (inner := state.get("plain") or state.get("chain")):
        return unpacked(inner)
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
