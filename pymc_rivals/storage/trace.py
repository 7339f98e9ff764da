"""The trace of one target: its description, its chains' states, and all the draws it has made.

Lengths count each chain's transitions after the warm-up, whether or not they are stored.
"""

from __future__ import annotations

import math
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..samplers.draws import concatenate, pad, size_in_bytes
from ..samplers.protocol import (
    FAILED_CHECK,
    IMPORTANCE,
    LOG_WEIGHTS,
    ORIGINS,
    POSTERIOR,
    USUAL_ACCEPT,
    Draws,
    Layout,
    NewDraws,
    Remark,
    Slot,
)
from ..stats import assessment
from ..stats.assessment import Assessment, Evidence
from ..stats.criteria import Rule
from ..stats.importance import Resample
from ..stats.tally import Scheme, ScoredDraws
from .blobs import Blob, InMemory, Readable

_PATIENCE = 750
"""The transitions per chain that a target gets before it can be called stalled."""
_REMEMBERED = 3
"""How many of its latest assessments a trace keeps."""


class Description(NamedTuple):
    """What is known of a target before it draws."""

    key: Hashable
    position: int
    """The target's place in its run, which picks its blobs in a folder."""
    layout: Layout
    sampler: str
    monitored: tuple[str, ...]
    shown: tuple[str, ...]
    """The variables of the entry's posterior group."""
    moving: tuple[tuple[str, ...], ...] = ()
    """As `Sampler.moving`."""
    tune: int = 0
    cap: int = 0
    """The greatest length that it may reach."""
    weight: float = 1.0
    has_target_accept: bool = False
    program: str | None = None
    """The token of the compiled code that it shares."""
    remark: Remark | None = None
    kept: int = 0
    """The length that an earlier release gave it in a checkpoint. No fit has less of it."""

    def portable(self) -> Description:
        """Return a copy without the key, the labels and the data, which drawing does not need."""
        full = self.layout
        layout = Layout(full.names, full.free, full.independent, full.varying)
        return self._replace(key=None, layout=layout)


class Tuning(NamedTuple):
    """What a target's warm-up and pilot settle for the rest of its run."""

    pilot: int
    """The pilot's length."""
    thin: int = 1
    """Every ``thin``-th transition is scored."""
    stride: int = 1
    """Every ``stride``-th transition is stored: ``thin``, or 1 to keep them all."""
    target_accept: float | None = None
    warmup_seconds: float = 0.0
    restarts: tuple[int, ...] = ()
    """The chains that were lost in the warm-up and started again, once for each time."""
    attrs: Mapping[str, Any] = {}
    """The sampler's own choices, such as its metric, for the entry's attributes."""


class Chunk(NamedTuple):
    """The draws of transitions ``start`` to ``stop``, in memory or on disk."""

    start: int
    stop: int
    posterior: Readable
    """What scoring reads: the posterior's draws, and any log weights."""
    others: Readable
    """The other groups, which are kept apart because scoring never reads them."""

    @classmethod
    def of(cls, start: int, stop: int, draws: Draws) -> Chunk:
        posterior = {slot: x for slot, x in draws.items() if slot[0] in (POSTERIOR, IMPORTANCE)}
        others = {slot: x for slot, x in draws.items() if slot not in posterior}
        return cls(start, stop, InMemory(posterior), InMemory(others))

    @property
    def nbytes(self) -> int:
        return _size(self.posterior) + _size(self.others)

    def read(self, others: bool = True) -> Draws:
        """Return the draws in a new dict, so that a caller who adds to it changes no chunk."""
        return self.posterior.read() | (self.others.read() if others else {})


def _apart_from_batch(values: np.ndarray) -> np.ndarray:
    """Copy a view of a larger array, which would keep other targets' draws in memory too."""
    whole = values.base
    if not isinstance(whole, np.ndarray) or whole.nbytes <= values.nbytes:
        return values
    if values.dtype.names and values.flags.c_contiguous:  # records copy far faster as bytes
        return values.view(np.uint8).copy().view(values.dtype)
    return values.copy()


def _size(part: Readable) -> int:
    return part.size if isinstance(part, Blob) else size_in_bytes(part.read())


def _posterior(draws: Draws, rows: slice) -> dict[str, np.ndarray]:
    return {name: x[:, rows] for (group, name), x in draws.items() if group == POSTERIOR}


class Trace:
    """All that one target has drawn. Draws are only appended, and only its methods change it.

    Those methods replace its fields and never change them in place, so a `copy` is cheap, and stays
    as it is.
    """

    def __init__(
        self,
        description: Description,
        tuning: Tuning,
        shapes: Mapping[Slot, tuple[int, ...]] | None = None,
    ) -> None:
        self.description, self.tuning = description, tuning
        self.shapes = shapes or {}
        """The shape of one draw of each array. By default the first chunk gives them."""
        self.length = self.nbytes = 0
        self.states: list[Any] = []
        """Each chain's state after ``length`` transitions."""
        self.chunks: tuple[Chunk, ...] = ()
        """The draws, in order. A chunk from a checkpoint may overlap the one before it."""
        self.divergent = np.empty(0, np.int64)
        """The number of each divergent transition, of any chain."""
        self.seconds, self.remark = 0.0, description.remark
        self.scheme: Scheme | None = None
        """The bins, and how the draws are counted in them."""
        self.upcoming: np.ndarray | None = None
        """The lengths at which the next span is to be scored, or None if there is none."""
        self._criterion: Rule | None = None
        self._assessments: dict[int, Assessment] = {}
        self.findings: dict[tuple[str, int], Any] = {}
        """What `Prefix` has worked out, by its name and length. Copies share it, as they share
        the draws that it follows from."""
        self._is_portable = False

    @property
    def layout(self) -> Layout:
        return self.description.layout

    @property
    def is_weighted(self) -> bool:
        """Whether it holds raw draws with log weights, so that its posterior is their resample."""
        return LOG_WEIGHTS in self.shapes

    @property
    def attributes(self) -> dict[str, Any]:
        """How it was warmed up, for the attributes of its entry."""
        found: dict[str, Any] = {"tuning_steps": self.description.tune}
        if self.description.has_target_accept:
            found["target_accept"] = self.tuning.target_accept or USUAL_ACCEPT
        found |= self.tuning.attrs
        if self.tuning.restarts:
            found["restarted_chains"] = len(set(self.tuning.restarts))
        return found

    @property
    def version(self) -> Hashable:
        """A value that is equal for copies that have been drawn and scored equally far."""
        return self.length, None if self.upcoming is None else self.next_scoring

    @property
    def next_scoring(self) -> int:
        """The length at which the next span is whole, and can be scored."""
        return self.length if self.upcoming is None else int(self.upcoming[-1])

    @property
    def is_due(self) -> bool:
        """Whether it has a whole span that has not been scored."""
        return self.upcoming is not None and self.upcoming[-1] <= self.length

    @property
    def elements(self) -> int:
        """The numbers in one draw of its posterior."""
        return sum(
            [math.prod(shape) for slot, shape in self.shapes.items() if slot[0] == POSTERIOR]
        )

    @property
    def patience(self) -> int:
        """The length below which it is never called stalled."""
        return max(_PATIENCE, 2 * self.tuning.pilot)

    def __getstate__(self) -> dict[str, Any]:
        """Leave out a criterion of the user's, which only the calling thread may use."""
        stays = self._criterion is not None and not self._criterion.thread_safe
        return vars(self) | {"_criterion": None} if stays else vars(self)

    def copy(self) -> Trace:
        twin = object.__new__(Trace)
        vars(twin).update(vars(self))
        return twin

    def portable(self) -> Trace:
        """Return a copy with only what drawing and scoring need, all of it in memory."""
        if self._is_portable and len(self.chunks) == 1:
            return self
        twin = self.copy()
        if not self._is_portable:
            twin.description = self.description.portable()
            twin._assessments, twin.findings, twin._is_portable = {}, {}, True
        twin._replace_draws(self._read(self.length, others=False))
        return twin

    def append(self, new: NewDraws) -> None:
        draws = {slot: _apart_from_batch(x) for slot, x in new.draws.items()}
        chunk = Chunk.of(self.length, new.stop, draws)
        self.add_chunk(chunk, new.states, new.divergent, self.seconds + new.seconds, new.remark)

    def add_chunk(
        self,
        chunk: Chunk,
        states: list[Any],
        divergent: np.ndarray,
        seconds: float,
        remark: Remark | None,
    ) -> None:
        """Append a chunk, which may be on disk. ``seconds`` count from the end of the warm-up."""
        self.shapes = self.shapes or {slot: x.shape[2:] for slot, x in chunk.read().items()}
        if divergent.size:
            self.divergent = np.concatenate([self.divergent, divergent[divergent >= self.length]])
        self.chunks, self.nbytes = (*self.chunks, chunk), self.nbytes + chunk.nbytes
        self.states, self.length = states, chunk.stop
        self.seconds, self.remark = seconds, remark or self.remark

    def set_attrs(self, attrs: Mapping[str, Any]) -> None:
        """Replace the record of what the warm-up chose. A failed check stays, as its draws do."""
        if FAILED_CHECK in self.tuning.attrs:
            attrs = {**attrs, FAILED_CHECK: 1}
        self.tuning, self.findings = self.tuning._replace(attrs=attrs), {}

    def move_to_disk(self, saved: Chunk) -> None:
        """Read those transitions from ``saved`` in future, and let go of them in memory."""
        before = (chunk for chunk in self.chunks if chunk.stop <= saved.start)
        after = (chunk for chunk in self.chunks if chunk.stop > saved.stop)
        self.chunks = (*before, saved, *after)

    def thin_out(self, thin: int, keep_all: bool) -> None:
        """Apply a thinning that was chosen from the unthinned pilot."""
        draws, stride = self._read(self.length, others=True), 1 if keep_all else thin
        self.tuning = self.tuning._replace(thin=thin, stride=stride)
        kept = slice(stride - 1, None, stride)
        self._replace_draws({slot: np.ascontiguousarray(x[:, kept]) for slot, x in draws.items()})

    def start_scoring(self, scheme: Scheme, criterion: Rule | None) -> None:
        """Set the bins, and make the least length that a fit may have the next one to be scored.

        ``criterion`` is None if it was the user's own and is not at hand. Assessments then give NaN
        as the criterion's error.
        """
        self.scheme, self._criterion, self._assessments = scheme, criterion, {}
        self.findings = {}
        self.upcoming = np.array([max(self.tuning.pilot, self.description.kept)])

    def score_next_at(self, looks: np.ndarray | None) -> None:
        self.upcoming = looks

    def stored(self, length: int, others: bool = True, copy: bool = False) -> Draws:
        """Return what an entry shows of the first ``length`` transitions.

        Without ``copy`` the arrays may be the trace's own, so do not write to them.
        """
        draws, resample = self._resampled(length, others, copy)
        for name in self.layout.varying:
            if (slot := (POSTERIOR, name)) in draws:  # drop the padding that later draws needed
                used = np.flatnonzero(~np.isnan(draws[slot]).all(axis=(0, 1)))
                draws[slot] = draws[slot][..., : used[-1] + 1 if used.size else 1]
                draws[slot] = pad([draws[slot], np.empty(1)])[0]  # but keep one column
        return draws | {ORIGINS: resample.origins} if resample else draws

    def scored(self, length: int) -> dict[str, np.ndarray]:
        """Return the posterior at every ``thin``-th of the first ``length`` transitions."""
        return _posterior(self._resampled(length, others=False)[0], self._scored_rows)

    def to_score(self, spans: Sequence[np.ndarray]) -> ScoredDraws:
        """Return the draws for some spans, each of which is given by its looks."""
        assert self.scheme is not None
        thin, kept = self.tuning.thin, self._scored_rows
        rows = spans if thin == 1 else [looks // thin for looks in spans]
        draws, resample = self._resampled(int(spans[-1][-1]), others=False)
        return ScoredDraws(
            _posterior(draws, kept), self.scheme, rows, resample and resample.part(kept)
        )

    def evidence(self, length: int) -> Evidence:
        """Return what an assessment of the first ``length`` transitions works from."""
        whole = self.portable()
        scored = whole.to_score([np.array([length])])
        stored = scored.draws
        if self.tuning.stride < self.tuning.thin:
            stored = _posterior(whole.stored(length, others=False), slice(None))
        patience = self.patience // self.tuning.thin
        return Evidence(scored, ScoredDraws.whole(stored, scored.scheme), self._criterion, patience)

    def divergences(self, length: int) -> int:
        return int((self.divergent < length).sum())

    def seconds_for(self, length: int) -> float:
        """Return the time of the warm-up and of the first ``length`` transitions."""
        return self.tuning.warmup_seconds + self.seconds * length / self.length

    def assess(self, length: int) -> Assessment:
        """Return the errors and diagnostics of the first ``length`` transitions."""
        if (found := self._assessments.get(length)) is None:
            (found,) = assessment.assess([self.evidence(length)])
            self.remember(length, found)
        return found

    def is_assessed(self, length: int) -> bool:
        return length in self._assessments

    def remember(self, length: int, found: Assessment) -> None:
        """Keep an assessment, which may have been made of a copy of this trace."""
        self._assessments = dict([*self._assessments.items(), (length, found)][-_REMEMBERED:])

    @property
    def _scored_rows(self) -> slice:
        step = self.tuning.thin // self.tuning.stride
        return slice(step - 1, None, step)

    def _resampled(
        self, length: int, others: bool, copy: bool = False
    ) -> tuple[Draws, Resample | None]:
        """Read the first ``length`` transitions, and resample them if they are weighted."""
        draws = self._read(length, others, copy)
        if not self.is_weighted:
            return draws, None
        resample = Resample.of(draws[LOG_WEIGHTS])
        for name, raw in _posterior(draws, slice(None)).items():
            draws[IMPORTANCE, name], draws[POSTERIOR, name] = raw, resample.apply(raw)
        return draws, resample

    def _replace_draws(self, draws: Draws) -> None:
        self.chunks, self.nbytes = (Chunk.of(0, self.length, draws),), size_in_bytes(draws)

    def _read(self, length: int, others: bool, copy: bool = False) -> Draws:
        """Read the first ``length`` transitions."""
        parts, reached, stride = [], 0, self.tuning.stride
        for chunk in self.chunks:
            draws, first = chunk.read(others), chunk.start // stride
            if reached > chunk.start or length < chunk.stop:
                rows = slice(reached // stride - first, length // stride - first)
                draws = {slot: x[:, rows] for slot, x in draws.items()}
            parts.append(draws)
            if (reached := chunk.stop) >= length:
                break
        if copy and len(parts) == 1:  # several parts are copied anyway, as they are joined
            return {slot: x.copy() for slot, x in parts[0].items()}
        return concatenate(parts, self.layout.varying)
