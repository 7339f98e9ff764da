"""A chain's state between calls, as bytes.

States are pickled for workers and encoded for checkpoints after every span. As seven small arrays
for each chain, they would cost more there than the draws. ``docs/formats.md`` has the layout.
"""

from __future__ import annotations

import struct
from collections.abc import Iterable, Mapping, Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from ..util.jit import view
from .moves.metric import Metric

State = bytes | Mapping[str, Any]
"""One chain's state: the bytes from `packed`, or a dict of those and further fields.

The further fields are its `Extras`, and the mark of `on_plain_code`.
"""
_HEAD = struct.Struct("<3Q")
_STREAM = 4


class ChainState(NamedTuple):
    rng: np.ndarray
    position: np.ndarray
    metric: Metric


class Extras(NamedTuple):
    """The optional parts of a chain's state, which record what its warm-up chose."""

    coordinates: bytes | None = None
    """Packed conditional coordinates, in which the chain's position and metric then are."""
    position: np.ndarray | None = None
    """The position in the model's own coordinates, if the chain has conditional ones."""
    obstacle: str | None = None
    """Why the chain keeps the model's own coordinates, although it may be in a funnel."""
    target_accept: float | None = None
    """The value that the warm-up chose, if it was left to it and is not the usual one."""
    mixture: bytes | None = None
    """The mixture that the chain jumps by, if any. The chain's metric is then one component's."""
    mirrored: bytes | None = None
    """The indices of the elements in which some modes are mirror images of each other."""
    is_search_unfinished: bool | None = None
    """True if the posterior seems to have more modes than scouts could find."""
    whole_steps: bool | None = None
    """True if no leapfrog step is to be divided."""
    centre: bytes | None = None
    split_steps: int | None = None
    """The centre of `split_hmc` and the steps of its transitions, if the chain makes any."""
    tuning_steps: int | None = None
    """The number of warm-up transitions that were made, if the warm-up ended early."""


NO_EXTRAS = Extras()


def with_extras(state: State, extras: Extras) -> State:
    given = {name: x for name, x in zip(Extras._fields, extras, strict=True) if x is not None}
    return {"chain": state, **given} if given else state


def extras_of(state: State) -> Extras:
    if isinstance(state, bytes):
        return NO_EXTRAS
    if "plain" in state:
        return extras_of(state["plain"])
    return Extras(*map(state.get, Extras._fields)) if "chain" in state else NO_EXTRAS


def on_plain_code(state: State) -> State:
    """Mark a state as needing plain Numba code, because our compiled code failed its check."""
    return {"plain": state}


def is_on_plain_code(state: Any) -> bool:
    return isinstance(state, Mapping) and "plain" in state


class Stacked(NamedTuple):
    """The unpacked states of chains of one size. Each array has the chains on its first axis."""

    step_size: np.ndarray
    rng: np.ndarray
    position: np.ndarray
    jump_scale: np.ndarray
    variance: np.ndarray
    directions: np.ndarray
    """(chain, room, size): the metric's directions, with room for more."""
    stretch: np.ndarray
    rank: np.ndarray
    """The number of directions in use."""


@view
def metric_of(chains: Stacked, i: int) -> Metric:
    return Metric(chains.variance[i], chains.directions[i], chains.stretch[i, : chains.rank[i]])


def blank(chains: int, size: int, jumps: int, room: int) -> Stacked:
    return Stacked(
        np.ones(chains),
        np.zeros((chains, _STREAM), np.uint64),
        np.zeros((chains, size)),
        np.ones((chains, jumps)),
        np.ones((chains, size)),
        np.zeros((chains, room, size)),
        np.empty((chains, room)),
        np.zeros(chains, np.int64),
    )


def stacked(states: Sequence[State]) -> Stacked:
    """Unpack the states of many chains into arrays with the chains on their first axis."""
    contents = [*map(_bytes_of, states)]
    size, jumps, _ = _HEAD.unpack_from(contents[0])
    ranks = np.array([_HEAD.unpack_from(content)[2] for content in contents])
    chains = blank(len(contents), size, jumps, ranks.max())
    chains.rank[:] = ranks
    for rank, at in _by_rank(ranks):
        records = np.frombuffer(b"".join([contents[i] for i in at]), _record(size, jumps, rank))
        for name, array in _parts(chains, rank):
            array[at] = records[name]
    return chains


def packed(chains: Stacked) -> list[bytes]:
    size, jumps = chains.position.shape[1], chains.jump_scale.shape[1]
    states: dict[int, bytes] = {}
    for rank, at in _by_rank(chains.rank):
        records = np.empty(len(at), _record(size, jumps, rank))
        records["lengths"] = size, jumps, rank
        for name, array in _parts(chains, rank):
            records[name] = array[at]
        states.update(zip(at, records.view(f"V{records.itemsize}").tolist(), strict=True))
    return [states[i] for i in range(len(states))]


def unpacked(state: State) -> ChainState:
    """Unpack one state. The arrays are views of it, and must not be written to."""
    content = _bytes_of(state)
    record = np.frombuffer(content, _record(*_HEAD.unpack_from(content)))[0]
    metric = Metric(record["variance"], record["directions"], record["stretch"])
    return ChainState(record["rng"], record["position"], metric)


def rank_of(state: State) -> int:
    return _HEAD.unpack_from(_bytes_of(state))[2]


@lru_cache(maxsize=256)
def _record(size: int, jumps: int, rank: int) -> np.dtype:
    """Return the layout of a packed state."""
    return np.dtype(
        [
            ("lengths", "<u8", (3,)),
            ("step_size", "<f8"),
            ("rng", "<u8", (_STREAM,)),
            ("position", "<f8", (size,)),
            ("jump_scale", "<f8", (jumps,)),
            ("variance", "<f8", (size,)),
            ("directions", "<f8", (rank, size)),
            ("stretch", "<f8", (rank,)),
        ]
    )


def _by_rank(ranks: np.ndarray) -> list[tuple[int, list[int]]]:
    return [(rank, np.flatnonzero(ranks == rank).tolist()) for rank in set(ranks.tolist())]


def _parts(chains: Stacked, rank: int) -> Iterable[tuple[str, np.ndarray]]:
    """Return the array for each field of a packed state of that rank."""
    used = chains._replace(directions=chains.directions[:, :rank], stretch=chains.stretch[:, :rank])
    return zip(Stacked._fields[:-1], used, strict=False)


def _bytes_of(state: State) -> bytes:
    """Return the packed bytes of a state, without its `Extras`."""
    return state if isinstance(state, bytes) else _bytes_of(state.get("plain") or state["chain"])
