"""Sort models into groups that share a structure, and give each model its sampler.

Whatever goes wrong in a group is tried again on finer groups, down to the model alone. So an
error that is reported belongs to that model.
"""

from __future__ import annotations

import logging
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterator, Mapping

import numpy as np
from pymc.exceptions import SamplingError

from ..protocol import Refusal
from .compiled import NutsSampler, suits
from .crosscheck import agrees
from .folding import COMPILED_ALONE
from .member import ModelSampler
from .methods import StepProgram
from .nuts_program import NutsProgram
from .one_piece import OnePieceSampler
from .shared import LOCK
from .source import ModelSource
from .stepped import StepSampler
from .structure import Structure, structure_for
from .template import Template

logger = logging.getLogger("pymc_rivals")

Group = Mapping[int, ModelSource]
Prepared = Iterator[tuple[int, ModelSampler | Exception]]
_STEP_PROGRAMS = 16


class Disagreement(RuntimeError):
    """Shared code does not compute what a model defines."""


class NeedsOwnConstants(RuntimeError):
    """Shared code may not be finite on a model's data, where the model's own density is."""


def prepare_models(sources: Group, seed: np.random.SeedSequence, chains: int) -> Prepared:
    results = _Preparer(int(seed.generate_state(1)[0]), chains).by_signature(sources)
    while True:
        with LOCK:
            result = next(results, None)
        if result is None:
            return
        yield result


def _split(sources: Group, key: Callable[[ModelSource], Hashable]) -> list[Group]:
    groups: dict[Hashable, dict[int, ModelSource]] = defaultdict(dict)
    for index, source in sources.items():
        groups[key(source)][index] = source
    return list(groups.values())


class _Preparer:
    def __init__(self, seed: int, chains: int) -> None:
        self.seed, self.chains = seed, chains

    def by_signature(self, sources: Group) -> Prepared:
        for group in _split(sources, lambda s: (s.trace.signature, s.form)):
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
            traced = {}
            for index, source in group.items():
                try:
                    source.trace_density()
                    traced[index] = source
                except Exception as own:
                    yield index, own
            yield from self.by_signature(traced)
        elif len(group) == 1 and alone:
            ((index, source),) = group.items()
            if isinstance(error, Disagreement) and not source.own_constants:
                source.own_constants = True
                yield from self._group(group)
            elif isinstance(error, Disagreement) and not source.needs_model:
                source.needs_model = True  # the last resort: PyMC's own way, on the model itself
                yield from self._group(group)
            else:
                yield index, error
        else:
            parts = _split(group, lambda s: s.trace.types())
            for part in parts if len(parts) > 1 else _split(group, id):
                yield from self._group(part)

    def _together(self, group: Group) -> Prepared:
        """Check a few members now. The rest are made as they are asked for."""
        first = next(iter(group.values()))
        alone = len(group) == 1 and first.own_constants
        template = Template([source.trace for source in group.values()], constant=alone)
        structure = structure_for(template, first)
        if structure.rngs and len(group) > 1:
            raise ValueError("A random density cannot be cross-checked.")

        def make(index: int) -> ModelSampler | Exception:
            try:
                sampler = self._sampler(index, group[index], template, structure)
                sampler.remark = sampler.remark or (COMPILED_ALONE if alone else None)
                return sampler
            except SamplingError as error:
                data = template.data(group[index].trace)
                explanation = _explained(group[index], data, structure)
                if data and (explanation is None or structure.may_fold(*data)[0]):
                    return NeedsOwnConstants()
                return explanation or error
            except Exception as error:
                return error

        by_size = sorted(group, key=lambda i: sum(x.size for x in group[i].trace.leaves.values()))
        made: dict[int, ModelSampler | Exception] = {}
        for candidates in (by_size, by_size[::-1]):
            for index in candidates:
                if index in made:
                    continue
                result = made[index] = make(index)
                if isinstance(result, ModelSampler):
                    _cross_check(group[index], result, structure)
                    break
        return ((index, made.get(index) or make(index)) for index in group)

    def _sampler(
        self, index: int, source: ModelSource, template: Template, structure: Structure
    ) -> ModelSampler:
        data = template.data(source.trace)
        points = structure.starting_points(data, [self.seed, index], self.chains)
        stepwise = source.step is not None or source.needs_model or source.stepwise
        if not stepwise and (nuts := _nuts(structure)):
            return NutsSampler(source, structure, data, points, nuts)
        structure.logp(*points[0], *data)  # bad data fail here, before anything is compiled
        # PyMC's methods do not tell us where they meet trouble, so we cannot wait for it.
        if data and structure.may_fold(*data)[0]:
            raise NeedsOwnConstants
        categories = [int(k) for k in structure.categories(*points[0], *data)]
        if not source.needs_model:
            key = (source.step, tuple(x.shape for x in points[0]), tuple(categories))
            programs = structure.programs
            program = programs.get(key) or StepProgram(
                source, structure, data, points[0], categories
            )
            if len(programs) < _STEP_PROGRAMS:
                programs[key] = program
            source.needs_model = not program.resumable
        if source.needs_model:
            program = StepProgram(source, structure, data, points[0], categories)
        kind = StepSampler if program.resumable or source.stepwise else OnePieceSampler
        return kind(source, data, points, program)


def _cross_check(source: ModelSource, sampler: ModelSampler, structure: Structure) -> None:
    if structure.rngs or source.model in structure.checked:
        return
    if not agrees(source, sampler):
        raise Disagreement("The compiled density differs from the model's own.")
    structure.checked.add(source.model)


def _nuts(structure: Structure) -> NutsProgram | None:
    """The compiled density, or None if it has no gradient or Numba cannot compile it."""
    if "nuts" not in structure.programs:
        program = None
        if suits(structure):
            try:
                program = NutsProgram(
                    structure.graphs, structure.inputs, structure.kinds, structure.check_bounds
                )
            except Exception:
                logger.debug("Falling back on PyMC's step methods.", exc_info=True)
        structure.programs["nuts"] = program
    return structure.programs["nuts"]


def _explained(
    source: ModelSource, data: list[np.ndarray], structure: Structure
) -> Exception | None:
    """PyMC's own account of why a model cannot start, if it has one."""
    point = structure.starting_points(data, [0], 1)[0]
    try:
        with source.as_read() as model, np.errstate(all="ignore"):
            start = dict(zip(source.value_names, point, strict=True))
            model.check_start_vals(start, mode="FAST_COMPILE")
    except Exception as explanation:
        return explanation
    return None
