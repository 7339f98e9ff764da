"""One target's scored draws, binned: what every criterion works from."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from . import dependence
from .bins import Bins, Cells, joint_cells, marginal_cells
from .counts import OfCount, batch_counts, by_element, phi_of_count, running_total

JOINT = "joint"
_ENOUGH_TO_MOVE = 50


@dataclass(frozen=True)
class Scheme:
    """The bins and settings by which a target is scored. They are fixed after the pilot."""

    bins: Mapping[str, Bins]
    """The bins of each variable that is scored."""
    monitored: tuple[str, ...]
    joint: bool = False
    varying: tuple[str, ...] = ()
    markov: bool = True
    corrected: bool = True
    moving: tuple[tuple[str, ...], ...] = ()
    """Sets of variables, none of which can be wholly constant in a working chain."""
    tail: float = 0.05
    """The probability in each tail, for the tail ESS."""


class Tally:
    """The bin counts of one target's draws, which are (chain, draw, ...) arrays by variable.

    Each of ``looks`` is a number of draws per chain at which errors are wanted. By default there is
    one, at all the draws. Arrays by element run over the elements of all variables in turn.
    """

    def __init__(
        self, draws: Mapping[str, np.ndarray], scheme: Scheme, looks: np.ndarray | None = None
    ) -> None:
        self.draws, self.scheme = draws, scheme
        self.chains, self.length = draws[scheme.monitored[0]].shape[:2]
        self.looks = np.array([self.length]) if looks is None else looks
        self.n = (self.chains * self.looks).astype(float)[:, None]
        """The number of draws over all chains, as a column."""
        counted = ((name, math.prod(draws[name].shape[2:])) for name in scheme.bins)
        self.sizes = {JOINT: 1} if scheme.joint else {name: n for name, n in counted if n}
        """The number of elements of each variable that has any."""
        self.sizes = self.sizes or {JOINT: 1}

    def prefix(self, length: int) -> Tally:
        return Tally({name: x[:, :length] for name, x in self.draws.items()}, self.scheme)

    @cached_property
    def cells(self) -> Cells:
        draws, bins = [self.draws[name] for name in self.scheme.bins], [*self.scheme.bins.values()]
        is_joint = self.scheme.joint or not any(x.size for x in draws)
        return joint_cells(draws, bins) if is_joint else marginal_cells(draws, bins)

    @cached_property
    def batches(self) -> np.ndarray:
        """The counts in contiguous batches of each chain, as (batch, cell)."""
        pieces = dependence.pieces_per_chain(self.chains)
        return batch_counts(self.cells.ids, self.cells.offsets[-1], pieces)

    @cached_property
    def counts(self) -> np.ndarray:
        return self.batches.sum(axis=0)

    @cached_property
    def inflation(self) -> np.ndarray:
        """The factor by which dependence raises each element's error."""
        return dependence.inflation(self.batches, self.counts, self.cells)

    @cached_property
    def frozen(self) -> tuple[str, ...]:
        """The variables that should move, but in no chain ever did."""
        if self.length < _ENOUGH_TO_MOVE:
            return ()
        stuck: list[str] = []
        for names in self.scheme.moving:
            draws = [self.draws[name] for name in names if name in self.draws]
            if draws and all(map(_is_constant, draws)):
                stuck += names
        return tuple(stuck)

    def total(self, function: OfCount) -> np.ndarray:
        """Sum a function of the counts over each element's bins, as (look, element)."""
        if len(self.looks) == 1:
            return by_element(function(self.counts), self.cells)[None]
        return running_total(self.cells, self.looks, function)

    def corrected(self, by_element: np.ndarray) -> np.ndarray:
        return by_element * self.inflation if self.scheme.corrected else by_element

    def by_variable(self, by_element: np.ndarray) -> np.ndarray:
        """Average the last axis over the elements of each variable."""
        if len(self.sizes) == by_element.shape[-1]:
            return by_element
        counts = np.array([*self.sizes.values()])
        return np.add.reduceat(by_element, counts.cumsum() - counts, axis=-1) / counts

    def per_variable(self, by_element: np.ndarray) -> dict[str, np.ndarray]:
        parts = np.split(by_element, np.cumsum([*self.sizes.values()])[:-1])
        return dict(zip(self.sizes, parts, strict=True))

    def divergence_errors(self) -> dict[str, np.ndarray]:
        """Return each element's divergence error, which is infinite if the chains never moved."""
        errors = self.per_variable(self.corrected(self.total(phi_of_count) / self.n)[-1])
        if self.frozen and self.scheme.corrected:
            for name in set(self.frozen).intersection(errors) or errors:
                errors[name] = np.full(errors[name].shape, np.inf)
        return errors


def _is_constant(x: np.ndarray) -> bool:
    """Return whether every chain is constant. Comparing two draws first is mostly enough."""
    return not (x.size and x.item(0) != x[0, -1].item(0)) and bool((x == x[:, :1]).all())
