"""Choose where each target's work is done: on the calling thread, on threads, or elsewhere."""

from __future__ import annotations

import logging
import math
from collections.abc import Callable, Hashable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext, suppress
from functools import cached_property, partial
from typing import Any, Self

import numpy as np
import psutil

from ...samplers.protocol import Cancelled, DrawRequest, Lane, Routine
from ...util.private_names import worker_count
from ...util.threads import cpu_count
from ...util.words import gist
from .cluster import Cluster
from .dealing import Assignment, Cost, Dealer
from .own_code import own_code_by_value
from .pools import AnyExecutor, Lost, OwnThreads, Pool, Threads
from .processes import CannotUseProcesses, Processes, pays_to_start, running_processes
from .shipping import Kept, Parcel, Task, parcel_of, timed
from .spans import Outcome, draw_in_batches, of_all_chains
from .stopping import StopFlag

logger = logging.getLogger("pymc_rivals")

_TO_WAKE = 0.5
"""The seconds that a call loses by using processes which are already running."""
_PROCESS_BYTES = 1 << 30
"""The free memory that each process should have."""
_STEP_METHOD_SECONDS = 3.0
"""PyMC's step methods move to processes once they have sampled for this long."""


class Workers:
    """The workers of one call. ``meanwhile`` is called often, on the calling thread."""

    def __init__(
        self,
        cores: int,
        executor: Any,
        stop: StopFlag,
        meanwhile: Callable[[], None] = lambda: None,
    ) -> None:
        self.cores, self.executor = min(cores, cpu_count()), executor
        self.stop, self._meanwhile = stop, meanwhile
        self._pools: list[Pool] = []
        self._processes: Processes | None = None
        self._on_processes: set[Lane] = set()
        """The kinds of routine that run on our own processes."""
        self._may_use_processes = executor is None and self.cores > 1
        self._step_method_seconds = 0.0
        self._paces: dict[Hashable, float] = {}
        self._travellers: dict[Routine, Kept | None] = {}

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self._meanwhile = lambda: None  # it refers back to us, and would keep a fit in memory
        for pool in self._pools:
            pool.close()

    @cached_property
    def threads(self) -> Pool:
        self._pools.append(OwnThreads(self.cores, self.stop.flag))
        return self._pools[-1]

    @cached_property
    def given(self) -> Pool | None:
        """The pool of the user's executor. A Dask cluster's workers are checked on first use."""
        if (executor := self.executor) is None:
            return None
        if hasattr(executor, "get_executor"):
            with self.stop.interruptible():
                return Cluster(executor)
        size = worker_count(executor) or self.cores
        if isinstance(executor, ThreadPoolExecutor):
            return Threads(executor, size, self.stop.flag)
        return AnyExecutor(executor, size)

    def expect(self, seconds: float, overhead: float) -> None:
        """Switch from threads to processes, if that would finish the coming work sooner.

        ``seconds`` is the time that the work would spend in Python, which threads cannot share. On
        processes it takes ``overhead`` times as much CPU time, because of the pickling.
        """
        if self._may_use_processes and seconds > 2 * _TO_WAKE:
            size = self._process_count(math.ceil(seconds / _TO_WAKE / 2))
            saving = seconds * (1 - overhead / size) - _TO_WAKE
            if saving > 0 and (running_processes() >= size or pays_to_start(saving)):
                self.use_processes("thread", size)

    def use_processes(self, lane: Lane, size: int) -> None:
        self._processes = self._processes or Processes(size)
        self._on_processes.add(lane)

    def pool_for(self, lane: Lane) -> Pool | None:
        """Return the pool for a kind of routine, or None for the calling thread."""
        if lane == "home":
            return None
        if self.given:
            return self.given
        if lane in self._on_processes:
            return self._processes
        return self.pool_at_home(lane)

    def pool_at_home(self, lane: Lane) -> Pool | None:
        """Return the pool for a routine that has to stay in this process."""
        return self.threads if lane == "thread" else None

    def width(self, lane: Lane) -> int:
        """Return how many routines of a kind can run at once, now or once processes are up."""
        if pool := self.pool_for(lane):
            return sum(pool.threads().values()) if pool.is_remote or self.given else self.cores
        return self.cores if lane == "process" and self._may_use_processes else 1

    def gains_by_rounds(self, lane: Lane) -> bool:
        """Tell whether targets of a kind should draw before the allocation asks them to.

        That pays on any pool, even a cluster that has one worker so far, since more may join.
        """
        return self.pool_for(lane) is not None or self.width(lane) > 1

    def do(self, work: Assignment, place: Callable[[Any], tuple[Lane, Pool | None]]) -> None:
        """Do a step for all its keys, each at its ``place``, unless the stop flag is set."""
        while work.costs and not self.stop.flag[0]:
            lane, pool = place(key := next(iter(work.costs)))
            if pool is None:
                self._do_here(work, key, lane)
                continue
            keys = [key for key in work.costs if place(key)[1] is pool]
            try:
                Dealer(pool, work, keys, self._paces).run(self.stop.flag, self._meanwhile)
            except (CannotUseProcesses, Lost) as error:
                if pool is not self._processes:
                    raise RuntimeError("A task has killed several workers in turn.") from error
                self.give_up_processes(error.__cause__)

    def give_up_processes(self, why: object) -> None:
        self._may_use_processes, self._on_processes = False, set()
        logger.warning(
            "Worker processes cannot be used (%r), so the work goes on in this one. The results "
            "are the same. Pass cores=1 to do without trying.",
            why,
        )

    def draw(
        self,
        requests: Mapping[Any, DrawRequest],
        receive: Callable[[Any, Outcome], None],
        parts: int = 1,
    ) -> None:
        """Draw for each request. The chains of each are shared out over so many ``parts``."""
        pieces, found = {}, dict[Any, dict[int, Outcome]]()
        for key, request in requests.items():
            chains = np.array_split(range(len(request.states)), min(parts, len(request.states)))
            for part, own in enumerate(chains):
                states = [request.states[chain] for chain in own]
                pieces[key, part, len(chains)] = request._replace(states=states)

        def place(piece: Any) -> tuple[Lane, Pool | None]:
            routine = pieces[piece].routine
            pool = self.pool_for(routine.lane)
            stays = pool and pool.is_remote and not self._traveller(piece[0], routine)
            return routine.lane, self.pool_at_home(routine.lane) if stays else pool

        def task(pool: Pool | None, worker: Hashable, keys: Sequence[Any]) -> Task:
            own = [pieces[key] for key in keys]
            if not (pool and pool.is_remote):
                return partial(draw_in_batches, own)
            sent = [request._replace(routine=self._travellers[request.routine]) for request in own]
            return partial(_draw_elsewhere, sent)

        def gather(piece: Any, outcome: Outcome) -> None:
            key, part, count = piece
            found.setdefault(key, {})[part] = outcome
            if len(found[key]) == count:
                outcomes = [own for _, own in sorted(found.pop(key).items())]
                receive(key, of_all_chains(requests[key].routine, outcomes))

        self.do(
            Assignment({key: _cost(own) for key, own in pieces.items()}, task, gather, {}), place
        )

    def draw_by_chain(
        self, key_of: Callable[[Any], Hashable], requests: Sequence[DrawRequest]
    ) -> list[Outcome]:
        """Draw for a few dear targets, whose chains are spread over the workers."""
        found = {key_of(request.routine): Outcome(error=Cancelled()) for request in requests}
        if requests:
            parts = max(self.width(request.routine.lane) for request in requests)
            self.draw(dict(zip(found, requests, strict=True)), found.__setitem__, parts)
        return list(found.values())

    def notify(self, workers: set[Hashable], task: Task) -> None:
        """Have some other processes do a task whose result nobody waits for."""
        with suppress(Exception):  # they, or the whole cluster, may be gone
            pool: Any = self.given or self._processes
            for worker in workers & pool.threads().keys():
                pool.send(worker, task)

    def packed(self, key: Hashable, thing: Any) -> Parcel | None:
        """Pickle a target's routine and its programs. If that fails, say so and return None.

        Our own processes stand in for the caller. An executor's are set up by the user.
        """
        try:
            with nullcontext() if self.executor else own_code_by_value():
                parcel = parcel_of(thing) if isinstance(thing, Kept) else Parcel.of(thing)
                parcel.with_programs(known=())
        except Exception as error:
            logger.warning(
                "Target %r runs in this process: it cannot be pickled (%s).", key, gist(error)
            )
            return None
        return parcel

    def _process_count(self, useful: int) -> int:
        room = running_processes() + psutil.virtual_memory().available // _PROCESS_BYTES
        return max(min(self.cores, useful, room), 1)

    def _do_here(self, work: Assignment, key: Any, lane: Lane) -> None:
        with self.stop.interruptible():
            (result,), seconds = timed(work.task(None, None, [key]), self.stop.flag)
        del work.costs[key]
        work.owners[key] = None
        work.receive(key, result)
        self._meanwhile()
        if lane == "process" and self._may_use_processes and lane not in self._on_processes:
            self._step_method_seconds += seconds
            if self._step_method_seconds >= _STEP_METHOD_SECONDS:
                self.use_processes(lane, self._process_count(self.cores))

    def _traveller(self, key: Hashable, routine: Routine) -> Kept | None:
        """Return a routine in the form in which it is sent, or None if it cannot be pickled."""
        if routine not in self._travellers:
            kept = Kept(routine)
            self._travellers[routine] = kept if self.packed(key, kept) else None
        return self._travellers[routine]


def _cost(request: DrawRequest) -> Cost:
    routine, tune = request.routine, request.states[0].tune if request.is_pilot else 0
    size = len(request.states) * (request.span.length + tune) * routine.effort
    return Cost(("draw", request.is_pilot, routine.program or type(routine).__name__), max(size, 1))


def _draw_elsewhere(requests: Sequence[DrawRequest], stop: np.ndarray) -> list[Outcome]:
    return draw_in_batches(
        [request._replace(routine=request.routine.thing) for request in requests], stop
    )
