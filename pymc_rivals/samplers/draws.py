"""Put draws together. Their arrays have the axes (chain, draw, *variable's own)."""

from __future__ import annotations

import time
from abc import abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from .protocol import (
    POSTERIOR,
    Cancelled,
    DrawRequest,
    Draws,
    NewDraws,
    Routine,
    Slot,
    Span,
    Warmup,
)

_NONE = np.empty(0, np.int64)


class ChainDraws(NamedTuple):
    """The draws of one chain over one span, each of shape (kept draw, ...), and its new state."""

    draws: Draws
    state: Any
    divergent: np.ndarray = _NONE
    """The numbers of the transitions that diverged, counted from the chain's first draw."""


class ChainByChain(Routine):
    """The base of the samplers and evaluators that work on one chain at a time."""

    def start(self, warmup: Warmup, stop: np.ndarray) -> Any:
        """Warm a chain up and return its state. Setting ``stop[0]`` may cancel that."""
        return warmup

    @abstractmethod
    def advance(self, state: Any, span: Span, stop: np.ndarray) -> ChainDraws:
        """Return the draws of ``span``, leaving ``state`` as it was."""

    @staticmethod
    def draw(requests: Sequence[DrawRequest], stop: np.ndarray) -> list[NewDraws]:
        return [_in_turn(request, stop) for request in requests]


def _in_turn(request: DrawRequest, stop: np.ndarray) -> NewDraws:
    routine, states, span = request
    begun = warm = time.perf_counter()

    def unless_stopped(states: Sequence[Any]) -> Iterator[Any]:
        for state in states:
            if stop[0]:
                raise Cancelled
            yield state

    if request.is_pilot:
        states = [routine.start(warmup, stop) for warmup in unless_stopped(states)]
        warm = time.perf_counter()
    chains = [routine.advance(state, span, stop) for state in unless_stopped(states)]
    draws = {
        slot: _joined([chain.draws[slot][None] for chain in chains], slot, routine.varying, axis=0)
        for slot in chains[0].draws
    }
    divergent = np.concatenate([chain.divergent for chain in chains])
    states, seconds = [chain.state for chain in chains], time.perf_counter() - warm
    return NewDraws(draws, divergent, states, span.stop, seconds, warmup_seconds=warm - begun)


def side_by_side(parts: Sequence[NewDraws], varying: Sequence[str]) -> NewDraws:
    """Join the draws of different chains over one span."""
    if len(parts) == 1:
        return parts[0]
    positions = [part.positions for part in parts if part.positions is not None]
    return NewDraws(
        concatenate([part.draws for part in parts], varying, axis=0),
        np.concatenate([part.divergent for part in parts]),
        [state for part in parts for state in part.states],
        parts[0].stop,
        sum(part.seconds for part in parts),
        next((part.remark for part in parts if part.remark), None),
        sum(part.warmup_seconds for part in parts),
        np.concatenate(positions) if positions else None,
    )


def one_after_another(parts: Sequence[NewDraws], varying: Sequence[str]) -> NewDraws:
    """Join the draws of the same chains over spans that follow one another."""
    if len(parts) == 1:
        return parts[0]
    return parts[-1]._replace(
        draws=concatenate([part.draws for part in parts], varying),
        divergent=np.concatenate([part.divergent for part in parts]),
        seconds=sum(part.seconds for part in parts),
        remark=next((part.remark for part in reversed(parts) if part.remark), None),
    )


def concatenate(parts: Sequence[Draws], varying: Sequence[str], axis: int = 1) -> Draws:
    """Join draws that follow one another. A single part is returned as it is, not copied.

    The ``varying`` variables are padded to one length.
    """
    if len(parts) == 1:
        return parts[0]
    return {slot: _joined([part[slot] for part in parts], slot, varying, axis) for slot in parts[0]}


def size_in_bytes(draws: Mapping[Any, np.ndarray]) -> int:
    return sum([x.nbytes for x in draws.values()])


def pad(arrays: Sequence[np.ndarray]) -> Sequence[np.ndarray]:
    """Widen draws of varying length with NaN, until their last axes agree."""
    width = max(a.shape[-1] for a in arrays)
    return [
        a
        if a.shape[-1] == width
        else np.concatenate([a, np.full((*a.shape[:-1], width - a.shape[-1]), np.nan)], axis=-1)
        for a in arrays
    ]


def _joined(
    parts: Sequence[np.ndarray], slot: Slot, varying: Sequence[str], axis: int
) -> np.ndarray:
    if slot[1] in varying and slot[0] == POSTERIOR:
        parts = pad(parts)
    if (dtype := parts[-1].dtype).names is None:
        return np.ascontiguousarray(np.concatenate(parts, axis))
    # Statistics that another release of PyMC declared may have narrower fields.
    alike = [_bytes(x if x.dtype == dtype else x.astype(dtype)) for x in parts]
    return np.concatenate(alike, axis).view(dtype)


def _bytes(records: np.ndarray) -> np.ndarray:
    """View records as bytes, which NumPy copies many times faster than field by field."""
    return np.ascontiguousarray(records).view(np.uint8)
