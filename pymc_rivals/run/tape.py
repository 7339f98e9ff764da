"""All the draws that one target has made, of which an allocation uses a prefix."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from ..error.tally import Scheme
from ..storage.blobs import InMemory, Part
from ..targets.protocol import POSTERIOR, Block, Draws, Layout, Remark, Slot, pad


class About(NamedTuple):
    """What is settled of a target before it draws."""

    sampler: str
    monitored: tuple[str, ...]
    shown: tuple[str, ...]
    moving: tuple[tuple[str, ...], ...] = ()
    tune: int = 0
    cap: int = 0
    weight: float = 1.0
    has_target_accept: bool = False
    program: str | None = None
    """The token of the compiled code that it shares."""
    remark: Remark | None = None


class Drawn(NamedTuple):
    """What all of a target's chains gave, up to transition ``stop``."""

    draws: Draws
    divergent: np.ndarray
    states: list[Any]
    stop: int
    seconds: float
    remark: Remark | None


class Piece(NamedTuple):
    """The draws of transitions ``start`` to ``stop``, in memory or on disk."""

    start: int
    stop: int
    posterior: Part
    others: Part
    """Apart, since scoring never reads them."""

    @classmethod
    def of(cls, start: int, stop: int, draws: Draws) -> Piece:
        posterior = {slot: x for slot, x in draws.items() if slot[0] == POSTERIOR}
        others = {slot: x for slot, x in draws.items() if slot[0] != POSTERIOR}
        return cls(start, stop, InMemory(posterior), InMemory(others))


@dataclass(eq=False)
class Tape:
    """Plain data. Its fields are replaced and never changed, so a `copy` stays as it is."""

    about: About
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
    pieces: tuple[Piece, ...] = ()
    """In order. One that comes from a checkpoint may overlap the one before it."""
    shapes: Mapping[Slot, tuple[int, ...]] = field(default_factory=dict)
    """Those of one draw."""
    nbytes: int = 0
    divergent: np.ndarray = field(default_factory=lambda: np.empty(0, np.int64))
    """The number of each divergent transition, of any chain."""
    seconds: float = 0.0
    warmup_seconds: float = 0.0
    remark: Remark | None = None
    attrs: Mapping[str, Any] = field(default_factory=dict)
    """What the warm-up chose."""
    scheme: Scheme | None = None
    upcoming: np.ndarray | None = None
    """The looks of the stretch that is to be scored next, if one is."""
    is_portable: bool = False

    @property
    def version(self) -> Hashable:
        return self.length, self.upcoming is not None and self.next_look

    @property
    def next_look(self) -> int:
        """The length at which it can next be scored."""
        return self.length if self.upcoming is None else int(self.upcoming[-1])

    def seconds_for(self, length: int) -> float:
        return self.warmup_seconds + self.seconds * length / self.length

    def copy(self) -> Tape:
        twin = object.__new__(Tape)
        vars(twin).update(vars(self))
        return twin

    def portable(self) -> Tape:
        """With only what drawing and scoring need, all of it in memory."""
        if self.is_portable and len(self.pieces) == 1:
            return self
        twin, layout = self.copy(), self.layout
        twin.is_portable = True
        twin.layout = Layout(layout.names, layout.free, layout.independent, layout.varying)
        posterior = self._read(self.length, others=False)
        twin.pieces = (Piece(0, self.length, InMemory(posterior), InMemory({})),)
        twin.nbytes = sum(x.nbytes for x in posterior.values())
        return twin

    def stacked(self, blocks: Sequence[Block], stop: int, seconds: float) -> Drawn:
        """From one block of each chain."""
        draws = {
            slot: self._stack(slot, [b.draws[slot] for b in blocks]) for slot in blocks[0].draws
        }
        divergent = np.concatenate([block.divergent for block in blocks])
        remark = next((block.remark for block in blocks if block.remark), None)
        return Drawn(draws, divergent, [block.state for block in blocks], stop, seconds, remark)

    def joined(self, parts: Sequence[Draws]) -> Draws:
        """One after another. It may share their arrays."""
        if len(parts) == 1:
            return parts[0]
        return {slot: self._join(slot, [part[slot] for part in parts]) for slot in parts[0]}

    def append(self, drawn: Drawn) -> None:
        self.shapes = self.shapes or {slot: x.shape[2:] for slot, x in drawn.draws.items()}
        self.pieces += (Piece.of(self.length, drawn.stop, drawn.draws),)
        self.nbytes += sum(x.nbytes for x in drawn.draws.values())
        self.states, self.length = drawn.states, drawn.stop
        self.seconds, self.remark = self.seconds + drawn.seconds, drawn.remark or self.remark
        if drawn.divergent.size:
            self.divergent = np.concatenate([self.divergent, drawn.divergent])

    def thin_out(self, thin: int, keep_all: bool) -> None:
        """Apply a thinning that was chosen from the unthinned pilot."""
        draws = self._read(self.length, others=True)
        self.thin, self.stride = thin, 1 if keep_all else thin
        kept = slice(self.stride - 1, None, self.stride)
        draws = {slot: np.ascontiguousarray(x[:, kept]) for slot, x in draws.items()}
        self.pieces = (Piece.of(0, self.length, draws),)
        self.nbytes = sum(x.nbytes for x in draws.values())

    def stored(self, length: int, others: bool = True) -> Draws:
        """What is stored of the first ``length`` transitions, for reading only."""
        rows = length // self.stride
        draws = {slot: x[:, :rows] for slot, x in self._read(length, others).items()}
        for name in self.layout.varying:
            if (slot := (POSTERIOR, name)) in draws:
                used = np.flatnonzero(~np.isnan(draws[slot]).all(axis=(0, 1)))
                draws[slot] = draws[slot][..., : used[-1] + 1 if used.size else 1]
                draws[slot] = pad([draws[slot], np.empty(1)])[0]
        return draws

    def scored(self, length: int) -> dict[str, np.ndarray]:
        step = self.thin // self.stride
        kept = slice(step - 1, length // self.stride, step)
        return {name: x[:, kept] for (_, name), x in self._read(length, others=False).items()}

    def _read(self, length: int, others: bool) -> Draws:
        """At least the first ``length`` transitions."""
        parts, reached = [], 0
        for piece in self.pieces:
            draws = (
                piece.posterior.read() | piece.others.read() if others else piece.posterior.read()
            )
            if known := reached // self.stride - piece.start // self.stride:
                draws = {slot: x[:, known:] for slot, x in draws.items()}
            parts.append(draws)
            if (reached := piece.stop) >= length:
                break
        return self.joined(parts)

    def _is_varying(self, slot: Slot) -> bool:
        return slot[0] == POSTERIOR and slot[1] in self.layout.varying

    def _stack(self, slot: Slot, chains: Sequence[np.ndarray]) -> np.ndarray:
        chains = pad(chains) if self._is_varying(slot) else chains
        if chains[0].dtype.names is None:
            return np.array(chains)
        return np.array([_bytes(x) for x in chains]).view(chains[0].dtype)

    def _join(self, slot: Slot, parts: Sequence[np.ndarray]) -> np.ndarray:
        if (dtype := parts[-1].dtype).names is None:
            return np.concatenate(pad(parts) if self._is_varying(slot) else parts, axis=1)
        # Format 1 has a narrower n_steps.
        alike = [_bytes(x if x.dtype == dtype else x.astype(dtype)) for x in parts]
        return np.concatenate(alike, axis=1).view(dtype)


def _bytes(records: np.ndarray) -> np.ndarray:
    """NumPy copies records field by field, which is many times slower than copying their bytes."""
    return np.ascontiguousarray(records).view(np.uint8)
