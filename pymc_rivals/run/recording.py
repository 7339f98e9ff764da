"""Start the tasks of pilots and of later stretches, and put what comes back on the tapes."""

from __future__ import annotations

from ..schedule.allocation import Allocation
from ..targets.protocol import Block, Span
from . import pilots
from .crew import Crew, Done
from .guards import Guards
from .rivalry import Rivalry
from .work import Outcome, Task


class Recorder:
    def __init__(self, rivalry: Rivalry, crew: Crew, guards: Guards) -> None:
        self.rivalry, self.options, self.tapes = rivalry, rivalry.options, rivalry.tapes
        self.crew, self.guards = crew, guards

    def start_pilot(self, target: int, urgent: bool = False) -> None:
        tape = self.tapes[target]
        tasks = pilots.pilot_tasks(target, tape, self.options, self.rivalry.entropy)
        self.crew.add(tape.sampler, tasks, urgent)

    def start_stretch(
        self, target: int, allocation: Allocation, urgent: bool, likely: int
    ) -> int | None:
        """Returns the length that the tape will have, or None if there is nothing to draw.

        Where it makes no difference to the draws, one task goes on to the ``likely`` length.
        """
        tape = self.tapes[target]
        looks = self.rivalry.scorer.upcoming(target)
        stop = int(looks[-1])
        if tape.sampler.divisible and len(looks) == 1:  # no need to draw what cannot be paid for
            rival = allocation.rivals[target]
            stop = stop if self.options.block else max(stop, likely)
            stop = int(min(stop, rival["limit"], rival["used"] + allocation.remaining))
        if stop <= tape.length:
            return None
        span = Span(tape.length, stop, tape.stride)
        tasks = [Task(target, chain, span, state) for chain, state in enumerate(tape.states)]
        self.crew.add(tape.sampler, tasks, urgent)
        return stop

    def absorb(self, done: Done) -> None:
        (task, outcomes), rivalry = done, self.rivalry
        error = next((o.result for o in outcomes if isinstance(o.result, Exception)), None)
        if error is not None and task.warmup:
            rivalry.fail_pilot(task.target, error)
        elif error is not None:  # it counts only if the allocation gets this far
            rivalry.failures[task.target] = error
            rivalry.scorer.ledger.fail(task.target)
        else:
            self._record(task, outcomes)

    def _record(self, task: Task, outcomes: list[Outcome]) -> None:
        target, rivalry = task.target, self.rivalry
        tape, rival = self.tapes[target], self.options.rivals[target]
        blocks = [o.result for o in outcomes if isinstance(o.result, Block)]
        seconds = sum(o.seconds for o in outcomes)
        tape.warmup_seconds += sum(o.warmup_seconds for o in outcomes)
        if task.warmup:
            self.guards.check_state(target, blocks[0])
            if any(b.divergent.size for b in blocks) and pilots.take_more_care(tape, rival):
                tape.warmup_seconds += seconds
                self.start_pilot(target, urgent=True)
                return
        before = tape.nbytes
        tape.record(blocks, task.span.stop)
        tape.seconds += seconds
        if task.warmup and rival.thin is None:
            tape.thin_out(pilots.choose_thin(tape, rival), self.options.keep_all)
        if rivalry.checkpoint:
            rivalry.checkpoint.note(target)
        if not task.warmup:
            rivalry.scorer.catch_up(target, tape)
        self.guards.account(target, tape.nbytes - before)
