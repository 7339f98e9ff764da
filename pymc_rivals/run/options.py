"""The options of a run, as they are after being checked."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal, NamedTuple

import numpy as np

from ..samplers.protocol import Request, Source
from ..stats.criteria import Equal, Rule

DEFAULT_DRAWS = 1000


class EarlierStart(NamedTuple):
    """What a model takes over from the fit that was passed as ``initvals``."""

    points: Sequence[Mapping[str, np.ndarray]]
    """For each chain, the values of free variables. NaN stands for an element that is new."""
    target_accept: float | None
    """The value that it ended with, or None if that was the usual one."""


class SamplerSettings(NamedTuple):
    """The options of a `Rival` that bear on its warm-up and its pilot."""

    thin: int | None
    tune: int | None
    target_accept: float | None
    metric: str
    reparameterize: Literal["auto", False]
    modes: Literal["auto", False]


@dataclass(frozen=True)
class Rival:
    """One target, and the options that are its own. None stands for a default or for "auto"."""

    key: Hashable
    source: Source | Exception
    request: Request
    weight: float
    min_draws: int | None
    max_draws: int | None
    thin: int | None
    tune: int | None
    target_accept: float | None
    metric: str
    reparameterize: Literal["auto", False]
    modes: Literal["auto", False]
    earlier: EarlierStart | None = field(default=None, kw_only=True)

    @property
    def settings(self) -> SamplerSettings:
        return SamplerSettings(*(getattr(self, name) for name in SamplerSettings._fields))

    @property
    def first_accept(self) -> float | None:
        """The ``target_accept`` of its first warm-up: the user's, or else the earlier fit's."""
        return self.target_accept or (self.earlier.target_accept if self.earlier else None)


@dataclass(frozen=True)
class Options:
    rivals: tuple[Rival, ...]
    loss: str | float
    """The option as a fit stores it: "max", "avg", or a power between theirs."""
    criterion: Rule
    cost: str
    keep_all: bool
    bins: Any
    joint: bool
    autocorrelation: bool
    block: int | None
    chains: int
    cores: int
    seed: tuple[int, ...] | None
    labels: Mapping[str, Mapping[str, Any]]
    """The ``dims`` and ``coords`` that override the targets' own."""
    tail: float
    progressbar: bool
    on_error: str
    checkpoint: Path | None
    executor: Any
    key_names: tuple[str, ...] | None
    """The columns that the keys come from, if the targets are the groups of a table."""
    builder: Any
    """The `ModelBuilder` that has read the targets, if they are a `Models`."""

    @property
    def equal(self) -> bool:
        return isinstance(self.criterion, Equal)


@dataclass(frozen=True)
class Limits:
    """The stopping rules of one call."""

    draws: int | None = None
    """Further transitions per chain, on average over the targets."""
    tolerance: float | None = None
    deadline: float | None = None
    """The time at which to return, on the clock of `time.monotonic`."""
    one_block: bool = False

    @property
    def fixed(self) -> bool:
        """Whether the budget is the only stopping rule."""
        return self.draws is not None and self.tolerance is None and self.deadline is None
