"""What lasts of a run from one call to the next: its tapes, its ledger and its failures."""

import dataclasses
import threading
from collections.abc import Iterator, Mapping
from datetime import UTC, datetime
from typing import Any

import numpy as np

from ..schedule.allocation import UNLIMITED, Allocation
from ..schedule.ledger import ENDS, GOES_ON, NONE, Ledger
from ..targets.protocol import Refusal, Sampler, naming
from ..workers.shipping import Shipper
from ..workers.tasks import Draw, Outcome, Task
from . import minima, pilots
from .advice import advise
from .assessment import Assessor, Place
from .checkpointing import Checkpointer
from .options import DEFAULT_DRAWS, Options
from .report import Report, Result, unfinished
from .schemes import Binning
from .scoring import Looks, Scorer, joined
from .tape import About, Tape


class RunState:
    """Tapes only grow, so any number of allocations can share them."""

    def __init__(self, options: Options) -> None:
        self.options = options
        self._entropy = int(np.random.SeedSequence(options.seed).generate_state(1, np.uint64)[0])
        self.tapes: dict[int, Tape] = {}
        self.samplers: dict[int, Sampler] = {}
        self.checkpoint = (
            Checkpointer(options.checkpoint, options, self.tapes, self.samplers, self._entropy)
            if options.checkpoint
            else None
        )
        self.lock = threading.RLock()
        """Threads that extend fits of one run take turns."""
        self.shipper = Shipper()
        by_seconds = options.cost == "seconds"
        self.scorer = Scorer(options.criterion, options.average, by_seconds, options.block)
        self._start_ledger()
        self.failures: dict[int, Exception] = {}
        self.settled = False
        """Whether every pilot is over, so that the bins are fixed for good."""
        self._pilots: list[int] | None = None
        self._share, self._spare = DEFAULT_DRAWS, UNLIMITED

    @property
    def entropy(self) -> int:
        return self.checkpoint.folder.entropy if self.checkpoint else self._entropy

    @property
    def policy(self) -> minima.Policy:
        return self.checkpoint.policy if self.checkpoint else minima.Policy()

    @property
    def format_1(self) -> bool:
        """Such a checkpoint goes on with a diagonal metric, no restarts, and fixed minima."""
        return self.checkpoint is not None and self.checkpoint.folder.format == 1

    @property
    def piloted(self) -> dict[int, Tape]:
        return {target: tape for target, tape in sorted(self.tapes.items()) if tape.length}

    def plan_pilots(self, budget: int | None) -> list[int]:
        if self._pilots is None:
            self._pilots = pilots.pilot_lengths(self.options, budget)
            if budget is not None:
                self._share, self._spare = budget // len(self._pilots), budget - sum(self._pilots)
        return self._pilots

    def prepare(self, resumed: Mapping[int, Any] | None = None) -> Iterator[int]:
        """Give a tape to each target that has none, compiling as needed, and yield its number."""
        options, sources = self.options, {}
        for target, rival in enumerate(options.rivals):
            if isinstance(rival.source, Exception):
                self.fail_pilot(target, rival.source)
            else:
                sources[target] = rival.source
        if len(self.tapes.keys() | self.failures.keys()) == len(options.rivals):
            return
        # All are prepared together, also after an interrupt, so that the groups stay the same.
        for target, sampler in _samplers(sources, self.entropy, options.chains, resumed or {}):
            if target in self.tapes or target in self.failures:
                continue
            if isinstance(sampler, Exception):
                self.fail_pilot(target, sampler)
            else:
                self.samplers[target] = sampler
                self.tapes[target] = self._blank_tape(target, sampler)
                yield target

    def fail_pilot(self, target: int, error: Exception) -> None:
        if isinstance(error, Refusal) or self.options.on_error == "raise":
            raise naming(self.options.rivals[target].key, error)
        self.failures[target] = error

    def record(self, task: Task, outcome: Outcome) -> bool:
        """Put what a target's chains gave on its tape. Returns whether to repeat its pilot."""
        target, tape = task.target, self.tapes[task.target]
        if isinstance(task, Draw) and task.is_pilot:
            return self._record_pilot(target, outcome)
        if outcome.result is not None:
            if isinstance(task, Draw):
                tape.append(tape.stacked(outcome.result, task.span.stop, outcome.seconds))
            else:
                drawn, looks, tape.upcoming = outcome.result
                tape.append(drawn)
                self._enter(target, looks)
            if self.checkpoint:
                self.checkpoint.note(target)
            self.catch_up(target)
        if outcome.error is not None:  # it counts only if the allocation gets this far
            self.failures[target] = outcome.error
            self.ledger.fail(target)
        return False

    def catch_up(self, target: int) -> None:
        """Score every whole stretch on the tape that has not been scored."""
        tape, looks = self.tapes[target], list[Looks]()
        if self.ledger.first[target] == NONE or self.ledger.goes_on(target):
            try:
                looks += self.scorer.stretches(tape)
            finally:
                self._enter(target, joined(looks))

    def fix_bins(self) -> None:
        """Choose bins from the pilots, and score the tapes. With pilots missing, only for now."""
        options, tapes = self.options, self.piloted
        complete = len(tapes.keys() | self.failures.keys()) == len(options.rivals)
        tail = self.checkpoint.tail if self.checkpoint else options.tail
        binning = Binning(options.bins, options.joint, options.autocorrelation, tail)
        bins = self.checkpoint.bins if self.checkpoint else {}
        if tapes.keys() - bins.keys():
            bins = binning.choose(tapes) | bins
        if self.checkpoint and complete:
            self.checkpoint.fix_bins(bins)
        self._start_ledger()
        for target, tape in tapes.items():
            tape.scheme, tape.upcoming = binning.scheme(tape, bins[target]), np.array([tape.pilot])
            rises = minima.may_rise(tape, options.rivals[target], options)
            self.ledger.rising[target] = rises and not self.format_1
            self.catch_up(target)
        self.settled = complete

    def allocation(self, earlier: Allocation | None = None) -> Allocation:
        """``earlier`` if the bins it was made with still hold, or else one of just the pilots."""
        options, ledger = self.options, self.ledger
        if earlier is not None and earlier.ledger is ledger:
            return earlier
        weights = np.array([rival.weight for rival in options.rivals])
        allocation = Allocation(ledger, weights, options.average, options.equal, self.policy.share)
        for target in np.flatnonzero(ledger.first != NONE).tolist():
            allocation.admit(target, self.tapes[target].about.cap)
        return allocation

    def settle_errors(self, allocation: Allocation) -> None:
        """Assess the draws as they stand, and tell the allocation their errors."""
        places = standing(allocation)
        for (target, _), quality in zip(places, self.assessor.of(places), strict=True):
            allocation.correct(target, quality.criterion_error)

    def report(
        self, earlier: Allocation | None, stopped_by: str | None, reason: str | None
    ) -> Report:
        options, allocation, now = self.options, self.allocation(earlier), datetime.now(UTC)
        self.settle_errors(allocation)
        broken = np.flatnonzero(allocation.rivals["failed"]).tolist()
        results, salvaged = (
            {
                target: Result.of(self.tapes[target], length, quality, now)
                for (target, length), quality in zip(places, self.assessor.of(places), strict=True)
            }
            for places in (standing(allocation), [(t, self.tapes[t].length) for t in broken])
        )
        failures = {
            target: self.failures.get(target) or unfinished(stopped_by)
            for target in range(len(options.rivals))
            if target not in results
        }
        return Report(
            tuple(rival.key for rival in options.rivals),
            results,
            failures,
            frozenset(failures.keys() - self.failures.keys()),
            salvaged,
            allocation.history,
            allocation.loss,
            stopped_by,
            reason,
            {"loss": options.loss, "chains": options.chains, "criterion": options.criterion.name},
            {target: split for target in results if (split := self.samplers[target].apart)},
            self.checkpoint is not None,
            now,
            advise(allocation, results),
        )

    def _start_ledger(self) -> None:
        options = self.options
        self.ledger = Ledger(len(options.rivals))
        self.assessor = Assessor(self.tapes, options.criterion, options.cores)

    def _enter(self, target: int, looks: Looks | None) -> None:
        tape = self.tapes[target]
        self.ledger.reach[target] = tape.length
        if looks:
            self.ledger.add(target, *looks, ENDS if tape.upcoming is None else GOES_ON)

    def _record_pilot(self, target: int, outcome: Outcome) -> bool:
        if outcome.error is not None:
            self.fail_pilot(target, outcome.error)
            return False
        tape, sampler, blocks = self.tapes[target], self.samplers[target], outcome.result
        rival = self.options.rivals[target]
        tape.warmup_seconds += outcome.warmup_seconds
        if self.checkpoint:
            self.checkpoint.check_state(target, blocks[0].state)
        again = (not self.format_1 and pilots.restart_lost(tape, sampler, rival.key, blocks)) or (
            any(b.divergent.size for b in blocks) and pilots.take_more_care(tape, sampler)
        )
        if not again:
            try:
                self.samplers[target] = pilots.checked(tape, sampler, blocks)
            except Exception as error:
                self.fail_pilot(target, error)
                return False
            again = self.samplers[target].program is not sampler.program
        if again:
            tape.warmup_seconds += outcome.seconds
            return True
        tape.append(tape.stacked(blocks, tape.pilot, outcome.seconds))
        tape.attrs = sampler.settings(tape.states)
        if rival.thin is None:
            tape.thin_out(pilots.choose_thin(tape), self.options.keep_all)
        if self.checkpoint:
            self.checkpoint.note(target)
        return False

    def _blank_tape(self, target: int, sampler: Sampler) -> Tape:
        options, rival = self.options, self.options.rivals[target]
        assert not isinstance(rival.source, Exception)
        layout = rival.source.layout
        overrides = {
            name: {**getattr(layout, name), **given} for name, given in options.labels.items()
        }
        thin, pilot = rival.thin or 1, self.plan_pilots(None)[target]
        if not sampler.resumable:  # its pilot is its equal share, as far as the minima leave room
            more = max(min(self._share, rival.max_draws or UNLIMITED) - pilot, 0)
            more = min(more, self._spare)
            pilot, self._spare = pilot + more, self._spare - more
        about = About(
            sampler.name,
            rival.request.monitored(layout),
            rival.request.shown(layout),
            sampler.moving,
            sampler.default_tune if rival.tune is None else rival.tune,
            (rival.max_draws or UNLIMITED) if sampler.resumable else pilot,
            rival.weight,
            sampler.has_target_accept,
            sampler.program and sampler.program.token,
            sampler.remark,
        )
        return Tape(
            about,
            dataclasses.replace(layout, **overrides),  # type: ignore[arg-type]
            pilot,
            thin,
            1 if options.keep_all else thin,
            rival.target_accept,
            remark=sampler.remark,
        )


def _samplers(
    sources: Mapping[int, Any], entropy: int, chains: int, resumed: Mapping[int, Any]
) -> Iterator[tuple[int, Sampler | Exception]]:
    yield from ((t, source) for t, source in sources.items() if isinstance(source, Sampler))
    if models := {t: source for t, source in sources.items() if not isinstance(source, Sampler)}:
        from ..models.grouping import prepare_models

        yield from prepare_models(models, np.random.SeedSequence(entropy), chains, resumed)


def standing(allocation: Allocation) -> list[Place]:
    targets = np.flatnonzero(allocation.standing)
    return list(zip(targets.tolist(), allocation.rivals["used"][targets].tolist(), strict=True))
