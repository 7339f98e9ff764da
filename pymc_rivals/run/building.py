"""Have the shards build, read and bind the models of a `Models`, which is most of their Python.

Like models share code that depends on them all: a length is fixed in it only if they agree on it.
So that the draws are the same on any workers, the caller itself builds a few *witnesses* of each
structure, which between them call for the same code as all its members. It compiles that code, and
checks it. The shards then only bind their own models' data to it. Any model for which that is not
enough is built again by the caller, and prepared as a model from a dict would be.
"""

from __future__ import annotations

import logging
import math
import statistics
import time
from collections import defaultdict
from collections.abc import Callable, Collection, Hashable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

from ..model.digest import structure_digest
from ..model.lock import LOCK
from ..model.sharing.template import Template, representatives
from ..model.shelf import Shelf
from ..model.snapshot import ModelSnapshot
from ..samplers.protocol import Layout, Sampler, digest
from .options import EarlierStart, Rival
from .prepare_models import ModelPreparer, Mould
from .recipe import FEWEST_MODELS, PYTHON_SECONDS, TIMED_MODELS, can_travel, warn_of_another_model
from .shard import Owned
from .shards import PackedSampler, Shards, Traits
from .workers.dealing import Cost
from .workers.routing import Workers
from .workers.shipping import Kept, Parcel
from .workers.spans import Draw, Outcome

logger = logging.getLogger("pymc_rivals")

_OVERHEAD = 1.15
"""The CPU time of a run on processes, over that of a run in the caller."""

Reader = Callable[[int], Any]
"""Builds and reads the target at a position. It gives its `Source`, or the error that fails it."""


@dataclass
class ModelOutline:
    """What the caller knows of a model that a shard has read, in place of its `ModelSnapshot`."""

    layout: Layout
    prior_names: set[str]
    initial_names: set[str]
    digests: tuple[str, str | None]
    family: str
    """A digest of its structure."""
    size: int
    represents: tuple[str, int] | None
    """If it is among the `representatives` of a task's models: their template, and that task."""

    def start_from(self, points: Any) -> None:
        """Do nothing, as the shard gets the `EarlierStart` when it binds the model."""

    def digest(self) -> str:
        return self.digests[0]

    def content(self) -> str:
        assert self.digests[1] is not None
        return self.digests[1]


class ModelBuilder:
    """Reads the ``count`` targets of a `Models`, and later prepares those that shards have read.

    ``build`` is the user's function. A checkpoint needs each model's content.
    """

    def __init__(
        self, read: Reader, count: int, build: Any, shards: Shards, has_checkpoint: bool
    ) -> None:
        self._read, self._count, self._build = read, count, build
        self._shards, self._has_checkpoint = shards, has_checkpoint
        self._recipe = Kept(read)
        self._families: dict[int, str] = {}
        """The family of each target that a shard has read, if any has."""
        self._seconds = 0.0
        """About the Python that one target needs in all."""

    def sources(self, workers: Workers) -> Iterator[Any]:
        """Yield each target's `Source` or error, in order."""
        shelver, first, seconds = _Shelver(self._read, self._has_checkpoint), [], []
        for position in range(min(self._count, TIMED_MODELS)):
            begun = time.perf_counter()
            first.append(self._read(position))
            seconds.append(time.perf_counter() - begun)
        known = dict(enumerate(first))
        if self._count >= FEWEST_MODELS:
            self._seconds = statistics.median_low(seconds) + PYTHON_SECONDS
            workers.expect(self._seconds * self._count, _OVERHEAD)
            known = self._read_on_shards(workers, known)
        for position in range(self._count):
            source = known.pop(position) if position in known else self._read(position)
            if isinstance(source, ModelSnapshot) and position not in self._families:
                shelver.add(position, source)
            yield source

    def prepare(
        self, workers: Workers, rivals: Mapping[int, Rival], preparer: ModelPreparer
    ) -> Iterator[tuple[int, Sampler | PackedSampler | Exception]]:
        """Yield the samplers of the models among ``rivals``, or the reasons why they have none."""
        families, done = self._families, self._shards.samplers
        away = {t: own for t, own in rivals.items() if isinstance(own.source, ModelOutline)}
        here: dict[int, Any] = {t: own.source for t, own in rivals.items() if t not in away}
        shared = {families[target] for target in away}
        tried, moulds = {}, defaultdict[str, list[Mould]](list)
        for target, made in preparer.samplers(here):
            if families.get(target) in shared:
                tried[target] = made
            else:
                yield target, made
        for first, mould in preparer.moulds(here, tried):
            moulds[families[first]].append(mould)
        yield from ((t, made) for t, made in tried.items() if families[t] in moulds)
        bound: dict[int, Outcome] = {}
        wanted = {
            target: (families[target], own.source.digest(), own.earlier)  # type: ignore[union-attr]
            for target, own in away.items()
            if families[target] in moulds and target not in done and preparer.is_fresh(target)
        }
        step = partial(_bind, self._recipe, Kept(dict(moulds)), preparer)
        costs = dict.fromkeys(wanted, Cost("bind", to_move=math.inf))  # it would be built again
        workers.expect(self._seconds * len(wanted), _OVERHEAD)  # in case an earlier call stopped
        self._shards.do(workers, step, wanted, costs, {}, bound.__setitem__)
        for target in sorted(bound):
            if bound[target].result is not None:
                yield target, bound[target].result
        left = {target for target in away if target not in done}
        left |= {target for target in tried if families[target] not in moulds}
        if left and not workers.stop.flag[0]:
            yield from self._prepare_here(left, tried, rivals, preparer)

    def _prepare_here(
        self,
        left: Collection[int],
        witnesses: Collection[int],
        rivals: Mapping[int, Rival],
        preparer: ModelPreparer,
    ) -> Iterator[tuple[int, Sampler | Exception]]:
        """Build again the models that shards could not bind, and prepare them with their like."""
        logger.info("%d models are built again in this process, to be prepared here.", len(left))
        wanted, shelver = {self._families[t] for t in left}, _Shelver(self._read, False)
        snapshots = {}
        for target in sorted({*left, *(t for t in witnesses if self._families[t] in wanted)}):
            rival: Any = rivals[target]
            try:
                snapshots[target] = _read_again(self._read, target, rival.source.digest())
            except Exception as error:
                yield target, error
                continue
            _start(snapshots[target], rival.earlier)
            shelver.add(target, snapshots[target])
        yield from (pair for pair in preparer.samplers(snapshots) if pair[0] in left)

    def _read_on_shards(self, workers: Workers, known: dict[int, Any]) -> dict[int, Any]:
        """Return the sources that are known after the shards have read all, if they can."""
        pool = workers.pool_for("thread")
        if not (pool and pool.keeps_shards and can_travel(self._recipe, self._build)):
            return known
        found: dict[int, Outcome] = {}
        step = partial(_outline, self._recipe, self._has_checkpoint)
        arguments = dict.fromkeys(range(self._count))
        costs = dict.fromkeys(arguments, Cost("read"))
        self._shards.do(workers, step, arguments, costs, {}, found.__setitem__)
        outlines = {t: found[t].result for t in sorted(found) if found[t].result is not None}
        for target in sorted(_witnesses(outlines) | known.keys()):
            own = known[target] = known.get(target) or self._read(target)
            if target in outlines and not _is_same(own, outlines[target].digest()):
                warn_of_another_model(self._shards.keys[target])
                self._shards.release(workers)
                return known
        self._families = {target: own.family for target, own in outlines.items()}
        self._shards.processes = 0 if workers.executor else len(pool.threads())
        return outlines | known


class _Shelver:
    """Lets go of the models as they are read, except for those that preparing will look at.

    These are the first, the smallest and the largest of each structure. Any other is built again
    if it is needed after all.
    """

    def __init__(self, read: Reader, has_checkpoint: bool) -> None:
        self._read, self._has_checkpoint, self._shelf = read, has_checkpoint, Shelf()
        self._kept: dict[Hashable, dict[ModelSnapshot, int]] = {}

    def add(self, position: int, snapshot: ModelSnapshot) -> None:
        kept = self._kept.setdefault(snapshot.likeness, {})
        kept[snapshot] = position
        by_size = sorted(kept, key=lambda own: own.signature.size)
        for spare in kept.keys() - {next(iter(kept)), by_size[0], by_size[-1]}:
            self.shelve(kept.pop(spare), spare)

    def shelve(self, position: int, snapshot: ModelSnapshot) -> None:
        with LOCK:
            if snapshot.may_read_density and snapshot.is_transparent:
                again = partial(_read_again, self._read, position, snapshot.digest())
                snapshot.shelve(self._shelf, self._has_checkpoint, again)
            elif self._has_checkpoint:  # its own graphs are needed, and were dear to derive
                snapshot.shelve(self._shelf, True)


def _outline(
    recipe: Kept, has_checkpoint: bool, targets: Sequence[Owned], _: Any, draw: Draw
) -> list[Outcome]:
    """Build and read some targets on a shard. Those with no outline are left to the caller."""
    groups, found = defaultdict[Hashable, list[Owned]](list), dict[int, ModelOutline]()
    shelver = _Shelver(recipe.thing, has_checkpoint)
    with LOCK:
        for own in targets:
            with suppress(Exception):  # the caller meets it too
                source = recipe.thing(own.position)
                if isinstance(source, ModelSnapshot) and source.is_transparent and not source.step:
                    own.source = source
                    groups[source.likeness].append(own)
                    shelver.shelve(own.position, source)
        for group in groups.values():
            with suppress(Exception):  # they cannot share a template
                found |= _outlines_of_like(group, has_checkpoint)
    return [Outcome(found.get(own.position)) for own in targets]


def _outlines_of_like(group: Sequence[Owned], has_checkpoint: bool) -> dict[int, ModelOutline]:
    signatures = [own.source.signature for own in group]
    family = structure_digest(group[0].source.likeness)
    chosen = representatives(signatures)
    template = digest(Template([signatures[i] for i in chosen]).key[1:]), group[0].position
    return {
        own.position: ModelOutline(
            own.source.layout,
            own.source.prior_names,
            own.source.initial_names,
            (own.source.digest(), own.source.content() if has_checkpoint else None),
            family,
            own.source.signature.size,
            template if i in chosen else None,
        )
        for i, own in enumerate(group)
    }


def _witnesses(outlines: Mapping[int, ModelOutline]) -> set[int]:
    """Return each family's first, smallest and largest member, and enough to fix its template."""
    families, tasks, chosen = defaultdict[str, list[int]](list), dict[Hashable, int](), set[int]()
    for target, own in outlines.items():
        families[own.family].append(target)
        if own.represents:
            template, task = own.represents
            if tasks.setdefault((own.family, template), task) == task:
                chosen.add(target)
    for members in families.values():
        by_size = sorted(members, key=lambda target: outlines[target].size)
        chosen |= {members[0], by_size[0], by_size[-1]}
    return chosen


def _bind(
    recipe: Kept,
    moulds: Kept,
    preparer: ModelPreparer,
    targets: Sequence[Owned],
    arguments: Sequence[tuple[str, str, EarlierStart | None]],
    draw: Draw,
) -> list[Outcome]:
    """Bind models on a shard to the caller's code. Those with no sampler are left to the caller."""
    families, found = defaultdict[str, dict[int, ModelSnapshot]](dict), dict[int, Any]()
    with LOCK:
        for own, (family, known, earlier) in zip(targets, arguments, strict=True):
            with suppress(Exception):  # the caller meets it too
                snapshot = own.source or _read_again(recipe.thing, own.position, known)
                families[family][own.position] = snapshot
                _start(snapshot, earlier)
        for family, snapshots in families.items():
            for mould in moulds.thing[family]:
                found |= preparer.bound_to(mould, snapshots)
    outcomes = []
    for own in targets:
        own.source, own.sampler = None, found.get(own.position)
        packed = own.sampler and PackedSampler(Traits.of(own.sampler), Parcel.of(own.sampler))
        outcomes.append(Outcome(packed))
    return outcomes


def _start(snapshot: ModelSnapshot, earlier: EarlierStart | None) -> None:
    if earlier:
        snapshot.start_from(earlier.points)


def _is_same(source: Any, known: str) -> bool:
    return isinstance(source, ModelSnapshot) and source.digest() == known


def _read_again(read: Reader, position: int, known: str) -> ModelSnapshot:
    """Build and read a model once more, which must have the digest that is ``known``."""
    if not _is_same(source := read(position), known):
        raise ValueError(
            "`build` gave two different models for the same rows. Give any random numbers in it a "
            "seed of their own, or pass dict(models)."
        ) from (source if isinstance(source, Exception) else None)
    return source
