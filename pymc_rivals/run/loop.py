"""One call's work: run the pilots that are missing, then follow the allocation until it stops."""

import logging
import math
from collections.abc import Iterable
from contextlib import ExitStack, suppress

import numpy as np

from ..allocation import greedy, minima
from ..allocation.allocation import UNLIMITED, Allocation
from ..allocation.frontier import Frontier
from ..allocation.ledger import WANTING
from ..convergence.prefix import Prefix
from ..samplers.protocol import Sampler, naming
from ..util.private_names import is_closed
from ..util.progress import ProgressBar
from .display import show_sampling
from .first_call import compiling_aside
from .options import Limits
from .resources import FinishingTime, MemoryLimit
from .run_state import RunState
from .tasks import Assess, DrawAndScore, next_span
from .workers.blas import single_threaded_blas
from .workers.dispatcher import Dispatcher
from .workers.stopping import StopFlag
from .workers.tasks import Outcome, Task

logger = logging.getLogger("pymc_rivals")


class Loop:
    """Spends one call's budget. It advances ``allocation``, or replaces it if the bins change."""

    def __init__(self, state: RunState, allocation: Allocation | None, limits: Limits) -> None:
        self.state, self.options, self.traces = state, state.options, state.traces
        self.samplers = state.samplers
        self.limits, self.allocation = limits, state.allocation(allocation)
        size, before = self.allocation.size, 0 if allocation is None else allocation.spent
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
        self._assessing = 0
        self._memory = MemoryLimit(self.options.chains, size, state.checkpoint is not None)
        self._finishing = FinishingTime(min(self.options.cores, size))

    def run(self) -> int | None:
        """Run until a limit is met. If that is one block, return the target that got it."""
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
            if state.traces:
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
        state.resume(checkpoint)

    def _run_pilots(self) -> None:
        state = self.state
        if state.settled and self.limits.one_block:
            return
        for target in self.samplers:
            if self.allocation.members[target]:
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
        waiting = [t for t in (*state.renewals, *state.pilots) if t not in state.failures]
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
        """Raise if the target's draws would not fit in memory, or it cannot reach the workers."""
        sampler, share = self.samplers[target], (self.limits.draws or 0) * self.limits.fixed
        if pilot := self.state.pilots.get(target):
            self._memory.admit(pilot, sampler.row_bytes, max(share, pilot.tuning.pilot))
        else:
            self._memory.admit(self.traces[target], sampler.row_bytes, share)
            self._finishing.admit(self.traces[target])
        self.workers.admit(self.state.keys[target], sampler)

    def _start_pilot(self, target: int, urgent: bool = False) -> None:
        self.workers.add(*self.state.warmup_task(target), urgent)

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
            self._frontier = Frontier(allocation, self._works_ahead)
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
        for batch in minima.unjudged(looks, ledger, self.traces):
            if self.stop.reason:
                break
            hopeful = [prefix for prefix in batch.values() if minima.has_hope(prefix)]
            self._assess_on_workers(hopeful)
            state.assess(hopeful)
            wanting.update(minima.judge(batch, ledger))
        return sorted(wanting)

    def _works_ahead(self, target: int) -> bool:
        return self.workers.works_ahead(self.samplers[target])

    def _assess_on_workers(self, prefixes: Iterable[Prefix]) -> None:
        """Have a cluster assess the draws that its workers hold, which spares the client."""
        if self.limits.one_block or not self.options.criterion.thread_safe:
            return
        workers = self.workers
        unknown = ((t.description.position, n) for t, n in prefixes if not t.is_assessed(n))
        waiting = [(t, n) for t, n in unknown if workers.is_kept_afar(self.samplers[t])]
        while (waiting or self._assessing) and not self.stop.reason:
            later = []
            for target, length in waiting:
                if workers.is_working_on(target):
                    later.append((target, length))
                else:
                    task = Assess(target, self.traces[target].copy(), length)
                    workers.add(self.samplers[target], task)
                    self._assessing += 1
            waiting = later
            self._collect()

    def _raise_minima(self, rewind: bool) -> bool:
        """Judge the looks that decide the allocation, and return whether it has to go on.

        With ``rewind`` the budget is spent, and so is shared out again from the start.
        """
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
            if self._works_ahead(target) and not self.workers.is_working_on(target):
                self._start_stretch(target, urgent=False)
        return True

    def _wait_for(self, target: int) -> None:
        limits, trace = self.limits, self.traces[target]
        endless = (
            limits.draws is None and limits.deadline is None and trace.length >= trace.patience
        )
        reason = self._memory.why_full(trace)
        is_awaited = not self.allocation.rivals["hopeless"][target]
        if endless and limits.tolerance and is_awaited and not reason:
            rival, row_bytes = self.options.rivals[target], self.samplers[target].row_bytes
            loss = rival.weight * self.allocation.rivals["error"][target]
            loss /= self.allocation.size ** (1 / self.allocation.objective.power)
            reason = self._memory.why_endless(trace, row_bytes, limits.tolerance, loss)
        if reason:
            self.stopped_by, self.reason = "exhausted", reason
            return
        frontier = self._frontier
        if not self.workers.is_working_on(target):
            self._start_stretch(target, urgent=True)
            if frontier and self._works_ahead(target):
                for other in frontier.overlooked(lambda t: self.traces[t].stretch_end):
                    self._start_stretch(other, urgent=False)
        while frontier and self.workers.hungry and (ahead := frontier.next()) is not None:
            self._start_stretch(ahead, urgent=False)
        self._collect()

    def _start_stretch(self, target: int, urgent: bool) -> None:
        """Start a target's next stretch. The worker goes on by itself if more is likely wanted."""
        trace, sampler, frontier = self.traces[target], self.samplers[target], self._frontier
        if (looks := trace.upcoming) is None:
            return
        threshold, expected, rival = math.inf, 0, self.allocation.rivals[target]
        if frontier and self.limits.fixed and (sampler.divisible or self._works_ahead(target)):
            threshold, expected = frontier.goal(target)
        most = int(min(rival["limit"], rival["used"] + self.allocation.remaining))
        may_leap = self.state.may_leap(target) and len(looks) == 1 and not self.options.block
        span = next_span(trace, may_leap, expected)
        if sampler.divisible and len(looks) == 1:  # no need to draw what cannot be paid for
            span = span._replace(stop=min(span.stop, most))
        if span.length <= 0:
            return
        task = DrawAndScore(
            target,
            trace.copy(),
            self.state.scorer,
            span,
            threshold,
            min(expected, most),
            may_leap,
            max(trace.seconds / trace.length, 1e-9),
        )
        self.workers.add(
            sampler, task if self.options.criterion.thread_safe else task.plain(), urgent
        )
        if frontier:
            frontier.started(target, max(span.stop, task.expected))

    def _collect(self) -> None:
        checkpoint = self.state.checkpoint
        for task, outcome in self.workers.collect():
            self._record(task, outcome)
            if self._frontier and not isinstance(task, Assess):
                self._frontier.finished(task.target)
        if checkpoint and checkpoint.due:
            checkpoint.flush(wait=False)
        self._show()

    def _record(self, task: Task, outcome: Outcome) -> None:
        target, traces = task.target, self.traces
        before = traces[target].nbytes if target in traces else 0
        if isinstance(task, Assess):
            self._assessing -= 1
            if outcome.result is not None:
                traces[target].remember(task.length, outcome.result)
        elif self.state.record(task, outcome):
            self._start_pilot(target, urgent=True)
        elif target in traces and (new := traces[target].nbytes - before):
            self._memory.count(new)
            if self.limits.deadline is not None:
                self.stop.reserve = self._finishing.after(new, traces[target], traces.values())

    def _conclude(self, verdict: int) -> None:
        allocation, tolerance = self.allocation, self.limits.tolerance
        self._assess_on_workers(self.state.allocated(allocation).values())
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
            over = allocation.standing & ~allocation.improving & (allocation.losses > tolerance)
            keys = [self.options.rivals[target].key for target in np.flatnonzero(over)[:5]]
            self.reason = (
                f"tolerance={tolerance:g} cannot be reached (the loss is {allocation.loss:.3g}): "
                f"targets such as {keys} have stalled or are at max_draws, or their importance "
                "weights are too heavy."
            )

    def _wind_down(self) -> None:
        """Keep all that is finished, whatever ended the call."""
        self._frontier = None  # it refers back to us, and a cycle would outlive the user's fit
        try:
            for task, outcome in self.workers.close():
                if outcome.result is not None:
                    self._record(task, outcome._replace(error=None))
            if self.stop.reason and not self.stopped_by:
                self.stopped_by = self.stop.reason
                self._keep_what_is_ready()
        finally:
            if checkpoint := self.state.checkpoint:
                with self.stop.protected():  # once begun, a write is finished whatever happens
                    checkpoint.flush(wait=False)
                checkpoint.folder.wait()

    def _keep_what_is_ready(self) -> None:
        if not self.state.settled:
            self.state.fix_bins()
            self.allocation = self.state.allocation()
        self.allocation.take_what_is_ready(self.total, self.limits.tolerance)

    def _show(self, final: bool = False) -> None:
        if not (self.display.due or (final and not self.limits.one_block)):
            return
        if self.state.settled or final:
            show_sampling(self.display, self.allocation, self.total, self.limits, self.stopped_by)
        else:
            phase, count = ("Pilots", self.traces) if self.traces else ("Compiling", self.samplers)
            self.display.count(phase, len(count), len(self.state.keys))
