"""Give each model its sampler, with one compilation for each group that shares a structure."""

from __future__ import annotations

import logging
from collections import defaultdict
from collections.abc import Hashable, Iterator, Mapping
from typing import Any, NamedTuple, TypeGuard

import numpy as np
from pymc.exceptions import SamplingError

from ..compiler.folding import COMPILED_ALONE
from ..model.sharing.attempts import (
    Attempt,
    Prepared,
    Preparer,
    Retry,
    check_smallest_and_largest,
    given_up,
)
from ..model.sharing.structure import NotCompiled, Structure, structure_for
from ..model.sharing.template import Template, representatives
from ..model.signature import Signature
from ..model.snapshot import ModelSnapshot
from ..nuts.sampler import NutsSampler, obstacle
from ..nuts.state import is_on_plain_code
from ..samplers.protocol import Program, Refusal, Split
from ..samplers.pymc.crosscheck import agrees
from ..samplers.pymc.earlier_starts import start_from_earlier
from ..samplers.pymc.model_sampler import BoundModel, ModelSampler
from ..samplers.pymc.one_piece import OnePieceSampler
from ..samplers.pymc.step_methods import StepSampler, is_step_state
from ..samplers.pymc.step_program import StepProgram, shared_step_program
from .split_log import SplitLog

logger = logging.getLogger("pymc_rivals")

Group = Mapping[int, ModelSnapshot]
_ON_STEP_METHODS = "ran on PyMC's step methods, which is slower"
_WITH_OWN_CONSTANTS = Retry(attempt=Attempt.OWN_CONSTANTS)


class Disagreement(RuntimeError):
    """Shared code does not compute what a model defines."""


class Mould(NamedTuple):
    """All that a shard needs to bind further models to code that the caller has compiled."""

    likeness: Hashable
    signatures: list[Signature]
    """Those of a few models, which give the template that the structure was built from."""
    structure: Structure
    program: Program
    apart: Split | None


class ModelPreparer(Preparer[ModelSnapshot]):
    """Makes the samplers of a run's models.

    ``resumed`` has one chain's state for each model that goes on from a checkpoint. Such a model
    keeps to the kind of sampler that made the state, whichever we would choose today.
    """

    def __init__(self, entropy: int, chains: int, resumed: Mapping[int, Any]) -> None:
        self.seed, self.chains = int(np.random.SeedSequence(entropy).generate_state(1)[0]), chains
        self.on_step_methods = {t for t, state in resumed.items() if is_step_state(state)}
        self.on_plain_code = {t for t, state in resumed.items() if is_on_plain_code(state)}
        self._at_first_attempt: set[int] = set()

    def samplers(self, snapshots: Group) -> Iterator[tuple[int, ModelSampler | Exception]]:
        """Yield each model's sampler, or the reason it has none, compiling only as needed."""
        splits, as_read = SplitLog(snapshots), {t: own.signature for t, own in snapshots.items()}
        for outcome in self.run(snapshots):
            is_as_read = snapshots[outcome.target].signature is as_read[outcome.target]
            if outcome.attempt is Attempt.SHARED and is_as_read:
                self._at_first_attempt.add(outcome.target)
            if isinstance(outcome.result, ModelSampler):
                outcome.result.apart = splits.note(outcome)
            yield outcome.target, outcome.result
        for snapshot in snapshots.values():
            snapshot.finish()

    def is_fresh(self, target: int) -> bool:
        """Tell whether a model is free to take our NUTS on our own compiled code."""
        return target not in self.on_step_methods and target not in self.on_plain_code

    def moulds(self, snapshots: Group, made: Mapping[int, Any]) -> Iterator[tuple[int, Mould]]:
        """Yield a mould for each group that shares our NUTS at the first attempt, with a member.

        ``made`` has what `samplers` gave for those groups' models.
        """
        groups = defaultdict[Hashable, list[int]](list)
        for target in sorted(made):
            groups[snapshots[target].likeness].append(target)
        for likeness, targets in groups.items():
            shared = (made[target] for target in targets if target in self._at_first_attempt)
            if sampler := next(filter(_is_on_fused_nuts, shared), None):
                every = [snapshots[target].signature for target in targets]
                few = [every[i].without_graph() for i in representatives(every)]
                code = sampler.structure, sampler.program
                yield targets[0], Mould(likeness, few, *code, sampler.apart)

    def bound_to(self, mould: Mould, snapshots: Group) -> dict[int, NutsSampler]:
        """Return the samplers of those models that the mould's code serves just as it is."""
        group = {t: own for t, own in snapshots.items() if own.likeness == mould.likeness}
        try:
            template = Template([*mould.signatures, *(own.signature for own in group.values())])
        except TypeError:
            return {}
        if template.key != Template(mould.signatures).key:
            return {}
        found = {}
        for target, snapshot in group.items():
            made = self._make(target, snapshot, template, mould.structure, Attempt.SHARED, None)
            if _is_on_fused_nuts(made):
                made.apart, found[target] = mould.apart, made
        return found

    def _recover(self, group: Group, failed: Attempt, error: Exception) -> Iterator[Prepared]:
        """Give up on an error that is the model's own.

        Once its own density has failed at `Attempt.ALONE`, only a disagreement is worth a new try.
        """
        is_own = failed >= Attempt.ALONE and not next(iter(group.values())).may_read_density
        if isinstance(error, Refusal) or (is_own and not isinstance(error, Disagreement)):
            return given_up(group, failed, error)
        return super()._recover(group, failed, error)

    def _together(
        self, group: Group, attempt: Attempt, setback: Exception | None
    ) -> Iterator[tuple[int, ModelSampler | Exception | Retry]]:
        constant = attempt >= Attempt.OWN_CONSTANTS
        template = Template([snapshot.signature for snapshot in group.values()], constant)
        structure = structure_for(template, next(iter(group.values())), reuse=not constant)
        if structure.rngs and len(group) > 1:
            raise ValueError("A random density cannot be cross-checked.")

        def make(target: int) -> ModelSampler | Exception | Retry:
            return self._make(target, group[target], template, structure, attempt, setback)

        def check(target: int, made: ModelSampler | Exception | Retry) -> bool:
            if isinstance(made, ModelSampler):
                _cross_check(group[target], made, structure, is_merged=len(group) > 1)
            return isinstance(made, ModelSampler)

        return check_smallest_and_largest(group, make, check)

    def _make(
        self,
        target: int,
        snapshot: ModelSnapshot,
        template: Template,
        structure: Structure,
        attempt: Attempt,
        setback: Exception | None,
    ) -> ModelSampler | Exception | Retry:
        """Bind one model's data to its structure, and give it a sampler."""
        try:
            data = template.data(snapshot.signature)
            points = structure.starting_points(data, [self.seed, target], self.chains)
            model = BoundModel(snapshot, structure, data, points)
            made = self._sampler(target, model, attempt, setback)
        except SamplingError as error:
            return _after_failed_start(snapshot, structure, data, error)
        except Exception as error:
            return Retry(error)
        if attempt >= Attempt.OWN_CONSTANTS and isinstance(made, ModelSampler):
            made.remark = made.remark or COMPILED_ALONE
        if snapshot.earlier and isinstance(made, ModelSampler):
            start_from_earlier(made, model, np.random.default_rng([self.seed, target]))
        return made

    def _sampler(
        self, target: int, model: BoundModel, attempt: Attempt, setback: Exception | None
    ) -> ModelSampler | Retry:
        """Make a sampler on our NUTS if that can be done, and otherwise on PyMC's step methods."""
        snapshot, structure, data, points = model
        on_own_model = snapshot.needs_model or attempt is Attempt.PYMC
        is_resumed = target in self.on_step_methods
        stepwise = snapshot.step is not None or on_own_model or is_resumed
        reason = None if stepwise else obstacle(structure)
        if not (stepwise or reason):
            try:
                return _on_nuts(model, target in self.on_plain_code)
            except NotCompiled as error:
                reason = str(error)
        structure.logp(*points[0], *data)  # bad data fail here, before anything is compiled
        # PyMC's methods do not report where the density is not finite, so we cannot wait for that.
        if structure.may_fold(data):
            return _WITH_OWN_CONSTANTS
        program = None if on_own_model else shared_step_program(model)
        if program is None or not program.resumable:
            program = StepProgram(model, on_own_model=True)
            reason = str(setback) if setback else None
        kind = StepSampler if program.resumable else OnePieceSampler
        sampler = kind(model, program)
        if reason and snapshot.step is None and not sampler.remark:
            sampler.remark = _ON_STEP_METHODS, reason
        return sampler


def _is_on_fused_nuts(made: Any) -> TypeGuard[NutsSampler]:
    return isinstance(made, NutsSampler) and not made.program.plain


def _cross_check(
    snapshot: ModelSnapshot, sampler: ModelSampler, structure: Structure, is_merged: bool
) -> None:
    """Raise if the shared graph is not the model's. A check that cannot run only parts models."""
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


def _on_nuts(model: BoundModel, plain: bool) -> NutsSampler:
    """Make a NUTS sampler. Use plain code if ours cannot start although PyMC's could."""
    try:
        return NutsSampler(model, model.structure.nuts_program(plain))
    except SamplingError:
        if plain or not model.structure.reference.can_start(model.points[0], model.data):
            raise
    return NutsSampler(model, model.structure.nuts_program(plain=True))


def _after_failed_start(
    snapshot: ModelSnapshot, structure: Structure, data: list[np.ndarray], error: SamplingError
) -> SamplingError | Retry:
    """Return PyMC's own account of why a model cannot start, unless shared code may be at fault."""
    point = structure.starting_points(data, [0], 1)[0]
    try:
        with snapshot.as_read() as model, np.errstate(all="ignore"):
            start = dict(zip(snapshot.value_names, point, strict=True))
            model.check_start_vals(start, mode="FAST_COMPILE")
    except Exception as account:
        if structure.may_fold(data):
            return _WITH_OWN_CONSTANTS
        return account if isinstance(account, SamplingError) else Retry(account)
    return _WITH_OWN_CONSTANTS if data else error
