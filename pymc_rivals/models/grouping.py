"""Sort models into groups that share a structure, and give each model its sampler.

Whatever goes wrong in a group is tried again on finer groups, down to the model alone. So an
error that is reported belongs to that model.
"""

from __future__ import annotations

import logging
import time
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from pymc.exceptions import SamplingError

from ..targets.nuts.state import is_on_plain_code
from ..targets.protocol import Refusal
from .compile.folding import COMPILED_ALONE
from .lock import LOCK
from .read.snapshot import ModelSnapshot
from .samplers.base import ModelSampler
from .samplers.crosscheck import agrees
from .samplers.nuts import NutsSampler, obstacle
from .samplers.one_piece import OnePieceSampler
from .samplers.step_methods import StepSampler
from .samplers.step_program import StepProgram
from .share.common_graphs import NotCompiled, Structure, structure_for
from .share.members import checked_at_both_ends, finer, split
from .share.template import Template
from .splits import Splits

logger = logging.getLogger("pymc_rivals")

Group = Mapping[int, ModelSnapshot]
Prepared = Iterator[tuple[int, ModelSampler | Exception]]
_STEP_PROGRAMS = 16
_ON_STEP_METHODS = "ran on PyMC's step methods, which is slower"


class Disagreement(RuntimeError):
    """Shared code does not compute what a model defines."""


class NeedsOwnConstants(RuntimeError):
    """Shared code may not be finite on a model's data, where the model's own density is."""


def prepare_models(
    snapshots: Group, seed: np.random.SeedSequence, chains: int, resumed: Mapping[int, Any]
) -> Prepared:
    """Yield each model's sampler, or the reason it has none, compiling only as needed.

    ``resumed`` has a chain's state for those that go on from a checkpoint. They keep to the kind of
    sampler that made it, whichever we would choose today.
    """
    for index in snapshots.keys() & resumed.keys():
        snapshots[index].stepwise = isinstance(resumed[index], dict) and "methods" in resumed[index]
        snapshots[index].plain = is_on_plain_code(resumed[index])
    results = _Preparer(int(seed.generate_state(1)[0]), chains).by_signature(snapshots)
    splits = Splits(snapshots)
    while True:
        with LOCK:
            begun = time.perf_counter()
            result = next(results, None)
        if result is None:
            for snapshot in snapshots.values():
                snapshot.finish()
            return
        if isinstance(result[1], ModelSampler):
            result[1].apart = splits.note(result[0], result[1], time.perf_counter() - begun)
        yield result


class _Preparer:
    def __init__(self, seed: int, chains: int) -> None:
        self.seed, self.chains = seed, chains

    def by_signature(self, snapshots: Group) -> Prepared:
        for group in split(snapshots, lambda s: (s.signature.tokens, s.form)):
            yield from self._group(group)

    def _group(self, group: Group) -> Prepared:
        try:
            results = self._together(group)
        except Refusal as refusal:
            yield from ((index, refusal) for index in group)
            return
        except Exception as error:
            logger.debug("%d model(s) could not share a structure.", len(group), exc_info=True)
            yield from self._finer(group, error)
            return
        for index, result in results:
            if isinstance(result, SamplingError | Refusal | ModelSampler):
                yield index, result
            elif isinstance(result, NeedsOwnConstants):
                group[index].own_constants = True
                yield from self._group({index: group[index]})
            else:
                logger.debug("A model is tried again by itself.", exc_info=result)
                yield from self._finer({index: group[index]}, result, alone=len(group) == 1)

    def _finer(self, group: Group, error: Exception, alone: bool = True) -> Prepared:
        if next(iter(group.values())).graphs is None:
            read = {}
            for index, snapshot in group.items():
                try:
                    snapshot.read_density()
                    read[index] = snapshot
                except Exception as own:
                    yield index, own
            yield from self.by_signature(read)
        elif len(group) == 1 and alone:
            ((index, snapshot),) = group.items()
            if isinstance(error, Disagreement) and not snapshot.own_constants:
                snapshot.own_constants = True
                yield from self._group(group)
            elif isinstance(error, Disagreement) and not snapshot.needs_model:
                snapshot.needs_model = True  # the last resort: PyMC's own way, on the model itself
                snapshot.setback = error
                yield from self._group(group)
            else:
                yield index, error
        else:
            for snapshot in group.values():
                snapshot.setback = error
            for part in finer(group, lambda s: s.signature):
                yield from self._group(part)

    def _together(self, group: Group) -> Prepared:
        first = next(iter(group.values()))
        alone = len(group) == 1 and first.own_constants
        template = Template([snapshot.signature for snapshot in group.values()], constant=alone)
        structure = structure_for(template, first)
        if structure.rngs and len(group) > 1:
            raise ValueError("A random density cannot be cross-checked.")

        def make(index: int) -> ModelSampler | Exception:
            try:
                sampler = self._sampler(index, group[index], template, structure)
                sampler.remark = sampler.remark or (COMPILED_ALONE if alone else None)
                return sampler
            except SamplingError as error:
                data = template.data(group[index].signature)
                explanation = _explained(group[index], data, structure)
                if data and (explanation is None or structure.may_fold(*data)[0]):
                    return NeedsOwnConstants()
                return explanation or error
            except Exception as error:
                return error

        def check(index: int, made: ModelSampler | Exception) -> bool:
            if isinstance(made, ModelSampler):
                _cross_check(group[index], made, structure, is_merged=len(group) > 1)
            return isinstance(made, ModelSampler)

        return checked_at_both_ends({i: s.signature for i, s in group.items()}, make, check)

    def _sampler(
        self, index: int, snapshot: ModelSnapshot, template: Template, structure: Structure
    ) -> ModelSampler:
        data = template.data(snapshot.signature)
        points = structure.starting_points(data, [self.seed, index], self.chains)
        stepwise = snapshot.step is not None or snapshot.needs_model or snapshot.stepwise
        reason = None if stepwise else obstacle(structure)
        if not (stepwise or reason):
            try:
                return _on_nuts(snapshot, structure, data, points)
            except NotCompiled as error:
                reason = str(error)
        structure.logp(*points[0], *data)  # bad data fail here, before anything is compiled
        # PyMC's methods do not tell us where they meet trouble, so we cannot wait for it.
        if data and structure.may_fold(*data)[0]:
            raise NeedsOwnConstants
        categories = [int(k) for k in structure.categories(*points[0], *data)]
        if not snapshot.needs_model:
            shapes = tuple(x.shape for x in points[0])
            key = (snapshot.step, snapshot.max_treedepth, shapes, tuple(categories))
            programs = structure.programs
            program = programs.get(key) or StepProgram(
                snapshot, structure, data, points[0], categories
            )
            if len(programs) < _STEP_PROGRAMS:
                programs[key] = program
            snapshot.needs_model = not program.resumable
        if snapshot.needs_model:
            program = StepProgram(snapshot, structure, data, points[0], categories)
        kind = StepSampler if program.resumable or snapshot.stepwise else OnePieceSampler
        sampler = kind(snapshot, structure, data, points, program)
        if snapshot.needs_model:
            reason = str(snapshot.setback) if snapshot.setback else None
        if reason and snapshot.step is None and not sampler.remark:
            sampler.remark = _ON_STEP_METHODS, reason
        return sampler


def _cross_check(
    snapshot: ModelSnapshot, sampler: ModelSampler, structure: Structure, is_merged: bool
) -> None:
    """A check that cannot run keeps models apart, but fails none."""
    if structure.rngs or sampler.runs_own_model or snapshot.model in structure.checked:
        return
    try:
        is_right = agrees(snapshot, sampler)
    except Exception:
        if is_merged:
            raise
        logger.debug("Python cannot evaluate a model's density.", exc_info=True)
        return
    if not is_right:
        raise Disagreement("The shared density differs from the model's own.")
    structure.checked.add(snapshot.model)


def _on_nuts(
    snapshot: ModelSnapshot,
    structure: Structure,
    data: list[np.ndarray],
    points: Sequence[Sequence[np.ndarray]],
) -> NutsSampler:
    """On plain code if ours is nowhere finite, although PyMC's would be at the starting point."""
    try:
        return NutsSampler(
            snapshot, structure, data, points, structure.nuts_program(snapshot.plain)
        )
    except SamplingError:
        if snapshot.plain or not structure.reference.can_start(points[0], data):
            raise
    return NutsSampler(snapshot, structure, data, points, structure.nuts_program(plain=True))


def _explained(
    snapshot: ModelSnapshot, data: list[np.ndarray], structure: Structure
) -> Exception | None:
    """PyMC's own account of why a model cannot start, if it has one."""
    point = structure.starting_points(data, [0], 1)[0]
    try:
        with snapshot.as_read() as model, np.errstate(all="ignore"):
            start = dict(zip(snapshot.value_names, point, strict=True))
            model.check_start_vals(start, mode="FAST_COMPILE")
    except Exception as explanation:
        return explanation
    return None
