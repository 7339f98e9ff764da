"""One call's work: run the pilots that are missing, then follow the allocation until it stops."""

import logging
import time
from collections.abc import Iterable, Mapping, Sequence
from contextlib import ExitStack, suppress
from functools import partial
from typing import Any

import numpy as np

from ..allocation import greedy, minima
from ..allocation.allocation import UNLIMITED, Allocation
from ..allocation.rounds import RoundPlan, plan_round
from ..convergence.prefix import Prefix
from ..samplers.protocol import Cancelled, Sampler, naming
from ..stats.tally import Scheme
from ..util.private_names import is_closed
from ..util.progress import ProgressBar
from . import steps
from .display import show_sampling
from .first_call import compiling_aside
from .options import Limits
from .pilots import PilotStep
from .recipe import PYTHON_SECONDS
from .resources import FinishingTime, MemoryLimit
from .run_state import RunState
from .shard import Step
from .workers.blas import single_threaded_blas
from .workers.dealing import Cost
from .workers.routing import Workers
from .workers.spans import Outcome
from .workers.stopping import StopFlag

logger = logging.getLogger("pymc_rivals")

_LONGEST = 2.0
"""The seconds after which a shard begins no further span, but hands over what it has drawn."""
_ROUND_SECONDS = 0.0003
"""About the time that a target takes in a round, besides its draws."""


class Loop:
    """Spends one call's budget. It advances ``allocation``, or replaces it if the bins change."""

    def __init__(self, state: RunState, allocation: Allocation | None, limits: Limits) -> None:
        self.state, self.options, self.traces = state, state.options, state.traces
        self.shards, self.traits = state.shards, state.samplers.traits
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
        self._opening: Allocation | None = None
        """The allocation as the competition began."""
        self._ahead = np.zeros(len(state.keys), bool)
        """A mask of the targets that may draw before the allocation asks them to."""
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
            self.workers = stack.enter_context(
                Workers(options.cores, self.executor, self.stop, self._meanwhile)
            )
            try:
                if self.shards.processes:
                    self.workers.use_processes("thread", self.shards.processes)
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
            list(state.prepare(self.workers, resumed))
        state.resume(checkpoint)

    def _run_pilots(self) -> None:
        state = self.state
        if state.settled and self.limits.one_block:
            return
        members = [target for target in self.traits if self.allocation.members[target]]
        for target in members:
            self._admit(target)
        if state.settled:
            return self._consider_processes(members)
        has_models = any(not isinstance(r.source, Sampler | Exception) for r in self.options.rivals)
        with compiling_aside(has_models and self.options.cores > 1) as is_compiling:
            self._draw_pilots()
            while not self.stop.reason and is_compiling():
                pass
        if not self.stop.reason:
            if state.checkpoint:  # while the marks that the shards took are those of the chunks
                with self.stop.protected():
                    state.checkpoint.flush(wait=False)
            state.fix_bins(self._score_on_shards)
            self.allocation = state.allocation()

    def _draw_pilots(self) -> None:
        state, is_timed = self.state, self.limits.deadline is not None
        self.workers.draw(dict(state.renewals), self._record_renewal)
        waiting = [target for target in state.pilots if target not in state.failures]
        fresh = state.prepare(self.workers)
        while not self.stop.reason:
            with self.stop.interruptible():
                prepared = next(fresh, None)
            if prepared is None:
                self._consider_processes(waiting)
                return self._pilot(waiting)
            self._admit(prepared)
            waiting.append(prepared)
            self._show()
            # Against a deadline, some pilots should finish before the next model is compiled.
            if is_timed and len(waiting) > len(state.traces) / 4:
                self._pilot(waiting)
                waiting = []

    def _admit(self, target: int) -> None:
        """Raise if the target's draws would not fit in memory."""
        row_bytes, share = (
            self.traits[target].row_bytes,
            (self.limits.draws or 0) * self.limits.fixed,
        )
        if plan := self.state.pilots.get(target):
            self._memory.admit(plan, row_bytes, max(share, plan.tuning.pilot))
        else:
            self._memory.admit(self.traces[target], row_bytes, share)
            self._finishing.admit(self.traces[target])

    def _consider_processes(self, targets: Sequence[int]) -> None:
        """Move to processes if the targets are so many that their Python would hold threads up."""
        compiled = [target for target in targets if self.traits[target].lane == "thread"]
        # Threads share all but the Python. The caller has to pickle a sampler of its own making.
        is_packed = compiled and self.state.samplers.is_packed(compiled[len(compiled) // 2])
        self.workers.expect(PYTHON_SECONDS * len(compiled), overhead=1.3 if is_packed else 3)

    def _pilot(self, targets: Sequence[int]) -> None:
        state, options, plans, costs = self.state, self.options, {}, {}
        for target in targets:
            plans[target], traits = state.pilots[target].portable(), self.traits[target]
            size = (plans[target].description.tune + plans[target].tuning.pilot) * traits.effort
            costs[target] = Cost(("pilot", traits.program or traits.name), size)
        step = PilotStep(state.entropy, options.chains, options.keep_all, bool(state.checkpoint))
        unknown = dict.fromkeys(targets, 1.0)
        self.shards.do(self.workers, step, plans, costs, {}, self._record_pilot, unknown)

    def _record_pilot(self, target: int, outcome: Outcome) -> None:
        self.state.record_pilot(target, outcome)
        self._count(target, 0)

    def _record_renewal(self, target: int, outcome: Outcome) -> None:
        if not isinstance(outcome.error, Cancelled):
            self.state.record_renewal(target, outcome)

    def _score_on_shards(self, schemes: Mapping[int, Scheme]) -> dict[int, steps.Progress]:
        return self._where_held("score", partial(steps.score_pilots, self.state.scorer), schemes)

    def _where_held(self, name: str, step: Step, arguments: Mapping[int, Any]) -> dict[int, Any]:
        """Do a step for the targets whose draws another process holds, and return the results."""
        if not self.options.criterion.thread_safe:
            return {}
        traces, found = self.state.traces, dict[int, Outcome]()
        held = {t: own for t, own in arguments.items() if self.shards.is_held(traces[t])}
        costs = {target: Cost(name, traces[target].nbytes + 1) for target in held}
        self.shards.do(self.workers, step, held, costs, traces, found.__setitem__)
        return {target: own.result for target, own in found.items() if own.result is not None}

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
            for target, traits in self.traits.items():
                self._ahead[target] = self.workers.gains_by_rounds(traits.lane)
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
            self._assess_on_shards(hopeful)
            state.assess(hopeful)
            wanting.update(minima.judge(batch, ledger))
        return sorted(wanting)

    def _assess_on_shards(self, prefixes: Iterable[Prefix]) -> None:
        """Have other processes assess the draws that they hold, which spares the caller."""
        lengths = {t.description.position: n for t, n in prefixes if not t.is_assessed(n)}
        for target, found in self._where_held("assess", steps.assess, lengths).items():
            self.traces[target].remember(lengths[target], found)

    def _raise_minima(self, rewind: bool) -> bool:
        """Judge the looks that decide the allocation, and return whether it has to go on.

        With ``rewind`` the budget is spent, and so is shared out again from the start.
        """
        allocation, ledger = self.allocation, self.allocation.ledger
        if not ledger.rising.any():
            return False
        looks = allocation.deciding_looks() if rewind else allocation.resting_looks()
        if not self._wanting(looks):
            return bool(self.stop.reason)
        if rewind and self._opening:
            allocation.rewind(self._opening)
        allocation.open(self.total, self.limits.tolerance)
        return True

    def _wait_for(self, target: int) -> None:
        limits, trace = self.limits, self.traces[target]
        endless = (
            limits.draws is None and limits.deadline is None and trace.length >= trace.patience
        )
        reason = self._memory.why_full(trace)
        is_awaited = not self.allocation.rivals["hopeless"][target]
        if endless and limits.tolerance and is_awaited and not reason:
            rival, row_bytes = self.options.rivals[target], self.traits[target].row_bytes
            loss = rival.weight * self.allocation.rivals["error"][target]
            loss /= self.allocation.size ** (1 / self.allocation.objective.power)
            reason = self._memory.why_endless(trace, row_bytes, limits.tolerance, loss)
        if reason:
            self.stopped_by, self.reason = "exhausted", reason
        elif self._ahead[target]:
            self._draw(plan_round(self.allocation, target, self._ahead, limits.fixed))
        else:
            self._draw(RoundPlan({target: 0}))

    def _draw(self, plan: RoundPlan) -> None:
        """Have the shards draw and score for one round."""
        state, allocation, goals, seconds = self.state, self.allocation, {}, {}
        most = np.minimum(
            allocation.rivals["limit"], allocation.rivals["used"] + allocation.remaining
        )
        for target, expected in plan.lengths.items():
            trace, is_divisible = self.traces[target], self.traits[target].divisible
            if trace.upcoming is None or (is_divisible and most[target] <= trace.length):
                continue
            may_leap = state.may_leap(target) and not self.options.block
            limit = int(most[target])
            goals[target] = steps.Goal(min(expected, limit), limit, is_divisible, may_leap)
            further = max(goals[target].expected, trace.next_scoring) - trace.length
            seconds[target] = trace.seconds / trace.length * further
        costs = {t: Cost("draw", _ROUND_SECONDS + min(own, _LONGEST)) for t, own in seconds.items()}
        scorer = state.scorer if self.options.criterion.thread_safe else None
        step = partial(steps.draw_down_to, plan.threshold, scorer, self._patience())
        self.shards.do(self.workers, step, goals, costs, self.traces, self._record_draws, seconds)

    def _patience(self) -> float:
        """Return the seconds for which a shard may draw. At a deadline its last task is lost."""
        if (deadline := self.limits.deadline) is None:
            return _LONGEST
        return min(_LONGEST, (deadline - self.stop.reserve - time.monotonic()) / 4)

    def _record_draws(self, target: int, outcome: Outcome) -> None:
        before = self.traces[target].nbytes
        self.state.record_draws(target, outcome)
        self._count(target, before)

    def _count(self, target: int, before: int) -> None:
        """Count a trace's new bytes against the memory, and against the time to finish."""
        traces = self.traces
        if target in traces and (new := traces[target].nbytes - before):
            self._memory.count(new)
            if self.limits.deadline is not None:
                self.stop.set_aside(self._finishing.after(new, traces[target], traces.values()))

    def _meanwhile(self) -> None:
        if (checkpoint := self.state.checkpoint) and checkpoint.due:
            with self.stop.protected():
                checkpoint.flush(wait=False)
        self._show()

    def _conclude(self, verdict: int) -> None:
        allocation, tolerance = self.allocation, self.limits.tolerance
        self._assess_on_shards(self.state.allocated(allocation).values())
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
        try:
            self.shards.release(self.workers)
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
            phase, count = ("Pilots", self.traces) if self.traces else ("Compiling", self.traits)
            self.display.count(phase, len(count), len(self.state.keys))
