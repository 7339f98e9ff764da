"""One call's work: run the pilots that are missing, then follow the allocation until it stops."""

from __future__ import annotations

from contextlib import ExitStack

import numpy as np

from ..schedule import greedy
from ..schedule.allocation import UNLIMITED, Allocation
from ..schedule.frontier import Frontier
from .blas import single_threaded_blas
from .checkpoint import first_states
from .crew import Crew
from .guards import Guards
from .options import Limits
from .progress import Display
from .recording import Recorder
from .rivalry import Rivalry, naming
from .stopping import Stop


class Loop:
    """``allocation`` is brought up to date, or replaced if the bins that it was made with are."""

    def __init__(self, rivalry: Rivalry, allocation: Allocation | None, limits: Limits) -> None:
        self.rivalry, self.options, self.tapes = rivalry, rivalry.options, rivalry.tapes
        self.limits, self.allocation = limits, rivalry.allocation(allocation)
        before = 0 if allocation is None else allocation.spent
        self.total = UNLIMITED if limits.budget is None else before + limits.budget
        self.stopped_by: str | None = None
        self.reason: str | None = None
        self.stepped: int | None = None
        self._frontier: Frontier | None = None

    def run(self) -> None:
        rivalry, options, limits = self.rivalry, self.options, self.limits
        rivalry.plan_pilots(limits.budget)
        with ExitStack() as stack:
            if rivalry.checkpoint:
                stack.enter_context(rivalry.checkpoint.opened())
            stack.enter_context(single_threaded_blas())
            self.stop = stack.enter_context(Stop(limits.deadline))
            self.display = stack.enter_context(
                Display(options.progressbar and not limits.one_block)
            )
            processes = not (limits.one_block and rivalry.settled)
            self.crew = Crew(options, rivalry.shipper, self.stop, processes)
            self.guards = Guards(rivalry, limits, self.stop)
            self.recorder = Recorder(rivalry, self.crew, self.guards)
            try:
                self._resume()
                self._run_pilots()
                self._compete()
            except KeyboardInterrupt:
                self.stop.request("interrupt")
            finally:
                self._wind_down()
            self._show(final=True)
        if len(rivalry.failures) == len(options.rivals) and not self.allocation.standing.any():
            first = min(rivalry.failures)
            raise naming(options.rivals[first].key, rivalry.failures[first])

    def _resume(self) -> None:
        rivalry, checkpoint = self.rivalry, self.rivalry.checkpoint
        if checkpoint and (unread := checkpoint.unread()):
            with self.stop.interruptible():
                segments = checkpoint.read(unread)
                list(rivalry.prepare(first_states(segments)))
            checkpoint.load(segments, self.tapes)
            if rivalry.settled:
                for target, tape in self.tapes.items():
                    if tape.scheme:
                        rivalry.scorer.catch_up(target, tape)

    def _run_pilots(self) -> None:
        rivalry = self.rivalry
        if rivalry.settled and self.limits.one_block:
            return
        waiting = []
        for target, tape in self.tapes.items():
            self.guards.admit(target)
            if not tape.length and target not in rivalry.failures:
                waiting.append(target)
        if rivalry.settled:
            return
        fresh = rivalry.prepare()
        while not self.stop.reason:
            with self.stop.interruptible():
                prepared = next(fresh, None)
            if prepared is not None:
                self.guards.admit(prepared)
                waiting.append(prepared)
                self._show()
            # Against a deadline, some pilots should finish before the next model is compiled.
            if prepared is None or self.limits.deadline is not None:
                for target in waiting:
                    self.recorder.start_pilot(target)
                waiting.clear()
                while (
                    self.crew.busy if prepared is None else self.crew.behind
                ) and not self.stop.reason:
                    self._collect()
            if prepared is None and not self.stop.reason:
                rivalry.fix_bins()
                self.allocation = rivalry.allocation()
                return

    def _compete(self) -> None:
        if self.stop.reason:
            return
        allocation = self.allocation
        if self.limits.one_block:
            allocation.open_for_one_block()
        else:
            allocation.open(self.total, self.limits.tolerance)
            self._frontier = Frontier(
                allocation, lambda t: self.crew.is_parallel(self.tapes[t].sampler)
            )
        while not self.stop.reason and not self.stopped_by:
            verdict, target = allocation.advance()
            if verdict == greedy.WAITING:
                self._wait_for(target)
            elif verdict == greedy.FAILED:
                if self.options.on_error == "raise":
                    raise naming(self.options.rivals[target].key, self.rivalry.failures[target])
                allocation.fail(target)
            elif verdict == greedy.STEPPED:
                self.stepped = target
                return
            else:
                self._conclude(verdict)

    def _wait_for(self, target: int) -> None:
        if reason := self.guards.why_not(target, self.allocation):
            self.stopped_by, self.reason = "exhausted", reason
            return
        if not self.crew.is_working_on(target):
            self._start(target, urgent=True)
        while self._frontier and self.crew.hungry and (ahead := self._frontier.next()) is not None:
            self._start(ahead, urgent=False)
        self._collect()

    def _start(self, target: int, urgent: bool) -> None:
        likely = self._frontier.likely_need(target) if self._frontier and self.limits.fixed else 0
        stop = self.recorder.start_stretch(target, self.allocation, urgent, likely)
        if self._frontier and stop is not None:
            self._frontier.started(target, stop)

    def _collect(self) -> None:
        for done in self.crew.collect():
            self.recorder.absorb(done)
            if self._frontier:
                self._frontier.finished(done[0].target)
        if self.rivalry.checkpoint:
            self.rivalry.checkpoint.flush_if_due(self.tapes)
        self._show()

    def _conclude(self, verdict: int) -> None:
        allocation, tolerance = self.allocation, self.limits.tolerance
        if tolerance is not None:
            self.rivalry.settle_errors(allocation)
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
        rivalry = self.rivalry
        try:
            for done in self.crew.close():
                if not any(isinstance(outcome.result, Exception) for outcome in done[1]):
                    self.recorder.absorb(done)
            if self.stop.reason and not self.stopped_by:
                self.stopped_by = self.stop.reason
                self.keep_what_is_ready()
        finally:
            if rivalry.checkpoint:
                rivalry.checkpoint.flush(self.tapes)

    def keep_what_is_ready(self) -> None:
        if not self.rivalry.settled:
            self.rivalry.fix_bins()
            self.allocation = self.rivalry.allocation()
        self.allocation.take_what_is_ready(self.total, self.limits.tolerance)

    def _show(self, final: bool = False) -> None:
        if not (self.display.due or (final and not self.limits.one_block)):
            return
        if self.rivalry.settled or final:
            self.display.sampling(self.allocation, self.total, self.limits, self.stopped_by)
        else:
            self.display.preparing(
                len(self.options.rivals), len(self.tapes), len(self.rivalry.piloted)
            )
