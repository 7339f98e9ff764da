"""The caller's side of the shards: who owns which target, and what has to be sent to whom."""

from __future__ import annotations

import uuid
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

from ..samplers.protocol import Cancelled, Lane, Remark, Sampler, Split
from ..storage.trace import Trace
from . import shard
from .shard import Advanced, Owned, Sent, Step
from .workers.dealing import Assignment, Cost
from .workers.pools import Pool
from .workers.routing import Workers
from .workers.shipping import Parcel, Task
from .workers.spans import Outcome


class Traits(NamedTuple):
    """The attributes of a `Sampler` that the caller needs, even if a shard made it."""

    name: str
    lane: Lane
    program: Any
    row_bytes: int
    effort: float
    resumable: bool
    divisible: bool
    default_tune: int
    has_target_accept: bool
    moving: tuple[tuple[str, ...], ...]
    remark: Remark | None
    apart: Split | None

    @classmethod
    def of(cls, sampler: Sampler) -> Traits:
        return cls(*(getattr(sampler, name) for name in cls._fields))


class PackedSampler(NamedTuple):
    """A sampler that a shard has made, which the caller unpickles only if it has to."""

    traits: Traits
    parcel: Parcel


class Samplers(Mapping[int, Sampler]):
    """Each target's sampler by its position, as an object, as a pickle, or as both."""

    def __init__(self) -> None:
        self.traits: dict[int, Traits] = {}
        self._objects: dict[int, Sampler] = {}
        self._parcels: dict[int, Parcel | None] = {}

    def put(self, target: int, sampler: Sampler | PackedSampler) -> None:
        self._objects.pop(target, None)
        self._parcels.pop(target, None)
        if isinstance(sampler, PackedSampler):
            self.traits[target], self._parcels[target] = sampler
        else:
            self.traits[target], self._objects[target] = Traits.of(sampler), sampler

    def parcel(self, target: int, key: Hashable, workers: Workers) -> Parcel | None:
        """Return a target's sampler as a pickle, or None if it cannot be pickled."""
        if target not in self._parcels:
            self._parcels[target] = workers.packed(key, self._objects[target])
        return self._parcels[target]

    def is_packed(self, target: int) -> bool:
        return target not in self._objects

    def __getitem__(self, target: int) -> Sampler:
        if target not in self._objects and (parcel := self._parcels[target]):
            self._objects[target] = parcel.open()
        return self._objects[target]

    def __contains__(self, target: object) -> bool:
        return target in self.traits

    def __iter__(self) -> Iterator[int]:
        return iter(self.traits)

    def __len__(self) -> int:
        return len(self.traits)


class Shards:
    """Has the workers do steps for a run's targets, each on the worker that owns it."""

    def __init__(self) -> None:
        self.samplers = Samplers()
        self.keys: Sequence[Hashable] = ()
        self.processes = 0
        """How many of our own processes have read the models, and so are to go on with them."""
        self._run = uuid.uuid4().hex
        self._owners: dict[int, Hashable] = {}
        self._versions: dict[int, Hashable] = {}
        """The version of each trace that its owner has."""

    def do(
        self,
        workers: Workers,
        step: Step,
        arguments: Mapping[int, Any],
        costs: Mapping[int, Cost],
        traces: Mapping[int, Trace],
        receive: Callable[[int, Outcome], None],
        seconds: Mapping[int, float] | None = None,
    ) -> None:
        """Do a step for the targets that have ``arguments``, and pass each outcome to ``receive``.

        If the ``seconds`` that each will draw for are given, one that would keep the other workers
        waiting is done by the caller, and its chains are spread over them all.
        """

        def owned(target: int) -> Owned:
            trace = traces.get(target)
            return Owned(target, None, self.samplers.get(target), trace and trace.copy())

        def task(pool: Pool | None, worker: Hashable, targets: Sequence[int]) -> Task:
            if not (pool and pool.is_remote):
                own = [arguments[target] for target in targets]
                return partial(shard.advance, step, [*map(owned, targets)], own)
            sent = [self._sent(workers, worker, t, arguments[t], traces.get(t)) for t in targets]
            run = self._run if pool.keeps_shards else None
            return partial(shard.advance_elsewhere, run, step, sent)

        def take(target: int, advanced: Advanced) -> None:
            (result, error), self._versions[target] = advanced
            if not isinstance(error, Cancelled):
                receive(target, advanced.outcome)
            elif result is not None:
                receive(target, Outcome(result))

        dear = self._dear(workers, seconds) if seconds else {}
        others = {target: costs[target] for target in arguments if target not in dear}
        workers.do(Assignment(others, task, take, self._owners), partial(self._place, workers))
        if dear and not workers.stop.flag[0]:
            targets = [*map(owned, dear)]
            draw = partial(workers.draw_by_chain, lambda sampler: self._key_of(targets, sampler))
            for target, outcome in zip(dear, step(targets, [*map(arguments.get, dear)], draw)):  # noqa: B905
                self._owners[target] = None
                take(target, Advanced(outcome))

    def is_held(self, trace: Trace) -> bool:
        """Tell whether another process has the trace, so that work on it costs little to send."""
        target = trace.description.position
        return self._owners.get(target) is not None and self._versions.get(target) == trace.version

    def release(self, workers: Workers) -> None:
        """Have the workers forget their targets. A later call sends them what it needs."""
        if owners := set(self._owners.values()) - {None}:
            workers.notify(owners, partial(shard.forget, self._run))
        self._owners, self._versions, self._run, self.processes = {}, {}, uuid.uuid4().hex, 0

    def _key_of(self, targets: Sequence[Owned], sampler: Sampler) -> Hashable:
        return next(self.keys[own.position] for own in targets if own.sampler is sampler)

    def _place(self, workers: Workers, target: int) -> tuple[Lane, Pool | None]:
        if (traits := self.samplers.traits.get(target)) is None:  # it has yet to be built
            pool = workers.pool_for("thread")
            return "inline", pool if pool and pool.is_remote else None
        pool = workers.pool_for(traits.lane)
        if pool and pool.is_remote and not self.samplers.parcel(target, self.keys[target], workers):
            return traits.lane, workers.pool_at_home(traits.lane)
        return traits.lane, pool

    def _sent(
        self, workers: Workers, worker: Hashable, target: int, argument: Any, trace: Trace | None
    ) -> Sent:
        is_owner = worker is not None and self._owners.get(target) == worker
        sampler: Any = target in self.samplers
        if sampler and not is_owner:
            sampler = self.samplers.parcel(target, self.keys[target], workers)
        if trace is None or (is_owner and self.is_held(trace)):
            return Sent(target, argument, sampler, trace and trace.version)
        return Sent(target, argument, sampler, trace.portable())

    def _dear(self, workers: Workers, seconds: Mapping[int, float]) -> dict[int, None]:
        """Return the targets that take more than a worker's share of the time, in order."""
        by_lane = defaultdict[Lane, dict[int, float]](dict)
        for target, own in seconds.items():
            by_lane[self.samplers.traits[target].lane][target] = own
        dear: dict[int, None] = {}
        for lane, times in by_lane.items():
            if (width := workers.width(lane)) > 1:
                pool = workers.pool_for(lane)
                least = max(sum(times.values()) / width, pool.least_seconds if pool else 0)
                dear |= {target: None for target, own in times.items() if own > least}
        return dear
