"""The graphs that a group of like models shares, with their data as inputs, and their code."""

from __future__ import annotations

import logging
from collections import deque
from collections.abc import Hashable, Iterator, Sequence
from functools import cached_property
from itertools import repeat
from typing import Any, NamedTuple
from weakref import WeakSet, WeakValueDictionary

import numpy as np
import pymc as pm
from pytensor.graph.basic import Variable
from pytensor.graph.replace import clone_replace
from pytensor.graph.traversal import ancestors

from ...compiler.algebra.repairs import with_compilable_ops
from ...compiler.folding import FoldingTest, with_constants
from ...compiler.nuts_program import NutsProgram, why_not_compiled
from ...evaluate.interpret import Interpreted
from ...evaluate.reference import Reference
from ...reparameterize.effects.gaussian_stand_in import with_gaussian_effects
from ...samplers.protocol import Program
from ..constraints import to_constrained, to_unconstrained
from ..graphs import Graphs, ModelVariables, assemble, derive, unflatten
from ..lock import LOCK
from ..pymc_compat import find_rng_nodes
from ..snapshot import ModelSnapshot
from .template import Template
from .widening import with_real_dtypes

logger = logging.getLogger("pymc_rivals")

_BOUNDED = (pm.DiscreteUniform, pm.Binomial, pm.BetaBinomial, pm.HyperGeometric)
_STEP_PROGRAMS_KEPT = 16
_REMEMBERED = 64
_recent: dict[Hashable, Structure] = {}


class NotCompiled(Exception):
    """A density cannot be compiled for our NUTS. The message tells the user why."""


class Conversions(NamedTuple):
    """Python functions of an array for each free variable, and then the data."""

    to_constrained: Interpreted
    to_unconstrained: Interpreted


def conversions_of(model: pm.Model, data: Sequence[Variable]) -> Conversions:
    with LOCK:
        both = to_constrained(model), to_unconstrained(model)
        return Conversions(*(Interpreted([*x.inputs, *data], x.outputs, False) for x in both))


class Structure(Program):
    """The graphs of like models, with their data as inputs, and all that is compiled from them."""

    def __init__(self, template: Template, snapshot: ModelSnapshot) -> None:
        super().__init__()
        self.kinds, self.check_bounds = snapshot.kinds, bool(snapshot.model.check_bounds)
        transforms = snapshot.transforms[: len(self.kinds)]
        self.transforms = tuple(None if t is None else type(t).__name__ for t in transforms)
        """The name of the class of each free variable's transform, or None."""
        self.inputs, variables = template.build()
        self.model: pm.Model | None = None
        """The members' random variables, with their data as inputs. None if read by density."""
        if snapshot.graphs is not None:
            self.graphs = Graphs(*unflatten(variables, snapshot.graphs))
        else:
            parts = ModelVariables(*unflatten(variables, snapshot.parts))
            given = iter(parts.initvals)
            strategies = [
                [s if isinstance(s, str | None) else next(given) for s in strategy]
                for strategy in snapshot.strategies
            ]
            self.model = assemble(parts, snapshot.transforms)
            graphs = derive(self.model, snapshot.outputs, strategies)
            self.graphs = graphs._replace(initial=_reconnect(graphs.initial, self.inputs))
        logp, *outputs = with_real_dtypes(with_compilable_ops(self.graphs.computed))
        self.widened = [
            new.dtype != old.dtype for old, new in zip(self.graphs.outputs, outputs, strict=True)
        ]
        """A flag for each output whose dtype is wider than the model declares."""
        self.graphs = self.graphs._replace(logp=[logp], outputs=outputs)
        for i, value in enumerate(self.graphs.values):
            value.name = f"v{i}"
        self.rngs = find_rng_nodes(self.graphs.computed)
        self._nuts_programs: dict[bool, NutsProgram | str] = {}
        self._points: list[list[np.ndarray]] | None = None
        self._start_remembering()

    def __getstate__(self) -> dict[str, Any]:
        """Leave out what a worker can make again, if it needs it at all."""
        local = ("step_programs", "latest_step_programs", "checked", *vars(Structure))
        return {name: value for name, value in vars(self).items() if name not in local}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._start_remembering()

    def _start_remembering(self) -> None:
        self.step_programs = WeakValueDictionary[Hashable, Program]()
        """The compiled step methods that a sampler or `latest_step_programs` still holds."""
        self.latest_step_programs = deque[Program](maxlen=_STEP_PROGRAMS_KEPT)
        self.checked: WeakSet[Any] = WeakSet()
        """The models whose own densities have been found to agree."""

    @property
    def is_finite(self) -> bool:
        """True if each free variable is known to have a finite number of values."""
        ops = [rv.owner.op for rv in self.model.free_RVs] if self.model else repeat(None)
        pairs = zip(self.kinds, ops, strict=False)
        return all(k in ("binary", "categorical") or isinstance(op, _BOUNDED) for k, op in pairs)

    def interpreted(self, outputs: Sequence[Variable]) -> Interpreted:
        """Return ``outputs`` as a Python function of the values and then the data."""
        return Interpreted([*self.graphs.values, *self.inputs], outputs, self.check_bounds)

    @cached_property
    def logp(self) -> Interpreted:
        return self.interpreted(self.graphs.logp)

    @cached_property
    def outputs(self) -> Interpreted:
        return self.interpreted(self.graphs.outputs)

    @cached_property
    def categories(self) -> Interpreted:
        return self.interpreted(self.graphs.categories)

    @cached_property
    def initial(self) -> Interpreted:
        return Interpreted(self.inputs, self.graphs.initial, self.check_bounds)

    @cached_property
    def conversions(self) -> Conversions | None:
        return None if self.model is None else conversions_of(self.model, self.inputs)

    @cached_property
    def may_fold(self) -> FoldingTest:
        return FoldingTest(self.graphs.computed, self.graphs.values, self.inputs, self.check_bounds)

    @cached_property
    def reference(self) -> Reference:
        with LOCK:
            return Reference(self.graphs, self.inputs, self.kinds, self.check_bounds)

    def references(self, data: list[np.ndarray]) -> Iterator[tuple[Reference, list[np.ndarray]]]:
        """Yield each form of the density that a model's chains may run on, with its inputs."""
        yield self.reference, data
        if self.may_fold(data):
            with LOCK:
                graphs = with_constants(self.graphs, self.inputs, data)
            yield Reference(graphs, [], self.kinds, self.check_bounds), []

    def nuts_program(self, plain: bool) -> NutsProgram:
        """Compile the density, once. If that cannot be done, raise `NotCompiled` every time."""
        with LOCK:
            if plain not in self._nuts_programs:
                try:
                    self._nuts_programs[plain] = made = NutsProgram(
                        self.graphs, self.inputs, self.kinds, self.check_bounds, plain
                    )
                    made.token = f"{self.token}, {plain=}"  # the same in every process
                    if self.model and self.model.value_vars == self.graphs.values:  # not pymc.dims
                        made.stand_in = with_gaussian_effects(self.model)
                except Exception as error:
                    logger.debug("A density cannot be compiled for our NUTS.", exc_info=True)
                    self._nuts_programs[plain] = why_not_compiled(error)
        if isinstance(program := self._nuts_programs[plain], str):
            raise NotCompiled(program)
        return program

    def starting_points(
        self, data: Sequence[np.ndarray], seed: Sequence[int], chains: int
    ) -> list[list[np.ndarray]]:
        """Return an initial point for each chain, or a single one for all of them."""
        if self._points is not None:
            return self._points
        n = len(self.graphs.values)
        sets = len(self.graphs.initial) // n
        points = []
        for chain in range(chains if self.initial.rngs else sets):
            first = chain % sets * n
            values = self.initial(*data, seed=[*seed, chain])
            if not all(np.isfinite(x).all() for x in values):  # as log(exp(x)) may not be
                values = self.initial.as_compiled(*data, seed=[*seed, chain])
            points.append(values[first : first + n])
        if self._starts_alike:
            self._points = points
        return points

    @cached_property
    def _starts_alike(self) -> bool:
        uses_data = not set(ancestors(self.graphs.initial)).isdisjoint(self.inputs)
        return not (uses_data or self.initial.rngs)


def _reconnect(outputs: list[Variable], inputs: Sequence[Variable]) -> list[Variable]:
    """Put the ``inputs`` back in place of the copies that PyMC makes for initial points."""
    named = {variable.name: variable for variable in inputs}
    copies = {v: named[v.name] for v in ancestors(outputs) if v.owner is None and v.name in named}
    return clone_replace(outputs, copies)


def structure_for(template: Template, snapshot: ModelSnapshot, reuse: bool) -> Structure:
    """Build the structure or, with ``reuse``, take that of an earlier call if there is one."""
    if snapshot.signature.opaque or not reuse:
        return Structure(template, snapshot)
    key = template.key, snapshot.form
    structure = _recent.pop(key, None) or Structure(template, snapshot)
    _recent[key] = structure
    if len(_recent) > _REMEMBERED:
        del _recent[next(iter(_recent))]
    return structure
