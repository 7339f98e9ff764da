"""Evaluate models over the posteriors of a fit: prepare them, run them, and pass on the result."""

from __future__ import annotations

import copy
import logging
import math
from abc import ABC, abstractmethod
from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, Self, TypeVar

import numpy as np

from ..api.arguments.collection import items_of
from ..api.arguments.grouped_models import Models
from ..results.record import Record
from ..samplers.protocol import Draws, digest, naming
from ..storage import memory
from ..storage.seeds import stream_numbers
from ..util.garbage import ignoring_existing_objects
from ..util.keys import ByKey
from ..util.progress import ProgressBar
from .caveats import capped_counts
from .dispatch import Work, evaluate
from .graphs.evaluators import ChainInput, Evaluator
from .graphs.preparing import PosteriorQuery, prepare, second_try
from .notes import Notes
from .on_workers import evaluate_elsewhere
from .reading import ModelAndEntry, QueryReader, Reading, Readings, targets_of
from .settings import Settings, Wanted

logger = logging.getLogger("pymc_rivals")
T = TypeVar("T")


class Evaluation(ABC):
    """The work of one call, batch by batch. A subclass says what becomes of each result."""

    holds_all: bool
    """True if all targets' results stay in memory, and False if only one does at a time."""
    piece_bytes: float = math.inf
    """The largest result that `keep` gets at once. A larger one comes some draws at a time."""
    to_save_memory: str
    """The remedy for results that would not fit in memory."""
    phase = ""
    """The progress bar's title, if that is not the name of what is computed."""

    def __init__(
        self,
        what: str,
        record: Record | None,
        settings: Settings,
        display: ProgressBar | None = None,
    ) -> None:
        self._what, self._settings, self._record = what, settings, record
        self._streams = _streams_of(record.keys if record else ())
        self._seed = settings.seed or np.random.SeedSequence().generate_state(4).tolist()
        self.display = display or ProgressBar(settings.progressbar, 0.1)
        self._room: float | None = None
        """In a `blank` copy, its part of the caller's memory."""
        self._begin()

    def _begin(self) -> None:
        """Make the empty holders of all that is found. A subclass adds its own."""
        self.notes, self.failures = Notes(self._what), dict[Hashable, Exception]()
        self._asked: dict[Hashable, None] = {}
        # These hold only the batch in hand.
        self._readings: dict[Hashable, Reading] = {}
        self._evaluators: dict[Hashable, Evaluator] = {}
        self._pieces: dict[Hashable, range] = {}

    def blank(self, share: float = 1.0) -> Self:
        """Return a copy that has found nothing, for another process's ``share`` of the targets."""
        other = copy.copy(self)
        other._settings = self._settings._replace(cores=1, executor=None)
        other._record, other.display = None, ProgressBar(False)
        other._room = (self._room or memory.room_for_draws()) * (share if self.holds_all else 1)
        other._begin()
        return other

    def absorb(self, other: Self) -> None:
        """Take over what a `blank` copy has found."""
        self.notes.absorb(other.notes, self._rekeyed)
        self.failures |= self._rekeyed(other.failures)
        self._show_progress()

    def _rekeyed(self, found: Mapping[Hashable, T]) -> dict[Hashable, T]:
        """Put our own keys in place of another process's copies, since no NaN equals its copy."""
        return {self._streams.own_key(key): own for key, own in found.items()}

    @abstractmethod
    def keep(
        self, key: Hashable, reading: Reading, arrays: Mapping[str, np.ndarray], draws: range
    ) -> None:
        """Take one target's result for those ``draws``, with the axes (chain, draw, ...).

        The pieces of a result come in order, and may begin again from the first draw.
        """

    def run(self, models: Any, wanted: Wanted) -> list[Hashable]:
        """Evaluate all the models. Return the keys that were asked for, in the fit's order."""
        reader, is_last = QueryReader(self._record, wanted), False
        with self.display, ignoring_existing_objects():
            try:
                for readings, is_last in reader.batches(self._left_here(reader, models)):  # noqa: B007
                    if not self.run_batch(readings):
                        break
            except KeyboardInterrupt:
                if not self.notes:
                    raise
        # After an interrupt, any target may have been yet to come.
        keys = self._record.entries if self._record else self._asked
        asked = [key for key in keys if key in self._asked or not is_last]
        if len(self.failures) == len(asked):
            raise naming(asked[0], self.failures[asked[0]])
        return asked

    def run_batch(self, readings: Readings) -> bool:
        """Evaluate one batch of models, and return False if that was interrupted."""
        self._asked |= dict.fromkeys(readings)
        self._streams = self._streams or _streams_of(list(readings))  # with no fit, the only batch
        for key, reading in readings.items():
            if isinstance(reading, Exception):
                self._fail(key, reading)
            else:
                self._admit(key, reading)
        self._prepare()
        self._check_memory()
        # A target that comes in pieces runs by itself, so that only one is ever half done.
        whole = [key for key in self._evaluators if self._size(key) <= self.piece_bytes]
        apart = [[key] for key in self._evaluators if self._size(key) > self.piece_bytes]
        on = self._settings.cores, self._settings.executor
        is_whole = all(
            evaluate([self._work(key) for key in keys], self._receive, *on)
            for keys in (whole, *apart)
        )
        self._readings, self._evaluators, self._pieces = {}, {}, {}
        return is_whole

    def _left_here(self, reader: QueryReader, models: Any) -> Iterator[ModelAndEntry]:
        """Return the targets that this process is to read, once others have done what they can."""
        if not isinstance(models, Models):
            return targets_of(self._record, items_of(models, "models"))
        targets = list(targets_of(self._record, zip(models, models, strict=True)))
        self._asked = dict.fromkeys(target.key for target in targets)
        self._streams = self._streams or _streams_of(list(self._asked))
        return evaluate_elsewhere(self, reader, models, targets, self._settings)

    def _admit(self, key: Hashable, reading: Reading) -> None:
        """Take a reading in, with draws of any variables that a transform restricts."""
        if restricted := reading.query.restricted:
            arrays, seed = reading.posterior.arrays, [self._streams[key], *self._seed]
            try:
                drawn = restricted.draw(arrays, reading.chains_and_draws, seed)
            except Exception as error:
                return self._fail(key, error)
            reading = reading._replace(
                posterior=replace(reading.posterior, arrays={**arrays, **drawn})
            )
        self._readings[key] = reading

    def _size(self, key: Hashable) -> int:
        """Return the bytes of a target's whole result."""
        return self._evaluators[key].row_bytes * math.prod(self._readings[key].chains_and_draws)

    def _query(self, key: Hashable) -> PosteriorQuery:
        reading = self._readings[key]
        first_chain = {name: x[0] for name, x in reading.posterior.arrays.items()}
        return PosteriorQuery(reading.query, first_chain)

    def _prepare(self) -> None:
        fresh = {name for reading in self._readings.values() for name in reading.query.fresh}
        logger.info("Free variables that are drawn afresh: %s", sorted(fresh))
        keys = list(self._readings)
        for count, (at, made) in enumerate(prepare(dict(enumerate(map(self._query, keys)))), 1):
            if isinstance(made, Exception):
                self._fail(keys[at], made)
            else:
                self._evaluators[keys[at]] = made
            self.display.count("Preparing", count, len(keys))

    def _check_memory(self) -> None:
        sizes = {key: int(min(self._size(key), self.piece_bytes)) for key in self._evaluators}
        total = sum(sizes.values()) if self.holds_all else max(sizes.values(), default=0)
        if total > (room := self._room or memory.room_for_draws()):
            largest = max(sizes, key=sizes.__getitem__)
            of_some = f" of {len(sizes)} of the targets" * bool(self._room)
            raise MemoryError(
                f"The {self._what}{of_some} would take {memory.size(total)}, "
                f"{memory.size(sizes[largest])} of it for target {largest!r}, but there is room "
                f"for {memory.size(room)}. {self.to_save_memory}"
            )

    def _work(self, key: Hashable, start: int = 0) -> Work:
        """Give each chain its next draws, and a seed that depends on the data and the posterior."""
        evaluator, reading = self._evaluators[key], self._readings[key]
        chains, length = reading.chains_and_draws
        pieces = max(math.ceil(self._size(key) / self.piece_bytes), 1)
        piece = self._pieces[key] = range(start, min(start + math.ceil(length / pieces), length))
        arrays = {k: reading.posterior.arrays[k][:, start : piece.stop] for k in evaluator.given}
        own = int(digest(reading.query.content(), [x[0, :1] for x in arrays.values()]), 16)
        inputs = [
            ChainInput(
                {name: x[chain] for name, x in arrays.items()},
                [own, self._streams[key], start * chains + chain, *self._seed],
            )
            for chain in range(chains)
        ]
        return Work(key, evaluator, inputs, len(piece))

    def _receive(self, key: Hashable, found: Draws | Exception, seconds: float) -> Work | None:
        evaluator = self._evaluators[key]
        self.notes.add_seconds(evaluator, seconds)
        other = second_try(self._query(key), evaluator, found)
        if isinstance(other, Exception):
            self._fail(key, other)
        elif other is not None:
            self._evaluators[key] = other
            return self._work(key)
        elif isinstance(found, Exception):
            self._fail(key, found)
        else:
            reading, piece = self._readings[key], self._pieces[key]
            arrays = {name: values for (_, name), values in found.items()}
            self.keep(key, reading, arrays, piece)
            caveats = [*dict([*reading.caveats, *capped_counts(arrays)]).items()]
            if piece.stop < reading.chains_and_draws[1]:
                self._readings[key] = reading._replace(caveats=caveats)
                return self._work(key, piece.stop)
            self.notes.add(key, caveats, evaluator)
        self._show_progress()
        return None

    def _show_progress(self) -> None:
        phase = self.phase or self._what.replace("_", " ").capitalize()
        self.display.count(phase, len(self.notes) + len(self.failures), len(self._asked))

    def _fail(self, key: Hashable, error: Exception) -> None:
        if self._settings.on_error == "raise":
            raise naming(key, error)
        self.failures[key] = error


def _streams_of(keys: Sequence[Hashable]) -> ByKey[int]:
    return ByKey(zip(keys, stream_numbers(keys), strict=True))
