"""One call's work: run the pilots that are missing, then follow the allocation until it stops."""

import logging
import math
from collections.abc import Sequence
from contextlib import ExitStack, suppress

import numpy as np

from ..compat import is_closed
from ..schedule import greedy
from ..schedule.allocation import UNLIMITED, Allocation
from ..schedule.frontier import Frontier
from ..schedule.ledger import WANTING
from ..targets.protocol import Sampler, naming
from ..workers.blas import single_threaded_blas
from ..workers.dispatcher import Dispatcher, Done
from ..workers.stopping import StopFlag
from . import minima
from .assessment import Place
from .first_call import compiling_aside
from .options import Limits
from .pilots import pilot_task
from .progress import ProgressBar
from .resources import FinishingTime, MemoryLimit
from .scoring import patience
from .state import RunState, standing
from .visits import Advance, Review, next_span

logger = logging.getLogger("pymc_rivals")
_LEEWAY = 1.3
"""A worker goes on by itself for at most this many times the length that was expected."""


class Loop:
    """``allocation`` is brought up to date, or replaced if the bins that it was made with are."""

    def __init__(self, state: RunState, allocation: Allocation | None, limits: Limits) -> None:
        self.state, self.options, self.tapes = state, state.options, state.tapes
        self.samplers = state.samplers
        self.limits, self.allocation = limits, state.allocation(allocation)
        size, before = len(self.options.rivals), 0 if allocation is None else allocation.spent
        self.budget = None if limits.draws is None else limits.draws * size
        self.total = UNLIMITED if self.budget is None else before + self.budget
        self.executor = self.options.executor
        if is_closed(self.executor):
            self.executor = None
            if not limits.one_block:
                logger.warning("The executor is closed, so the run goes on on this machine.")
        self.stopped_by: str | None = None
        self.reason: str | None = None
        self._frontier: Frontier | None = None
        self._opening: Allocation | None = None
        """The allocation as the competition began."""
        self._reviewing = 0
        self._memory = MemoryLimit(self.options.chains, size, state.checkpoint is not None)
        self._finishing = FinishingTime(min(self.options.cores, size))

    def run(self) -> int | None:
        """Returns the target that was stepped, if the limit was one block."""
        state = self.state
        try:
            stepped = self._run()
            if (
                len(state.failures) == len(self.options.rivals)
                and not self.allocation.standing.any()
            ):
                first = min(state.failures)
                raise naming(self.options.rivals[first].key, state.failures[first])
        except Exception as error:
            if state.piloted:
                with suppress(Exception):  # it may be scoring that raises
                    self._keep_what_is_ready()
            if is_closed(self.executor):
                raise RuntimeError(
                    "The executor was closed during the run, or lost its scheduler. Go on with "
                    "`partial_fit.extend`, or repeat the call if it has a checkpoint."
                ) from error
            raise
        return stepped

    def _run(self) -> int | None:
        state, options, one_block, stepped = self.state, self.options, self.limits.one_block, None
        state.plan_pilots(self.budget)
        with ExitStack() as stack:
            if state.checkpoint:
                stack.enter_context(state.checkpoint.opened())
            stack.enter_context(single_threaded_blas())
            self.stop = stack.enter_context(StopFlag(self.limits.deadline))
            self.display = stack.enter_context(ProgressBar(options.progressbar and not one_block))
            processes = not (one_block and state.settled)
            self.workers = Dispatcher(
                options.cores, self.executor, state.shipper, self.stop, processes
            )
            try:
                if processes:
                    self.workers.connect()
                self._resume()
                self._run_pilots()
                stepped = None if self.stop.reason else self._compete()
            except KeyboardInterrupt:
                self.stop.request("interrupt")
            finally:
                self._wind_down()
            self._show(final=True)
        return stepped

    def _resume(self) -> None:
        state, checkpoint = self.state, self.state.checkpoint
        with self.stop.interruptible():
            if not checkpoint or (resumed := checkpoint.read()) is None:
                return
            list(state.prepare(resumed))
        checkpoint.load()
        for target, tape in self.tapes.items():
            if state.settled and tape.scheme:
                state.catch_up(target)

    def _run_pilots(self) -> None:
        state = self.state
        if state.settled and self.limits.one_block:
            return
        for target in self.tapes:
            self._admit(target)
        if state.settled:
            return
        has_models = any(not isinstance(r.source, Sampler | Exception) for r in self.options.rivals)
        with compiling_aside(has_models and self.options.cores > 1) as is_compiling:
            self._draw_pilots()
            while not self.stop.reason and is_compiling():
                pass
        if not self.stop.reason:
            state.fix_bins()
            self.allocation = state.allocation()

    def _draw_pilots(self) -> None:
        state = self.state
        waiting = [t for t, tape in self.tapes.items() if not (tape.length or t in state.failures)]
        fresh = state.prepare()
        while not self.stop.reason:
            with self.stop.interruptible():
                prepared = next(fresh, None)
            if prepared is not None:
                self._admit(prepared)
                waiting.append(prepared)
                self._show()
            # Against a deadline, some pilots should finish before the next model is compiled.
            if prepared is None or self.limits.deadline is not None:
                for target in waiting:
                    self._start_pilot(target)
                waiting.clear()
                while (
                    self.workers.busy if prepared is None else self.workers.behind
                ) and not self.stop.reason:
                    self._collect()
            if prepared is None:
                return

    def _admit(self, target: int) -> None:
        tape, sampler, key = (
            self.tapes[target],
            self.samplers[target],
            self.options.rivals[target].key,
        )
        self._memory.admit(
            key, tape, sampler.row_bytes, (self.limits.draws or 0) * self.limits.fixed
        )
        self._finishing.stored += tape.nbytes
        self.workers.admit(key, sampler)

    def _start_pilot(self, target: int, urgent: bool = False) -> None:
        state, rival = self.state, self.options.rivals[target]
        metric = "diag" if state.format_1 else rival.metric
        task = pilot_task(
            target, self.tapes[target], rival, self.options.chains, state.entropy, metric
        )
        self.workers.add(self.samplers[target], task, urgent)

    def _compete(self) -> int | None:
        allocation = self.allocation
        judged_at = 0
        if self.limits.one_block:
            if self._wanting(allocation.resting_looks()):
                allocation.open(UNLIMITED, None)
            allocation.open_for_one_block()
        else:
            self._opening = allocation.copy() if allocation.ledger.rising.any() else None
            allocation.open(self.total, self.limits.tolerance)
            self._frontier = Frontier(allocation, self._is_parallel)
        while not self.stop.reason and not self.stopped_by:
            verdict, target = allocation.advance()
            if verdict == greedy.WAITING:
                self._wait_for(target)
                # A run against the clock never comes to rest, so it is judged on the way.
                if self.limits.deadline is not None and allocation.spent > 1.5 * judged_at:
                    judged_at = allocation.spent
                    self._raise_minima(rewind=False)
            elif verdict == greedy.FAILED:
                if self.options.on_error == "raise":
                    raise naming(self.options.rivals[target].key, self.state.failures[target])
                allocation.fail(target)
            elif verdict == greedy.STEPPED:
                return target
            elif not self._raise_minima(rewind=verdict == greedy.BUDGET):
                self._conclude(verdict)
        return None

    def _wanting(self, looks: np.ndarray) -> list[int]:
        """Judge those of the looks that are unjudged, and return the targets found wanting."""
        state, ledger, wanting = self.state, self.allocation.ledger, set[int]()
        for batch in minima.unjudged(looks, ledger):
            if self.stop.reason:
                break
            if state.checkpoint:
                state.checkpoint.get_ahead()
            self._review([*batch.values()])
            wanting.update(minima.judge(batch, ledger, self.tapes, state.assessor, state.policy))
        return sorted(wanting)

    def _is_parallel(self, target: int) -> bool:
        return self.workers.is_parallel(self.samplers[target])

    def _review(self, places: Sequence[Place]) -> None:
        """Have those assessed whose draws a cluster holds. The rest are assessed when asked for."""
        workers, criterion = self.workers, self.options.criterion
        waiting = [p for p in places if workers.is_kept_afar(self.samplers[p[0]])]
        if self.limits.one_block or not (waiting and criterion.thread_safe):
            return
        waiting = self.state.assessor.unknown(waiting)
        while (waiting or self._reviewing) and not self.stop.reason:
            later = []
            for target, length in waiting:
                if workers.is_working_on(target):
                    later.append((target, length))
                else:
                    review = Review(target, self.tapes[target].copy(), criterion, length)
                    workers.add(self.samplers[target], review)
                    self._reviewing += 1
            waiting = later
            self._collect()

    def _raise_minima(self, rewind: bool) -> bool:
        """Return False if the allocation stands. If the budget is spent, it is shared out again."""
        allocation, ledger = self.allocation, self.allocation.ledger
        if not ledger.rising.any():
            return False
        looks = allocation.deciding_looks() if rewind else allocation.resting_looks()
        if not (wanting := self._wanting(looks)):
            return bool(self.stop.reason)
        last = ledger.looks["need"][ledger.last[wanting]] == WANTING
        if rewind and self._opening:
            allocation.rewind(self._opening)
        allocation.open(self.total, self.limits.tolerance)
        for target in np.compress(last, wanting).tolist():
            if self._is_parallel(target) and not self.workers.is_working_on(target):
                self._start_stretch(target, urgent=False)
        return True

    def _wait_for(self, target: int) -> None:
        limits, tape = self.limits, self.tapes[target]
        endless = limits.draws is None and limits.deadline is None and tape.length >= patience(tape)
        reason = self._memory.why_full(tape)
        if endless and limits.tolerance and not reason:
            rival, row_bytes = self.options.rivals[target], self.samplers[target].row_bytes
            loss = rival.weight * self.allocation.rivals["error"][target]
            loss /= len(self.options.rivals) if self.options.average else 1
            reason = self._memory.why_endless(rival.key, tape, row_bytes, limits.tolerance, loss)
        if reason:
            self.stopped_by, self.reason = "exhausted", reason
            return
        frontier = self._frontier
        if not self.workers.is_working_on(target):
            self._start_stretch(target, urgent=True)
            if frontier and self._is_parallel(target):
                for other in frontier.overlooked(lambda t: self.tapes[t].next_look):
                    self._start_stretch(other, urgent=False)
        while frontier and self.workers.hungry and (ahead := frontier.next()) is not None:
            self._start_stretch(ahead, urgent=False)
        self._collect()

    def _start_stretch(self, target: int, urgent: bool) -> None:
        """Where the budget is very likely to ask for more, the worker goes on by itself."""
        tape, sampler, frontier = self.tapes[target], self.samplers[target], self._frontier
        if (looks := tape.upcoming) is None:
            return
        threshold, expected, rival = math.inf, 0, self.allocation.rivals[target]
        if frontier and self.limits.fixed and (sampler.divisible or self._is_parallel(target)):
            threshold, expected = frontier.goal(target)
        most = int(min(rival["limit"], rival["used"] + self.allocation.remaining))
        may_leap = sampler.divisible and len(looks) == 1 and not self.options.block
        span = next_span(tape, may_leap, expected)
        if sampler.divisible and len(looks) == 1:  # no need to draw what cannot be paid for
            span = span._replace(stop=min(span.stop, most))
        if span.length <= 0:
            return
        task = Advance(
            target,
            tape.copy(),
            self.state.scorer,
            span,
            self.options.chains,
            threshold,
            min(expected, most),
            min(int(_LEEWAY * expected), most),
            may_leap,
        )
        self.workers.add(
            sampler, task if self.options.criterion.thread_safe else task.plain(), urgent
        )
        if frontier:
            frontier.started(target, max(span.stop, task.expected))

    def _collect(self) -> None:
        checkpoint = self.state.checkpoint
        for done in self.workers.collect():
            self._record(done)
            if self._frontier and not isinstance(done[0], Review):
                self._frontier.finished(done[0].target)
        if checkpoint and checkpoint.due:
            checkpoint.flush(wait=False)
        self._show()

    def _record(self, done: Done) -> None:
        (task, outcome), tape = done, self.tapes[done[0].target]
        before = tape.nbytes
        if isinstance(task, Review):
            self._reviewing -= 1
            if outcome.result is not None:
                self.state.assessor.note(task.target, task.length, outcome.result)
        elif self.state.record(task, outcome):
            self._start_pilot(task.target, urgent=True)
        elif new := tape.nbytes - before:
            self._memory.grown += new
            if self.limits.deadline is not None:
                self.stop.reserve = self._finishing.after(new, tape, self.tapes.values())

    def _conclude(self, verdict: int) -> None:
        allocation, tolerance = self.allocation, self.limits.tolerance
        self._review(standing(allocation))
        if tolerance is not None:
            self.state.settle_errors(allocation)
            if allocation.loss <= tolerance:
                self.stopped_by = "tolerance"
                return
            allocation.open(self.total, tolerance)
            if verdict == greedy.TOLERANCE and not allocation.is_content:
                return  # the last looks read too low
        self.stopped_by = "budget" if verdict == greedy.BUDGET else "exhausted"
        if tolerance is not None and verdict != greedy.BUDGET:
            over = (
                allocation.standing & ~allocation.rivals["active"] & (allocation.losses > tolerance)
            )
            keys = [self.options.rivals[target].key for target in np.flatnonzero(over)[:5]]
            self.reason = (
                f"tolerance={tolerance:g} cannot be reached (the loss is {allocation.loss:.3g}): "
                f"targets such as {keys} have stalled or are at max_draws."
            )

    def _wind_down(self) -> None:
        """Keep all that is finished, whatever ended the call."""
        try:
            for done in self.workers.close():
                if done[1].result is not None:
                    self._record((done[0], done[1]._replace(error=None)))
            if self.stop.reason and not self.stopped_by:
                self.stopped_by = self.stop.reason
                self._keep_what_is_ready()
        finally:
            if self.state.checkpoint:
                self.state.checkpoint.flush(wait=True)

    def _keep_what_is_ready(self) -> None:
        if not self.state.settled:
            self.state.fix_bins()
            self.allocation = self.state.allocation()
        self.allocation.take_what_is_ready(self.total, self.limits.tolerance)

    def _show(self, final: bool = False) -> None:
        if not (self.display.due or (final and not self.limits.one_block)):
            return
        if self.state.settled or final:
            self.display.sampling(self.allocation, self.total, self.limits, self.stopped_by)
        else:
            self.display.preparing(
                len(self.options.rivals), len(self.tapes), len(self.state.piloted)
            )
