"""Put blocks of draws together. Their arrays have the axes (chain, draw, *variable's own)."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..targets.protocol import POSTERIOR, Block, Draws, Layout, Remark, Slot, pad


class NewDraws(NamedTuple):
    """The draws that take all of a target's chains on to transition ``stop``."""

    draws: Draws
    divergent: np.ndarray
    """The number of each divergent transition, of any chain."""
    states: list[Any]
    stop: int
    seconds: float
    remark: Remark | None

    @classmethod
    def of_chains(
        cls, blocks: Sequence[Block], stop: int, seconds: float, layout: Layout
    ) -> NewDraws:
        """Stack one block of each chain."""
        draws = {
            slot: _stack(_padded([block.draws[slot] for block in blocks], slot, layout))
            for slot in blocks[0].draws
        }
        divergent = np.concatenate([block.divergent for block in blocks])
        remark = next((block.remark for block in blocks if block.remark), None)
        return cls(draws, divergent, [block.state for block in blocks], stop, seconds, remark)


def concatenate(parts: Sequence[Draws], layout: Layout) -> Draws:
    """Join draws that follow one another. A single part is returned as it is, not copied."""
    if len(parts) == 1:
        return parts[0]
    return {slot: _join(_padded([part[slot] for part in parts], slot, layout)) for slot in parts[0]}


def size_in_bytes(draws: Mapping[Any, np.ndarray]) -> int:
    return sum(x.nbytes for x in draws.values())


def _padded(arrays: Sequence[np.ndarray], slot: Slot, layout: Layout) -> Sequence[np.ndarray]:
    return pad(arrays) if slot[0] == POSTERIOR and slot[1] in layout.varying else arrays


def _stack(chains: Sequence[np.ndarray]) -> np.ndarray:
    if chains[0].dtype.names is None:
        return np.array(chains)
    return np.array([_bytes(x) for x in chains]).view(chains[0].dtype)


def _join(parts: Sequence[np.ndarray]) -> np.ndarray:
    if (dtype := parts[-1].dtype).names is None:
        return np.concatenate(parts, axis=1)
    # Statistics that an earlier release stored may have narrower fields.
    alike = [_bytes(x if x.dtype == dtype else x.astype(dtype)) for x in parts]
    return np.concatenate(alike, axis=1).view(dtype)


def _bytes(records: np.ndarray) -> np.ndarray:
    """View records as bytes, which NumPy copies many times faster than field by field."""
    return np.ascontiguousarray(records).view(np.uint8)
