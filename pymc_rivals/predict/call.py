"""Evaluate models over the posteriors of a fit: prepare them, run them, and keep what they give."""

from __future__ import annotations

import logging
import math
from collections.abc import Hashable, Iterator, Mapping
from dataclasses import replace
from datetime import UTC, datetime
from functools import cache, partial
from typing import Any

import numpy as np

from ..backends import memory
from ..backends.blobs import Scratch
from ..backends.draws import size_in_bytes
from ..backends.seeds import stream_numbers
from ..models.predict.evaluators import ChainInput, Evaluator
from ..models.predict.preparing import PosteriorQuery, prepare, second_try
from ..progress import ProgressBar
from ..results.compat import inference_data
from ..results.entry import AmendedEntry, Changes, SpilledGroup
from ..results.groups import Group
from ..results.record import Record
from ..results.trace_entry import data_group, draws_group
from ..targets.protocol import LOG_LIKELIHOOD, POSTERIOR, Draws, digest, naming
from . import Settings
from .closing import Notes
from .dispatch import Work, evaluate
from .reading import Reading, Readings

logger = logging.getLogger("pymc_rivals")
_CONSTANT = "predictions_constant_data"


class Evaluation:
    """One call that adds ``group`` to the entries of a record."""

    def __init__(self, record: Record, group: str, settings: Settings) -> None:
        self._record, self._group, self._settings = record, group, settings
        self._seed = settings.seed or np.random.SeedSequence().generate_state(4).tolist()
        self._positions = {key: position for position, key in enumerate(record.keys)}
        self._streams = dict(zip(record.keys, stream_numbers(record.keys), strict=True))
        self._display, self._created_at = ProgressBar(settings.progressbar, 0.1), datetime.now(UTC)
        self._allowance, self._scratch = memory.Allowance(record.on_disk), cache(Scratch)
        self._notes, self._asked = Notes(group), set[Hashable]()
        self._changes: dict[Hashable, Changes] = {}
        self._failures: dict[Hashable, Exception] = {}
        # These two hold only the batch in hand.
        self._readings: dict[Hashable, Reading] = {}
        self._evaluators: dict[Hashable, Evaluator] = {}

    def run(self, batches: Iterator[tuple[Readings, bool]]) -> tuple[Record, str]:
        """Return the new record, and the text of the closing warning."""
        entries, is_last = self._record.entries, False
        with self._display:
            try:
                for readings, is_last in batches:  # noqa: B007
                    if not self._run_batch(readings):
                        break
            except KeyboardInterrupt:
                if not self._changes:
                    raise
        # After an interrupt, any target may have been yet to come.
        asked = [key for key in entries if key in self._asked or not is_last]
        if len(self._failures) == len(asked):
            raise naming(asked[0], self._failures[asked[0]])
        # Remove the old group from failed targets, so that stale draws are not taken for new ones.
        gone = dict.fromkeys([self._group, *[_CONSTANT] * (self._group == "predictions")])
        new = {key: AmendedEntry(entries[key], self._changes.get(key, gone)) for key in asked}
        warning = self._notes.warning(asked, self._failures, len(self._record.keys))
        return self._record.with_entries(new), warning

    def _run_batch(self, readings: Readings) -> bool:
        """Evaluate one batch of models, and return False if that was interrupted."""
        self._asked.update(readings)
        for key, reading in readings.items():
            if isinstance(reading, Exception):
                self._fail(key, reading)
            else:
                posterior = _spaced(reading.posterior, self._settings.draws)
                self._readings[key] = reading._replace(posterior=posterior)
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
        queries = {self._positions[key]: self._query(key) for key in self._readings}
        for count, (position, made) in enumerate(prepare(queries), 1):
            if isinstance(made, Exception):
                self._fail(self._record.keys[position], made)
            else:
                self._evaluators[self._record.keys[position]] = made
            self._display.count("Preparing", count, len(queries))

    def _check_memory(self) -> None:
        sizes = {
            key: evaluator.row_bytes * math.prod(_chains_and_draws(self._readings[key].posterior))
            for key, evaluator in self._evaluators.items()
        }
        total = max(sizes.values(), default=0) if self._record.on_disk else sum(sizes.values())
        if total > (room := memory.room_for_draws()):
            largest = max(sizes, key=sizes.__getitem__)
            fewer = "" if self._group == LOG_LIKELIHOOD else "fewer `draws=`, "
            raise MemoryError(
                f"The {self._group} would take {memory.size(total)}, {memory.size(sizes[largest])} "
                f"of it for target {largest!r}, but there is room for {memory.size(room)}. Ask "
                f"for {fewer}fewer `var_names=`, or some of the models."
            )

    def _work(self, key: Hashable) -> Work:
        """Give each chain its draws, and a seed that also depends on the data and the posterior."""
        evaluator, reading = self._evaluators[key], self._readings[key]
        chains, length = _chains_and_draws(reading.posterior)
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
        self._notes.add_seconds(evaluator, seconds)
        other = second_try(self._query(key), evaluator, found)
        if isinstance(other, Exception):
            self._fail(key, other)
        elif other is not None:
            self._evaluators[key] = other
            return self._work(key)
        elif isinstance(found, Exception):
            self._fail(key, found)
        else:
            self._keep(key, {name: values for (_, name), values in found.items()})
        phase, count = self._group.replace("_", " "), len(self._changes) + len(self._failures)
        self._display.count(phase.capitalize(), count, len(self._asked))
        return None

    def _fail(self, key: Hashable, error: Exception) -> None:
        if self._settings.on_error == "raise":
            raise naming(key, error)
        self._failures[key] = error

    def _keep(self, key: Hashable, arrays: Mapping[str, np.ndarray]) -> None:
        reading = self._readings[key]
        layout, known = reading.query.layout, reading.posterior.coords
        new = draws_group(self._group, arrays, layout, self._created_at, **reading.attrs)
        new = replace(
            new, coords={**new.coords, **{d: known[d] for d in new.leading if d in known}}
        )
        fits = self._allowance.take(size_in_bytes(arrays))
        changes: Changes = {self._group: new if fits else SpilledGroup(new, self._scratch())}
        if self._group == "predictions":
            changes = {**changes, _CONSTANT: data_group("constant_data", layout, self._created_at)}
        self._notes.add(key, reading, self._evaluators[key], new)
        self._changes[key] = changes


def _chains_and_draws(posterior: Group) -> tuple[int, ...]:
    return next(iter(posterior.arrays.values())).shape[:2]


def _spaced(posterior: Group, draws: int | None) -> Group:
    """Take at most that many evenly spaced draws of each chain, with their labels."""
    length = _chains_and_draws(posterior)[1]
    if draws is None or draws >= length:
        return posterior
    at = np.arange(draws) * length // draws
    labels = np.asarray(posterior.coords.get("draw", range(length)))[at]
    arrays = {name: x[:, at] for name, x in posterior.arrays.items()}
    return replace(posterior, arrays=arrays, coords={**posterior.coords, "draw": labels})


def _as_entry(posterior: Group, chain: Mapping[str, np.ndarray]) -> Any:
    """Make an InferenceData of one chain, for PyMC's own functions."""
    coords = {dim: x for dim, x in posterior.coords.items() if dim not in posterior.leading}
    alone = replace(posterior, arrays={name: x[None] for name, x in chain.items()}, coords=coords)
    return inference_data({POSTERIOR: alone.dataset()})
