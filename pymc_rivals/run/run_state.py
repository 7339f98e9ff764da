"""What lasts of a run from one call to the next: its traces, its ledger and its failures."""

import logging
import threading
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, MutableMapping
from typing import Any, cast
from weakref import WeakValueDictionary

import numpy as np

from ..allocation import minima
from ..allocation.allocation import Allocation
from ..allocation.ledger import ENDS, GOES_ON, NONE, Ledger
from ..allocation.loss import Loss
from ..convergence.prefix import Prefix, assess_all
from ..samplers.protocol import DrawRequest, Refusal, Sampler, naming
from ..stats.tally import Scheme
from ..storage.binning import Binning
from ..storage.checkpoint.folder import Folder
from ..storage.checkpoint.writer import CheckpointWriter
from ..storage.failures import without_frames
from ..storage.seeds import stream_numbers
from ..storage.trace import Trace
from .looks import Looks, Scorer
from .manifest_options import describe
from .options import Options, Rival
from .pilots import PilotLengths, PilotPlan, PilotRun
from .renewal import renewal
from .shards import PackedSampler, Shards
from .steps import Progress
from .workers.routing import Workers
from .workers.spans import Outcome

logger = logging.getLogger("pymc_rivals")


class RunState:
    """A run's targets, by their positions. Traces only grow, so many allocations can share them.

    A target gets a sampler and a `PilotPlan` from `prepare`, and the plan gives way to its trace.
    """

    def __init__(self, options: Options, shards: Shards) -> None:
        self.options, self.keys = options, tuple(rival.key for rival in options.rivals)
        self.shards, self.samplers = shards, shards.samplers
        shards.keys = self.keys
        self.pilots: dict[int, PilotPlan] = {}
        self.renewals: dict[int, DrawRequest] = {}
        """The warm-ups that traces from an earlier release need before they can go on."""
        self.traces: MutableMapping[int, Trace] = {}
        """Once the bins are fixed, the scheduler and the fits keep the traces alive, and this
        mapping does not. With a checkpoint it always does, as the draws are then on disk."""
        self.failures: dict[int, Exception] = {}
        self._has_raised: set[int] = set()
        self.ledger = Ledger(len(self.keys))
        self.settled = False
        """Whether every pilot is over, so that the bins are fixed for good."""
        self.lock = threading.RLock()
        """Threads that extend fits of one run take turns."""
        by_seconds = options.cost == "seconds"
        self.scorer = Scorer(options.criterion, Loss.of(options.loss), by_seconds, options.block)
        self._entropy = int(np.random.SeedSequence(options.seed).generate_state(1, np.uint64)[0])
        self._streams = stream_numbers(self.keys)
        self._lengths: PilotLengths | None = None
        self.contents = [_digest(rival.source, options) for rival in options.rivals]
        """A digest of each target, by which a union recognises it."""
        self.checkpoint: CheckpointWriter | None = None
        if options.checkpoint:
            contents = [
                digest if isinstance(rival.source, Exception | Sampler) else rival.source.content()
                for rival, digest in zip(options.rivals, self.contents, strict=True)
            ]
            folder, described = Folder(options.checkpoint, self._entropy), describe(options)
            self.checkpoint = CheckpointWriter(
                folder, described, self.keys, contents, self.traces, self.samplers
            )

    @property
    def entropy(self) -> int:
        return self.checkpoint.folder.entropy if self.checkpoint else self._entropy

    def plan_pilots(self, budget: int | None) -> None:
        """Fix the pilots' lengths, unless an earlier call has."""
        self._lengths = self._lengths or PilotLengths(self.options, budget)

    def prepare(self, workers: Workers, resumed: Mapping[int, Any] | None = None) -> Iterator[int]:
        """Give a sampler to each target that has none, compiling as needed, and yield the target.

        ``resumed`` has a chain's state for each target that a checkpoint has draws of.
        """
        assert self._lengths is not None
        options, sound = self.options, {}
        for target, rival in enumerate(options.rivals):
            if isinstance(rival.source, Exception):
                self._fail_pilot(target, rival.source)
            else:
                sound[target] = rival
        if len(self.samplers.keys() | self.failures.keys()) == len(options.rivals):
            return
        # All are prepared together, also after an interrupt, so that the groups stay the same.
        for target, sampler in _samplers(sound, options, self.entropy, resumed or {}, workers):
            if target in self.samplers or target in self.failures:
                continue
            if isinstance(sampler, Exception):
                self._fail_pilot(target, sampler)
                continue
            self.samplers.put(target, sampler)
            traits = self.samplers.traits[target]
            length = self._lengths.take(target, traits.resumable)
            self.pilots[target] = PilotPlan.of(
                target, traits, options, length, self._streams[target]
            )
            yield target

    def resume(self, checkpoint: CheckpointWriter) -> None:
        """Take up the draws that the checkpoint has read."""
        for trace in checkpoint.resume({t: plan.description for t, plan in self.pilots.items()}):
            target = trace.description.position
            if checkpoint.folder.traces[target].has_old_states:
                sampler, chains = self.samplers[target], self.options.chains
                if sampler.resumable and (places := sampler.places(trace.states)):
                    usual = PilotRun(self.pilots[target], sampler, self.entropy, chains).request()
                    self.renewals[target] = renewal(trace, usual, places)
            self.traces[target] = trace
            del self.pilots[target]
        self._score(self.traces if self.settled else ())

    def record_pilot(self, target: int, outcome: Outcome) -> None:
        """Take up a target's first trace, or the error that fails it."""
        if outcome.error is not None:
            return self._fail_pilot(target, outcome.error)
        trace, sampler, marks = outcome.result
        if self.checkpoint:
            self.checkpoint.check_state(target, trace.states[0])
        if sampler is not None:
            self.samplers.put(target, sampler)
        whole = self.pilots.pop(target).description
        trace.description = trace.description._replace(key=whole.key, layout=whole.layout)
        self.traces[target] = trace
        if self.checkpoint:
            self.checkpoint.note(trace, 0, marks)

    def record_renewal(self, target: int, outcome: Outcome) -> None:
        """Take up the new states of the chains that an earlier release began."""
        trace = self.traces[target]
        if outcome.error is not None:
            self._fail_pilot(target, outcome.error)  # if that raises, a later call tries again
            logger.warning(
                "Target %r keeps its draws, but cannot go on, as its new warm-up raised %r.",
                self.keys[target],
                outcome.error,
            )
        else:
            start = trace.length
            trace.append(outcome.result)
            trace.set_attrs(self.samplers[target].settings(trace.states))
            if self.checkpoint:
                self.checkpoint.note(trace, start)
        del self.renewals[target]

    def record_draws(self, target: int, outcome: Outcome) -> None:
        """Add a target's new draws to its trace, and their looks to the ledger."""
        if (progress := outcome.result) is not None:
            trace = self.traces[target]
            start = trace.length
            trace.append(progress.new)
            self._enter_progress(trace, progress)
            if self.checkpoint:
                self.checkpoint.note(trace, start)
            if trace.is_due:
                self._score([target])
        if outcome.error is not None and self.may_leap(target):
            # How far it leapt depended on the round, so find the look before which it fails.
            self._has_raised.add(target)
        elif outcome.error is not None:  # it counts only if the allocation gets this far
            raises = self.options.on_error == "raise"
            self.failures[target] = outcome.error if raises else without_frames(outcome.error)
            self.ledger.fail(target)

    def may_leap(self, target: int) -> bool:
        """Return whether one span of the target may go past several looks."""
        return self.samplers.traits[target].divisible and target not in self._has_raised

    def fix_bins(
        self,
        score_elsewhere: Callable[[Mapping[int, Scheme]], Mapping[int, Progress]] | None = None,
    ) -> None:
        """Choose bins from the pilots, and score the traces.

        If some pilots are missing, the bins are chosen again once those have been drawn.
        ``score_elsewhere`` may score any of the traces, given the scheme of each.
        """
        options, traces = self.options, dict(sorted(self.traces.items()))
        complete = len(traces.keys() | self.failures.keys()) == len(options.rivals)
        complete = complete and not self.renewals
        tail = self.checkpoint.tail if self.checkpoint else options.tail
        binning = Binning(options.bins, options.joint, options.autocorrelation, tail)
        bins = self.checkpoint.bins if self.checkpoint else {}
        if traces.keys() - bins.keys():
            bins = binning.choose(traces) | bins
        if self.checkpoint and complete:
            self.checkpoint.fix_bins(bins)
        schemes = {target: binning.scheme(trace, bins[target]) for target, trace in traces.items()}
        scored = score_elsewhere(schemes) if score_elsewhere else {}
        self.ledger = Ledger(len(options.rivals))
        for target, trace in traces.items():
            trace.start_scoring(schemes[target], options.criterion)
            self.ledger.rising[target] = _may_rise(trace, options)
            if target in scored:
                self._enter_progress(trace, scored[target])
        self._score(target for target in traces if target not in scored)
        for target in traces.keys() & self.failures.keys():  # its renewal failed
            if self.ledger.goes_on(target):
                self.ledger.fail(target)
        self.settled = complete
        if complete and not self.checkpoint:
            self.traces = WeakValueDictionary(self.traces)

    def allocation(self, earlier: Allocation | None = None) -> Allocation:
        """Return ``earlier`` if the bins it was made with still hold, or else just the pilots."""
        options, ledger = self.options, self.ledger
        if earlier is not None and earlier.ledger is ledger:
            return earlier
        weights = np.array([rival.weight for rival in options.rivals])
        allocation = Allocation(ledger, weights, self.scorer.loss, options.equal, minima.SHARE)
        for target in np.flatnonzero(ledger.first != NONE).tolist():
            allocation.admit(target, self.traces[target].description.cap)
        return allocation

    def allocated(self, allocation: Allocation) -> dict[int, Prefix]:
        """Return the draws that the allocation has paid for, of each target that has not failed."""
        targets, used = np.flatnonzero(allocation.standing).tolist(), allocation.rivals["used"]
        return {target: Prefix(self.traces[target], int(used[target])) for target in targets}

    def assess(self, prefixes: Iterable[Prefix]) -> None:
        assess_all(prefixes, self.options.cores if self.options.criterion.thread_safe else 1)

    def settle_errors(self, allocation: Allocation) -> None:
        """Assess the allocated draws, which may end between looks, and tell the allocation."""
        allocated = self.allocated(allocation)
        self.assess(allocated.values())
        for target, prefix in allocated.items():
            allocation.correct(target, prefix.assessment.criterion_error)

    def snapshot(self, allocation: Allocation) -> dict[Hashable, Prefix]:
        """Return each target's assessed draws by key, in copies that later draws do not change.

        A target that failed in mid-run has all that it finished.
        """
        self.settle_errors(allocation)
        failed = np.flatnonzero(allocation.rivals["failed"]).tolist()
        salvaged = {t: Prefix(self.traces[t], self.traces[t].length) for t in failed}
        self.assess(salvaged.values())
        every = sorted((self.allocated(allocation) | salvaged).items())
        return {self.keys[target]: Prefix(trace.copy(), n) for target, (trace, n) in every}

    def _fail_pilot(self, target: int, error: Exception) -> None:
        if isinstance(error, Refusal) or self.options.on_error == "raise":
            raise naming(self.keys[target], error)
        self.failures[target] = without_frames(error)

    def _score(self, targets: Iterable[int]) -> None:
        """Score every whole span of these targets that has not been scored."""
        ledger, due = self.ledger, []
        for target in targets:
            if ledger.first[target] == NONE or ledger.goes_on(target):
                due.append(trace := self.traces[target])
                ledger.reach[target] = trace.length
        for trace, looks in self.scorer.score(due):
            self._enter(trace, looks)

    def _enter_progress(self, trace: Trace, progress: Progress) -> None:
        trace.score_next_at(progress.upcoming)
        self._enter(trace, progress.looks)

    def _enter(self, trace: Trace, looks: Looks | None) -> None:
        target = trace.description.position
        self.ledger.reach[target], self.ledger.due[target] = trace.length, trace.next_scoring
        if looks:
            fate = ENDS if trace.upcoming is None else GOES_ON
            self.ledger.add(
                target, looks.draws, looks.errors, looks.priorities, fate, looks.hopeless
            )


def _may_rise(trace: Trace, options: Options) -> bool:
    """Return False if the user set the minimum, or asked for equal shares or the paper's rule."""
    rival = options.rivals[trace.description.position]
    ours = options.autocorrelation and options.block != 1 and not options.equal
    can_lack_ess = trace.is_weighted or not trace.layout.independent
    return ours and can_lack_ess and rival.min_draws is None and rival.weight > 0


def _digest(source: Any, options: Options) -> str:
    """Return a model's digest. Any other target is hashed only for a checkpoint."""
    is_sampler = isinstance(source, Sampler)
    if isinstance(source, Exception) or (is_sampler and not options.checkpoint):
        return ""
    return source.content() if is_sampler else source.digest()


def _samplers(
    rivals: Mapping[int, Rival],
    options: Options,
    entropy: int,
    resumed: Mapping[int, Any],
    workers: Workers,
) -> Iterator[tuple[int, Sampler | PackedSampler | Exception]]:
    yield from ((t, own.source) for t, own in rivals.items() if isinstance(own.source, Sampler))
    if models := {t: own for t, own in rivals.items() if not isinstance(own.source, Sampler)}:
        from .prepare_models import ModelPreparer

        preparer = ModelPreparer(entropy, options.chains, resumed)
        if options.builder:
            yield from options.builder.prepare(workers, models, preparer)
        else:
            yield from preparer.samplers({t: cast(Any, own.source) for t, own in models.items()})
