"""The options of a run, as they are after being checked."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

from ..error.criteria import Equal, Rule
from ..targets.protocol import Request, Source

DEFAULT_DRAWS = 1000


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


@dataclass(frozen=True)
class Options:
    rivals: tuple[Rival, ...]
    loss: str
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

    @property
    def average(self) -> bool:
        return self.loss == "avg"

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
