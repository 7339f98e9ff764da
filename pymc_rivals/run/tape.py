"""All the draws that one target has made, of which an allocation uses a prefix."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..error.diagnostics import Diagnostics
from ..error.tally import Scheme
from ..schedule.allocation import UNLIMITED
from ..targets.protocol import POSTERIOR, Block, Draws, Layout, Remark, Sampler, pad
from .options import Rival


@dataclass(eq=False)
class Tape:
    rival: Rival
    sampler: Sampler
    layout: Layout
    pilot: int
    thin: int = 1
    stride: int = 1
    """Every ``stride``-th transition is stored: ``thin``, or 1 to keep them all."""
    target_accept: float | None = None
    restarts: tuple[int, ...] = ()
    """The chains that were lost in the warm-up and started again, once for each time."""
    length: int = 0
    """Transitions per chain."""
    states: list[Any] = field(default_factory=list)
    draws: Draws = field(default_factory=dict)
    divergent: np.ndarray = field(default_factory=lambda: np.empty(0, np.int64))
    """The number of each divergent transition, of any chain."""
    seconds: float = 0.0
    warmup_seconds: float = 0.0
    scheme: Scheme | None = None
    remark: Remark | None = None
    diagnosed: dict[int, Diagnostics] = field(default_factory=dict)
    """By length."""

    @property
    def monitored(self) -> tuple[str, ...]:
        return self.rival.request.monitored(self.layout)

    @property
    def tune(self) -> int:
        return self.sampler.default_tune if self.rival.tune is None else self.rival.tune

    @property
    def cap(self) -> int:
        return (self.rival.max_draws or UNLIMITED) if self.sampler.resumable else self.pilot

    @property
    def nbytes(self) -> int:
        return sum(array.nbytes for array in self.draws.values())

    def record(self, blocks: Sequence[Block], stop: int) -> None:
        """Add one block of each chain."""
        draws = {
            slot: self._stack(slot, [b.draws[slot] for b in blocks]) for slot in blocks[0].draws
        }
        divergent = np.concatenate([block.divergent for block in blocks])
        self.remark = next((block.remark for block in blocks if block.remark), self.remark)
        self.append(draws, divergent, [block.state for block in blocks], stop)

    def append(self, draws: Draws, divergent: np.ndarray, states: list[Any], stop: int) -> None:
        if self.draws:
            draws = {slot: self._join(slot, self.draws[slot], new) for slot, new in draws.items()}
        self.draws, self.states, self.length = draws, states, stop
        self.divergent = np.concatenate([self.divergent, divergent])

    def thin_out(self, thin: int, keep_all: bool) -> None:
        """Apply a thinning that was chosen from the unthinned pilot."""
        self.thin, self.stride = thin, 1 if keep_all else thin
        kept = slice(self.stride - 1, None, self.stride)
        self.draws = {slot: np.ascontiguousarray(x[:, kept]) for slot, x in self.draws.items()}

    def stored(self, length: int) -> Draws:
        """Views of what is stored of the first ``length`` transitions."""
        draws = {slot: x[:, : length // self.stride] for slot, x in self.draws.items()}
        for name in self.layout.varying:
            if (slot := (POSTERIOR, name)) in draws:
                used = np.flatnonzero(~np.isnan(draws[slot]).all(axis=(0, 1)))
                draws[slot] = draws[slot][..., : used[-1] + 1 if used.size else 1]
                draws[slot] = pad([draws[slot], np.empty(1)])[0]
        return draws

    def scored(self, length: int) -> dict[str, np.ndarray]:
        step = self.thin // self.stride
        kept = slice(step - 1, length // self.stride, step)
        return {name: x[:, kept] for (group, name), x in self.draws.items() if group == POSTERIOR}

    def _is_varying(self, slot: tuple[str, str]) -> bool:
        return slot[0] == POSTERIOR and slot[1] in self.layout.varying

    def _stack(self, slot: tuple[str, str], chains: Sequence[np.ndarray]) -> np.ndarray:
        chains = pad(chains) if self._is_varying(slot) else chains
        if chains[0].dtype.names is None:
            return np.array(chains)
        return np.array([_bytes(x) for x in chains]).view(chains[0].dtype)

    def _join(self, slot: tuple[str, str], old: np.ndarray, new: np.ndarray) -> np.ndarray:
        parts = pad([old, new]) if self._is_varying(slot) else [old, new]
        if old.dtype.names is None:
            return np.concatenate(parts, axis=1)
        old = old.astype(new.dtype, copy=False)  # format 1 has a narrower n_steps
        return np.concatenate([_bytes(old), _bytes(new)], axis=1).view(new.dtype)


def _bytes(records: np.ndarray) -> np.ndarray:
    """NumPy copies records field by field, which is many times slower than copying their bytes."""
    return np.ascontiguousarray(records).view(np.uint8)
