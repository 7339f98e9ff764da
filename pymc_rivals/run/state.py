"""What lasts of a run from one call to the next: its tapes, its ledger and its failures."""

import dataclasses
import threading
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from ..schedule.allocation import UNLIMITED, Allocation
from ..schedule.ledger import NONE
from ..targets.protocol import Block, Refusal, Sampler, naming
from ..workers.shipping import Shipper
from ..workers.tasks import Outcome, Task
from . import minima, pilots
from .checkpointing import Checkpointer
from .options import DEFAULT_DRAWS, Options
from .report import Report, Result, assess, for_each
from .scoring import Scorer
from .tape import Tape


class RunState:
    """Tapes only grow, so any number of allocations can share them."""

    def __init__(self, options: Options) -> None:
        self.options = options
        self._entropy = int(np.random.SeedSequence(options.seed).generate_state(1, np.uint64)[0])
        self.tapes: dict[int, Tape] = {}
        path = options.checkpoint
        self.checkpoint = Checkpointer(path, options, self.tapes, self._entropy) if path else None
        self.lock = threading.RLock()
        """Threads that extend fits of one run take turns."""
        self.shipper = Shipper()
        self.scorer = Scorer(options)
        self.failures: dict[int, Exception] = {}
        self.settled = False
        """Whether every pilot is over, so that the bins are fixed for good."""
        self._pilots: list[int] | None = None
        self._share, self._spare = DEFAULT_DRAWS, UNLIMITED
        self._results: dict[int, Result] = {}

    @property
    def entropy(self) -> int:
        return self.checkpoint.folder.entropy if self.checkpoint else self._entropy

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
                self.tapes[target] = self._blank_tape(target, sampler)
                yield target

    def fail_pilot(self, target: int, error: Exception) -> None:
        if isinstance(error, Refusal) or self.options.on_error == "raise":
            raise naming(self.options.rivals[target].key, error)
        self.failures[target] = error

    def record(self, task: Task, outcomes: list[Outcome]) -> bool:
        """Put what a target's chains gave on its tape. Returns whether to repeat its pilot."""
        target, tape = task.target, self.tapes[task.target]
        error = next((o.result for o in outcomes if isinstance(o.result, Exception)), None)
        if error is not None:
            if task.warmup:
                self.fail_pilot(target, error)
            else:  # it counts only if the allocation gets this far
                self.failures[target] = error
                self.scorer.ledger.fail(target)
            return False
        blocks = [o.result for o in outcomes if isinstance(o.result, Block)]
        seconds = sum(o.seconds for o in outcomes)
        tape.warmup_seconds += sum(o.warmup_seconds for o in outcomes)
        if task.warmup and self.checkpoint:
            self.checkpoint.check_state(target, blocks[0].state)
        if task.warmup and (
            (not self.format_1 and pilots.restart_lost(tape, blocks))
            or (any(b.divergent.size for b in blocks) and pilots.take_more_care(tape))
        ):
            tape.warmup_seconds += seconds
            return True
        tape.record(blocks, task.span.stop)
        tape.seconds += seconds
        if not task.warmup:
            self.scorer.catch_up(target, tape)
        elif tape.rival.thin is None:
            tape.thin_out(pilots.choose_thin(tape), self.options.keep_all)
        return False

    def fix_bins(self) -> None:
        """Choose bins from the pilots, and score the tapes. With pilots missing, only for now."""
        tapes = self.piloted
        complete = len(tapes.keys() | self.failures.keys()) == len(self.options.rivals)
        self.scorer, self._results = Scorer(self.options), {}
        schemes = pilots.choose_schemes(
            tapes, self.options, self.checkpoint.bins if self.checkpoint else {}
        )
        for target, tape in tapes.items():
            tape.scheme = schemes[target]
            self.scorer.ledger.rising[target] = (
                minima.may_rise(tape, self.options) and not self.format_1
            )
            self.scorer.catch_up(target, tape)
            if self.checkpoint and complete:
                self.checkpoint.bins.setdefault(target, tape.scheme.bins)
        self.settled = complete

    def allocation(self, earlier: Allocation | None = None) -> Allocation:
        """``earlier`` if the bins it was made with still hold, or else one of just the pilots."""
        options, ledger = self.options, self.scorer.ledger
        if earlier is not None and earlier.ledger is ledger:
            return earlier
        weights = np.array([rival.weight for rival in options.rivals])
        allocation = Allocation(ledger, weights, options.average, options.equal)
        for target in np.flatnonzero(ledger.first != NONE).tolist():
            allocation.admit(target, self.tapes[target].cap)
        return allocation

    def settle_errors(self, allocation: Allocation) -> dict[int, Result]:
        """Assess the draws as they stand, and tell the allocation their errors."""
        used = allocation.rivals["used"]
        standing = np.flatnonzero(allocation.standing).tolist()
        stale = [
            t for t in standing if t not in self._results or self._results[t].length != used[t]
        ]
        results = for_each(
            lambda tape, length: assess(tape, length, self.scorer),
            [(self.tapes[target], int(used[target])) for target in stale],
            self.options.cores if self.options.criterion.thread_safe else 1,
        )
        self._results.update(zip(stale, results, strict=True))
        for target in standing:
            allocation.correct(target, self._results[target].criterion_error)
        return {target: self._results[target] for target in standing}

    def report(
        self, earlier: Allocation | None, stopped_by: str | None, reason: str | None
    ) -> Report:
        options, allocation = self.options, self.allocation(earlier)
        results = self.settle_errors(allocation)
        failures, salvaged = {}, {}
        for target in range(len(options.rivals)):
            if target not in results:
                failures[target] = self.failures.get(target) or _unfinished(stopped_by)
                if allocation.rivals["failed"][target]:
                    salvaged[target] = assess(
                        self.tapes[target], self.tapes[target].length, self.scorer
                    )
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
        )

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
        return Tape(
            rival,
            sampler,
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


def _unfinished(stopped_by: str | None) -> Exception:
    if stopped_by == "seconds":
        return TimeoutError("Time ran out before its pilot was finished.")
    return InterruptedError("The run stopped before its pilot was finished.")
