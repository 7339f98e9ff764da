"""Choose and compile PyMC's own step methods for a model."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor
from pymc.pytensorf import compile as compile_function
from pymc.step_methods.compound import BlockedStep, CompoundStep
from pytensor.graph.replace import clone_replace

from ...compiler.indices import checking_indices
from ...model.graphs import derive
from ...model.identity import is_native
from ...model.pymc_compat import assign_step_methods, flatten_steps, instantiate_steppers
from ...model.signature import Signature
from ...model.snapshot import ModelSnapshot, refuse_population
from ..protocol import Program, Refusal
from .density_model import DensityModel
from .model_sampler import BoundModel

RENAMED = {
    "model_logp": "lp",
    "mean_tree_accept": "acceptance_rate",
    "depth": "tree_depth",
    "tree_size": "n_steps",
}
UNRECORDED = ("tune", "in_warmup", "divergences", "perf_counter", "process_time")
"""Prefixes of the statistics that we drop: warm-up flags, clocks, and a running total."""


class StepProgram(Program):
    """Step methods, and the shared variables through which they see one model's data.

    The methods are built on a `DensityModel`, which serves every model of the structure, or with
    ``on_own_model`` on the user's model itself.
    """

    def __init__(self, bound: BoundModel, on_own_model: bool = False) -> None:
        super().__init__()
        snapshot, structure, data, (point, *_) = bound
        graphs, self.rngs = structure.graphs, structure.rngs
        self.max_treedepth, self.on_own_model = snapshot.max_treedepth, on_own_model
        self.shared = [
            pytensor.shared(x, shape=v.type.shape)
            for v, x in zip(structure.inputs, data, strict=True)
        ]
        logp, *outputs = clone_replace(
            [*graphs.logp, *graphs.outputs], dict(zip(structure.inputs, self.shared, strict=True))
        )
        density_model = DensityModel(model=None, check_bounds=structure.check_bounds)
        density_model.adopt(logp, graphs.values, structure.kinds, point, bound.categories())
        with density_model, checking_indices():
            self.expand = compile_function(graphs.values, outputs, on_unused_input="ignore")
            self.expand.trust_input = True
            self.logp = compile_function(graphs.values, logp, on_unused_input="ignore")
        if on_own_model:
            self.names = snapshot.value_names
            self.shared += snapshot.signature.shared_values
            _check_unchanged(snapshot)
            with snapshot.as_read() as model:
                self.choose(model, snapshot.step, point)
        else:
            self.names = [v.name for v in graphs.values]
            with density_model:
                self.choose(density_model, snapshot.step, point)
        self.stats = _stats_dtype(self.methods)
        self.fresh = self.save() if self.resumable else {}

    @property
    def resumable(self) -> bool:
        """True if the methods' states are known to hold all that a chain needs to go on."""
        return all(is_native(type(method)) for method in self.methods)

    @checking_indices()
    def choose(self, model: pm.Model, make: Any, point: Sequence[np.ndarray]) -> None:
        """Build the step methods anew, as ``pm.sample`` would. ``make`` is the user's ``step``."""
        given = None if make is None else make()
        listed = given if isinstance(given, list | tuple) else [given]
        if make is not None and not all(isinstance(s, BlockedStep | CompoundStep) for s in listed):
            raise Refusal(f"step returned {given!r}. It must return PyMC step methods.")
        steps, selected = assign_step_methods(model, given)
        chosen_by_user = sum(len(flatten_steps(step)) for step in steps)
        initial = dict(zip(self.names, point, strict=True))
        step = instantiate_steppers(model, steps, selected, initial_point=initial)
        self.step = CompoundStep(step) if isinstance(step, list) else step
        self.methods = flatten_steps(self.step)
        for method in self.methods:
            refuse_population(method)
        ours = self.methods if isinstance(make, type) else self.methods[chosen_by_user:]
        self.tunable = [method for method in ours if isinstance(method, pm.NUTS)]
        for nuts in self.tunable:
            nuts.max_treedepth = self.max_treedepth
            nuts.early_max_treedepth = min(nuts.early_max_treedepth, self.max_treedepth)

    def save(self) -> dict[str, Any]:
        """Return the methods' states."""
        states = [m.sampling_state if hasattr(m, "rng") else None for m in self.methods]
        return {"methods": states}

    def restore(self, saved: dict[str, Any]) -> None:
        for method, state in zip(self.methods, saved["methods"], strict=True):
            if state is not None:
                method.sampling_state = state


def shared_step_program(model: BoundModel) -> StepProgram:
    """Return the `StepProgram` that models of this structure, settings and shapes share.

    It is built on first use.
    """
    shapes, structure = tuple(x.shape for x in model.points[0]), model.structure
    key = (model.snapshot.step, model.snapshot.max_treedepth, shapes, model.categories())
    if not isinstance(program := structure.step_programs.get(key), StepProgram):
        program = structure.step_programs[key] = StepProgram(model)
        structure.latest_step_programs.append(program)
    return program


def _check_unchanged(snapshot: ModelSnapshot) -> None:
    """Refuse a model whose density has changed, as when a closure reads a loop's variable."""
    if snapshot.graphs is None:
        return
    now = Signature(derive(snapshot.model, (), ()).logp, snapshot.signature.shared_values)
    then = Signature(snapshot.graphs.logp, snapshot.signature.shared_values)
    if len(now.data()) == len(then.data()) and not all(
        np.array_equal(a, b, equal_nan=True) for a, b in zip(now.data(), then.data(), strict=True)
    ):
        raise Refusal(
            "A function inside the model gives another density now than when the model was read. "
            "Build each model in a function call of its own, so that it keeps its own variables."
        )


def _stats_dtype(methods: Sequence[Any]) -> np.dtype:
    """Return a dtype with a field for each scalar statistic, and a column for each reporter."""
    declared = [
        (name, dtype)
        for method in methods
        for name, (dtype, shape) in method.stats_dtypes_shapes.items()
        if shape is not None and not len(shape) and np.dtype(dtype).kind in "biuf"
        if not name.startswith(UNRECORDED) and (name != "model_logp" or method is methods[-1])
    ]
    counts = Counter(name for name, _ in declared)
    return np.dtype(
        [
            (RENAMED.get(name, name), dtype, () if counts[name] == 1 else (counts[name],))
            for name, dtype in dict(declared).items()
        ]
    )
