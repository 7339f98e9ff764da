"""Count the draws of many targets in their bins. Every criterion works from these counts."""

from __future__ import annotations

import math
from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from . import dependence
from .bins import Bins, Cells, joint_cells, marginal_cells
from .counts import OfCount, batch_counts, by_element, phi_of_count, running_total
from .importance import Resample

JOINT = "joint"
MOST_VALUES = 1 << 19
"""The number of values that one `Tally` should count at most, if that can be helped."""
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
    """Sets of variables, in each of which at least one must vary if the chain works."""
    tail: float = 0.05
    """The probability in each tail, for the tail ESS."""


class ScoredDraws(NamedTuple):
    """One target's draws, as (chain, draw, ...) arrays by variable, and where to score them."""

    draws: Mapping[str, np.ndarray]
    scheme: Scheme
    spans: Sequence[np.ndarray]
    """The *looks* of each span: the numbers of draws per chain at which errors are wanted. The
    correction for dependence is worked out once for a span, at its last look."""
    resample: Resample | None = None
    """The resampling that gave these draws, if the target is weighted."""

    @classmethod
    def whole(
        cls, draws: Mapping[str, np.ndarray], scheme: Scheme, resample: Resample | None = None
    ) -> ScoredDraws:
        """Wrap some draws with a single look, at their full length."""
        return cls(draws, scheme, [np.array([draws[scheme.monitored[0]].shape[1]])], resample)

    @property
    def chains(self) -> int:
        return len(self.draws[self.scheme.monitored[0]])

    @property
    def sizes(self) -> dict[str, int]:
        """The number of elements of each variable that has any. Joint cells are one element."""
        counted = ((name, math.prod(self.draws[name].shape[2:])) for name in self.scheme.bins)
        return ({} if self.scheme.joint else {name: n for name, n in counted if n}) or {JOINT: 1}

    def likeness(self) -> Hashable:
        """Return a key that is equal for targets that can be in one `Tally`."""
        scheme = self.scheme
        edges = [
            (name, b.edges.tobytes()) for name, b in scheme.bins.items() if b.edges is not None
        ]
        settings = self.chains, scheme.joint, scheme.markov, scheme.corrected, not self.resample
        return settings, *self.sizes.items(), *edges

    def upto(self, length: int) -> ScoredDraws:
        """Return the first ``length`` draws of each chain, with a single look at their end."""
        draws = {name: x[:, :length] for name, x in self.draws.items()}
        return self.whole(draws, self.scheme, self.resample and self.resample.part(slice(length)))

    def frozen(self, length: int) -> tuple[str, ...]:
        """Name the variables that should vary, but did in no chain's first ``length`` draws."""
        stuck: list[str] = []
        for names in self.scheme.moving if length >= _ENOUGH_TO_MOVE else ():
            draws = [self.draws[name] for name in names if name in self.draws]
            if draws and all(_is_constant(x, length) for x in draws):
                stuck += names
        return tuple(stuck)

    def fixed_length(self) -> list[np.ndarray]:
        """Return the draws of the monitored variables whose length does not vary."""
        return [self.draws[n] for n in self.scheme.monitored if n not in self.scheme.varying]


class Tally:
    """The bin counts of targets of one `ScoredDraws.likeness`, in all their spans.

    Arrays by look or by span run over those of all targets in turn, and arrays by element over
    the elements of all variables. No target's numbers depend on the others, even in their rounding.
    """

    def __init__(self, targets: Sequence[ScoredDraws]) -> None:
        self.targets, first = targets, targets[0]
        self.chains, self.sizes = first.chains, first.sizes
        self.markov, self.is_corrected = first.scheme.markov, first.scheme.corrected
        self.spans = [looks for target in targets for looks in target.spans]
        self.owners = np.repeat(np.arange(len(targets)), [len(t.spans) for t in targets])
        """The target of each span."""
        self.looks = np.concatenate(self.spans)
        self._looks_in_each = np.array([*map(len, self.spans)])
        self.lengths = self.looks[self._looks_in_each.cumsum() - 1]
        """The draws of each chain at the end of each span."""
        self.n = (self.chains * self.looks).astype(float)[:, None]
        """The number of draws over all chains at each look, as a column."""

    def span(self, i: int) -> ScoredDraws:
        """Return a target's draws up to the end of one of its spans."""
        return self.targets[self.owners[i]].upto(self.lengths[i])

    def each_span(self) -> Iterator[ScoredDraws]:
        return map(self.span, range(len(self.spans)))

    def cells_of(self, span: int) -> np.ndarray:
        """Return the cell of each draw of a span, as (chain, draw, element), all from 0 on."""
        ids, starts, widths = self._cells
        owner = self.owners[span]
        before = (widths[owner].cumsum() - widths[owner]).astype(ids.dtype)
        return ids[:, starts[owner] : starts[owner] + self.lengths[span]] + before

    def widths_of(self, span: int) -> np.ndarray:
        """Return the number of cells of each element."""
        return self._cells.widths[self.owners[span]]

    @cached_property
    def _cells(self) -> Cells:
        targets, first = self.targets, self.targets[0]
        if first.scheme.joint or not any(first.draws[name].size for name in first.scheme.bins):
            return joint_cells([(target.draws, target.scheme.bins) for target in targets])
        draws = [[target.draws[name] for target in targets] for name in self.sizes]
        bins = [[target.scheme.bins[name] for target in targets] for name in self.sizes]
        return marginal_cells(draws, bins)

    @cached_property
    def offsets(self) -> np.ndarray:
        """The first cell of each element of each span, followed by the count of all cells."""
        offsets = np.zeros(1 + len(self.owners) * self._cells.widths.shape[1], np.int64)
        self._cells.widths[self.owners].cumsum(out=offsets[1:])
        return offsets

    @cached_property
    def _counted(self) -> tuple[np.ndarray, np.ndarray]:
        ids, starts, _ = self._cells
        pieces = dependence.pieces_per_chain(self.chains)
        return batch_counts(ids, starts[self.owners], self.lengths, self.offsets, pieces)

    @property
    def batches(self) -> np.ndarray:
        """The counts in contiguous pieces of each chain, as (piece, cell), as for batch means."""
        return self._counted[0]

    @property
    def counts(self) -> np.ndarray:
        return self._counted[1]

    @cached_property
    def inflation(self) -> np.ndarray:
        """The factor by which dependence or weights raise an error, as (span, element)."""
        if self.targets[0].resample:
            resamples = enumerate(scored.resample for scored in self.each_span())
            return np.array(
                [own.inflation(self.cells_of(i), self.widths_of(i)) for i, own in resamples if own]
            )
        return self._by_span(dependence.inflation(self.batches, self.counts, self.offsets))

    def divergence(self, batches: np.ndarray) -> np.ndarray:
        """Return the divergence among counts of shape (batch, cell), as (span, element)."""
        return self._by_span(dependence.batch_divergence(batches, self.offsets))

    @cached_property
    def frozen(self) -> np.ndarray:
        """A mask of the spans by whose end some variable that should move never has."""
        frozen, moved = np.zeros(len(self.owners), bool), -1
        for i, (owner, length) in enumerate(
            zip(self.owners.tolist(), self.lengths.tolist(), strict=True)
        ):
            if owner != moved and length >= _ENOUGH_TO_MOVE:
                frozen[i] = is_frozen = bool(self.targets[owner].frozen(length))
                moved = moved if is_frozen else owner
        return frozen

    def total(self, function: OfCount) -> np.ndarray:
        """Sum a function of the counts over each element's bins, as (look, element)."""
        totals = self._by_span(by_element(function(self.counts), self.offsets))
        if len(self.looks) == len(totals):
            return totals
        return np.concatenate(
            [
                running_total(self.cells_of(i), self.widths_of(i), looks, function)
                if len(looks) > 1
                else totals[i : i + 1]
                for i, looks in enumerate(self.spans)
            ]
        )

    def by_look(self, by_span: np.ndarray) -> np.ndarray:
        return by_span.repeat(self._looks_in_each, axis=0)

    def corrected(self, by_element: np.ndarray) -> np.ndarray:
        return by_element * self.by_look(self.inflation) if self.is_corrected else by_element

    def unless_frozen(self, errors: np.ndarray) -> np.ndarray:
        """Make the error infinite where the chains never moved, as such a histogram looks exact."""
        return np.where(self.by_look(self.frozen), np.inf, errors) if self.is_corrected else errors

    def by_variable(self, by_element: np.ndarray) -> np.ndarray:
        """Average the last axis over the elements of each variable."""
        if len(self.sizes) == by_element.shape[-1]:
            return by_element
        counts = np.array([*self.sizes.values()])
        return np.add.reduceat(by_element, counts.cumsum() - counts, axis=-1) / counts

    def divergence_errors(self) -> list[dict[str, np.ndarray]]:
        """Return each element's divergence error at each look, by variable.

        It is infinite if the chains never moved.
        """
        ends = np.cumsum([*self.sizes.values()]).tolist()
        parts = [slice(end - n, end) for end, n in zip(ends, self.sizes.values(), strict=True)]
        found = [
            {name: row[part] for name, part in zip(self.sizes, parts, strict=True)}
            for row in self.corrected(self.total(phi_of_count) / self.n)
        ]
        span_of = self.by_look(np.arange(len(self.spans)))
        for look in np.flatnonzero(self.frozen[span_of] & self.is_corrected):
            errors, i = found[look], span_of[look]
            stuck = self.targets[self.owners[i]].frozen(self.lengths[i])
            for name in errors.keys() & stuck or errors:
                errors[name][:] = np.inf
        return found

    def _by_span(self, by_element: np.ndarray) -> np.ndarray:
        return by_element.reshape(len(self.spans), -1)


def _is_constant(x: np.ndarray, length: int) -> bool:
    """Return whether every chain is constant so far. Comparing two draws is mostly enough."""
    has_moved = x.size and x.item(0) != x[0, length - 1, ...].item(0)
    return not has_moved and bool((x[:, :length] == x[:, :1]).all())
