"""One call that adds a group to a fit: prepare the models, evaluate them, and say what happened."""

from __future__ import annotations

import logging
from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import replace
from datetime import UTC, datetime
from functools import cache, partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from .arguments.queries import Reading, Readings
from .results.compat import inference_data
from .results.entry import data_group, draws_group
from .results.groups import Amended, Group, Spilled
from .results.record import Record
from .results.summary import first_line, in_words, misfit_trouble
from .run.evaluation import Work, evaluate
from .run.progress import ProgressBar
from .storage import memory
from .storage.blobs import Scratch
from .targets.protocol import LOG_LIKELIHOOD, POSTERIOR, Draws, Remark, digest, naming

if TYPE_CHECKING:
    from .models.predict.evaluators import Evaluator
    from .models.predict.preparing import Asked

logger = logging.getLogger("pymc_rivals")
_CONSTANT = "predictions_constant_data"
_WORTH_A_WORD = 3.0
"""In seconds, for models that are slowed but share their code."""


class Settings(NamedTuple):
    draws: int | None
    seed: tuple[int, ...] | None
    progressbar: bool
    cores: int
    executor: Any
    on_error: str


class _Found(NamedTuple):
    """What the new entry and the closing warning need of one target."""

    changes: Mapping[str, Group | Spilled | None]
    remark: Remark | None
    misfit: str | None
    other_observations: bool
    has_potentials: bool


class Evaluation:
    def __init__(self, record: Record, group: str, settings: Settings) -> None:
        self.record, self.group, self.settings = record, group, settings
        self.seed = settings.seed or np.random.SeedSequence().generate_state(4).tolist()
        self.targets: list[int] = []
        self.found: dict[int, _Found] = {}
        self.failures: dict[int, Exception] = {}
        self.seconds: Counter[Remark | None] = Counter()
        self.display, self.created_at = ProgressBar(settings.progressbar, 0.1), datetime.now(UTC)
        self._nbytes, self._scratch = 0, cache(Scratch)
        # These three are of the batch in hand.
        self.readings: dict[int, Reading] = {}
        self.posteriors: dict[int, Group] = {}
        self.evaluators: dict[int, Evaluator] = {}

    def run(self, batches: Iterator[tuple[Readings, bool]]) -> Record:
        is_last = False
        with self.display:
            try:
                for readings, is_last in batches:  # noqa: B007
                    if not self._run_batch(readings):
                        break
            except KeyboardInterrupt:
                if not self.found:
                    raise
        if not is_last:  # any of these may have been yet to come
            self.targets += sorted(self.record.builders.keys() - set(self.targets))
        if len(self.failures) == len(self.targets):
            target, error = min(self.failures.items())
            raise naming(self.record.keys[target], error)
        # An earlier call's group goes even where this one failed, or it would pass for new.
        gone = dict.fromkeys([self.group, *[_CONSTANT] * (self.group == "predictions")])
        changes = {t: self.found[t].changes if t in self.found else gone for t in self.targets}
        builders = self.record.builders
        return self.record.with_entries({t: Amended(builders[t], changes[t]) for t in changes})

    def warning(self) -> str:
        from .models.predict.preparing import ONE_BY_ONE

        failed, done = sorted(self.failures), dict(sorted(self.found.items()))
        remarks: dict[Remark, list[int]] = {}
        for target, found in done.items():
            if found.remark:
                remarks.setdefault(found.remark, []).append(target)
        remedy = {
            LOG_LIKELIHOOD: "LOO is not valid on these. If that is not meant, check the keys.",
            "posterior_predictive": "For new rows pass predictions=True. Otherwise check the keys.",
        }.get(self.group, "")
        troubles = [
            (
                failed,
                f"failed, and have no {self.group}",
                f"The first raised {first_line(self.failures[failed[0]])}" if failed else "",
            ),
            (
                [t for t in self.targets if t not in self.found and t not in self.failures],
                f"were interrupted, and have no {self.group}",
                "Call again with their models.",
            ),
            (
                [t for t in done if remedy and done[t].other_observations],
                "have a model with other observations than they were fitted to",
                remedy,
            ),
            (
                [t for t in done if done[t].has_potentials] * (self.group != LOG_LIKELIHOOD),
                "have a Potential",
                "As in PyMC, it has no part in what is drawn afresh.",
            ),
            misfit_trouble({t: found.misfit for t, found in done.items() if found.misfit}),
        ]
        for remark, targets in remarks.items():
            logger.info("%s", *in_words(self.record.keys, [(targets, *remark)]))
            if remark[0] != ONE_BY_ONE or self.seconds[remark] > _WORTH_A_WORD:
                troubles.append((targets, *remark))
        return "\n".join(in_words(self.record.keys, troubles))

    def _run_batch(self, readings: Readings) -> bool:
        """Returns False if it was interrupted."""
        self.targets += readings
        for target, reading in readings.items():
            if isinstance(reading, Exception):
                self._fail(target, reading)
            else:
                self.readings[target] = reading
                self.posteriors[target] = _spaced(reading.posterior, self.settings.draws)
        self._prepare()
        self._check_memory()
        works = {target: self._work(target) for target in self.evaluators}
        is_whole = evaluate(works, self._receive, self.settings.cores, self.settings.executor)
        self.readings, self.posteriors, self.evaluators = {}, {}, {}
        return is_whole

    def _asked(self, target: int) -> Asked:
        from .models.predict.preparing import Asked

        posterior = self.posteriors[target]
        first = {name: x[0] for name, x in posterior.arrays.items()}
        return Asked(self.readings[target].query, first, partial(_as_entry, posterior))

    def _prepare(self) -> None:
        from .models.predict.preparing import prepare

        fresh = {name for r in self.readings.values() for name in r.query.fresh}
        logger.info("Free variables that are drawn afresh: %s", sorted(fresh))
        for count, (target, made) in enumerate(prepare({t: self._asked(t) for t in self.readings})):
            if isinstance(made, Exception):
                self._fail(target, made)
            else:
                self.evaluators[target] = made
            self.display.counting("Preparing", count + 1, len(self.readings))

    def _check_memory(self) -> None:
        sizes = {
            target: evaluator.row_bytes * int(np.prod(_chains_and_draws(self.posteriors[target])))
            for target, evaluator in self.evaluators.items()
        }
        total = max(sizes.values(), default=0) if self.record.on_disk else sum(sizes.values())
        if total > (room := memory.room_for_draws()):
            largest = max(sizes, key=sizes.__getitem__)
            fewer = "" if self.group == LOG_LIKELIHOOD else "fewer `draws=`, "
            raise MemoryError(
                f"The {self.group} would take {memory.size(total)}, {memory.size(sizes[largest])} "
                f"of it for target {self.record.keys[largest]!r}, but there is room for "
                f"{memory.size(room)}. Ask for {fewer}fewer `var_names=`, or some of the models."
            )

    def _work(self, target: int) -> Work:
        """The streams depend on the model's data and on the posterior, as well as on the seed."""
        from .models.predict.evaluators import Chain

        evaluator, posterior = self.evaluators[target], self.posteriors[target]
        chains, length = _chains_and_draws(posterior)
        arrays = {name: posterior.arrays[name] for name in evaluator.given}
        own = digest(self.readings[target].query.content(), [x[0, :1] for x in arrays.values()])
        states = [
            Chain({name: x[c] for name, x in arrays.items()}, [int(own, 16), target, c, *self.seed])
            for c in range(chains)
        ]
        return Work(self.record.keys[target], evaluator, states, length)

    def _receive(self, target: int, found: Draws | Exception, seconds: float) -> Work | None:
        from .models.predict.preparing import second_try

        evaluator, posterior = self.evaluators[target], self.posteriors[target]
        self.seconds[evaluator.remark] += seconds  # type: ignore[assignment]
        other = second_try(self._asked(target), evaluator, found)
        if other is not None and not isinstance(other, Exception):
            self.evaluators[target] = other
            return self._work(target)
        if isinstance(found, Exception) or other is not None:
            self._fail(target, other or found)  # type: ignore[arg-type]
        else:
            arrays = {name: values for (_, name), values in found.items()}
            reading = self.readings[target]
            layout = reading.query.layout
            new = draws_group(self.group, arrays, layout, self.created_at, **reading.attrs)
            labels = {dim: posterior.coords[dim] for dim in new.leading if dim in posterior.coords}
            self._keep(target, replace(new, coords={**new.coords, **labels}))
        count = len(self.found) + len(self.failures)
        self.display.counting(self.group.replace("_", " ").capitalize(), count, len(self.targets))
        return None

    def _fail(self, target: int, error: Exception) -> None:
        if self.settings.on_error == "raise":
            raise naming(self.record.keys[target], error)
        self.failures[target] = error

    def _keep(self, target: int, new: Group) -> None:
        reading = self.readings[target]
        changes: dict[str, Group | Spilled | None] = {self.group: new}
        self._nbytes += sum(x.nbytes for x in new.arrays.values())
        if self.record.on_disk and self._nbytes > memory.KEPT:
            changes[self.group] = Spilled(new, self._scratch())
        if self.group == "predictions":
            changes[_CONSTANT] = data_group("constant_data", reading.query.layout, self.created_at)
        self.found[target] = _Found(
            changes,
            self.evaluators[target].remark,
            next(iter(new.fitting_dims()[1]), None),
            reading.other_observations,
            reading.query.has_potentials,
        )


def _chains_and_draws(posterior: Group) -> tuple[int, ...]:
    return next(iter(posterior.arrays.values())).shape[:2]


def _spaced(posterior: Group, draws: int | None) -> Group:
    length = _chains_and_draws(posterior)[1]
    if draws is None or draws >= length:
        return posterior
    at = np.arange(draws) * length // draws
    labels = np.asarray(posterior.coords.get("draw", range(length)))[at]
    arrays = {name: x[:, at] for name, x in posterior.arrays.items()}
    return replace(posterior, arrays=arrays, coords={**posterior.coords, "draw": labels})


def _as_entry(posterior: Group, chain: Mapping[str, np.ndarray]) -> Any:
    coords = {dim: x for dim, x in posterior.coords.items() if dim not in posterior.leading}
    alone = replace(posterior, arrays={name: x[None] for name, x in chain.items()}, coords=coords)
    return inference_data({POSTERIOR: alone.dataset()})
