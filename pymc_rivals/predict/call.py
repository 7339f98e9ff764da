"""Evaluate models over the posteriors of a fit: prepare them, run them, and pass on the result."""

from __future__ import annotations

import logging
import math
from abc import ABC, abstractmethod
from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ..backends import memory
from ..backends.seeds import stream_numbers
from ..models.predict.evaluators import ChainInput, Evaluator
from ..models.predict.preparing import PosteriorQuery, prepare, second_try
from ..progress import ProgressBar
from ..results.compat import inference_data
from ..results.groups import Group
from ..results.record import Record
from ..targets.protocol import POSTERIOR, Draws, digest, naming
from . import Settings
from .closing import Notes
from .dispatch import Work, evaluate
from .reading import Reading, Readings

logger = logging.getLogger("pymc_rivals")


class Evaluation(ABC):
    """The work of one call, batch by batch. A subclass says what becomes of each result."""

    holds_all: bool
    """True if all targets' results stay in memory, and False if only one does at a time."""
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
        self._what, self._settings = what, settings
        self._keys = list(record.entries) if record else []
        self._streams = _streams_of(record.keys if record else ())
        self._seed = settings.seed or np.random.SeedSequence().generate_state(4).tolist()
        self.display = display or ProgressBar(settings.progressbar, 0.1)
        self.notes, self.failures = Notes(what), dict[Hashable, Exception]()
        self._asked: dict[Hashable, None] = {}
        # These two hold only the batch in hand.
        self._readings: dict[Hashable, Reading] = {}
        self._evaluators: dict[Hashable, Evaluator] = {}

    @abstractmethod
    def keep(self, key: Hashable, reading: Reading, arrays: Mapping[str, np.ndarray]) -> None:
        """Take one target's result. Each array has the axes (chain, draw, ...)."""

    def run(self, batches: Iterator[tuple[Readings, bool]]) -> list[Hashable]:
        """Evaluate all batches. Return the keys that were asked for, in the fit's order."""
        is_last = False
        with self.display:
            try:
                for readings, is_last in batches:  # noqa: B007
                    if not self.run_batch(readings):
                        break
            except KeyboardInterrupt:
                if not self.notes:
                    raise
        # After an interrupt, any target may have been yet to come.
        asked = [key for key in self._keys or self._asked if key in self._asked or not is_last]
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
                self._readings[key] = reading
        self._prepare()
        self._check_memory()
        works = [self._work(key) for key in self._evaluators]
        is_whole = evaluate(works, self._receive, self._settings.cores, self._settings.executor)
        self._readings, self._evaluators = {}, {}
        return is_whole

    def _query(self, key: Hashable) -> PosteriorQuery:
        reading = self._readings[key]
        first_chain = {name: x[0] for name, x in reading.posterior.arrays.items()}
        return PosteriorQuery(reading.query, first_chain, partial(_as_entry, reading.posterior))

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
        sizes = {
            key: evaluator.row_bytes * math.prod(self._readings[key].chains_and_draws)
            for key, evaluator in self._evaluators.items()
        }
        total = sum(sizes.values()) if self.holds_all else max(sizes.values(), default=0)
        if total > (room := memory.room_for_draws()):
            largest = max(sizes, key=sizes.__getitem__)
            raise MemoryError(
                f"The {self._what} would take {memory.size(total)}, {memory.size(sizes[largest])} "
                f"of it for target {largest!r}, but there is room for {memory.size(room)}. "
                f"{self.to_save_memory}"
            )

    def _work(self, key: Hashable) -> Work:
        """Give each chain its draws, and a seed that also depends on the data and the posterior."""
        evaluator, reading = self._evaluators[key], self._readings[key]
        chains, length = reading.chains_and_draws
        arrays = {name: reading.posterior.arrays[name] for name in evaluator.given}
        own = int(digest(reading.query.content(), [x[0, :1] for x in arrays.values()]), 16)
        inputs = [
            ChainInput(
                {name: x[chain] for name, x in arrays.items()},
                [own, self._streams[key], chain, *self._seed],
            )
            for chain in range(chains)
        ]
        return Work(key, evaluator, inputs, length)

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
            reading = self._readings[key]
            self.keep(key, reading, {name: values for (_, name), values in found.items()})
            self.notes.add(key, reading.caveats, evaluator)
        phase = self.phase or self._what.replace("_", " ").capitalize()
        self.display.count(phase, len(self.notes) + len(self.failures), len(self._asked))
        return None

    def _fail(self, key: Hashable, error: Exception) -> None:
        if self._settings.on_error == "raise":
            raise naming(key, error)
        self.failures[key] = error


def _streams_of(keys: Sequence[Hashable]) -> dict[Hashable, int]:
    return dict(zip(keys, stream_numbers(keys), strict=True))


def _as_entry(posterior: Group, chain: Mapping[str, np.ndarray]) -> Any:
    """Make an InferenceData of one chain, for PyMC's own functions."""
    coords = {dim: x for dim, x in posterior.coords.items() if dim not in posterior.leading}
    alone = replace(posterior, arrays={name: x[None] for name, x in chain.items()}, coords=coords)
    return inference_data({POSTERIOR: alone.dataset()})
