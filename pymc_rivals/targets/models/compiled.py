"""The fast path: a model's density in Numba, under our own NUTS."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pymc.pytensorf import rewrite_pregrad
from pytensor.graph.replace import clone_replace
from pytensor.graph.traversal import ancestors

from ..nuts import chain, chains
from ..nuts.density import Native, evaluate
from ..nuts.discrete import Discrete
from ..protocol import STATS, Block, Cancelled, Program, Sampler, Span, Warmup
from ..random import stream
from .hoist import hoist
from .interpret import Interpreted, tolerating_bad_matrices
from .member import ModelSampler
from .native import NativeFunction
from .shared import LOCK
from .source import ModelSource
from .structure import Structure


class NutsProgram(Program):
    """Two C functions: the gradient with the log density, and the outputs of a draw."""

    def __init__(self, structure: Structure) -> None:
        super().__init__()
        graphs, check = structure.graphs, structure.check_bounds
        self.check_bounds = check
        self.inputs, self.graphs = structure.inputs, graphs._replace(initial=[])
        values = [pt.tensor(dtype="float64", shape=v.type.shape) for v in graphs.values]
        logp, *outputs = clone_replace(
            [*graphs.logp, *graphs.outputs],
            {old: new.astype(old.dtype) for old, new in zip(graphs.values, values, strict=True)},
        )
        logp, hoisted, expressions = hoist(rewrite_pregrad(logp), values, structure.inputs)
        smooth = [
            v for v, kind in zip(values, structure.kinds, strict=True) if kind == "continuous"
        ]
        found = dict(
            zip(smooth, pytensor.grad(logp, smooth, disconnected_inputs="ignore"), strict=True)
        )
        gradients = [found[v] if v in found else pt.zeros_like(v) for v in values]
        self.density = NativeFunction(values, hoisted, [*gradients, logp], check)
        self.expand = NativeFunction(values, structure.inputs, outputs, check)
        self.precompute = Interpreted(structure.inputs, expressions, check)

    def __getstate__(self) -> dict[str, Any]:
        return {k: v for k, v in vars(self).items() if not isinstance(v, Interpreted)}

    def reproduce(self, values: Sequence[np.ndarray], data: Sequence[np.ndarray]) -> None:
        """Raise in Python whatever made the C code fail at this point."""
        with LOCK:
            self._interpreted(*values, *data)

    @cached_property
    def _interpreted(self) -> Interpreted:
        graphs = self.graphs
        inputs = [*graphs.values, *self.inputs]
        return Interpreted(inputs, [*graphs.logp, *graphs.outputs], self.check_bounds)


def suits(structure: Structure) -> bool:
    """Whether to try the fast path. An unbounded integer must not reach an unchecked index."""
    kinds = set(structure.kinds)
    indices = [v for node in structure.indexing for v in node.inputs if "int" in str(v.type)]
    reached = set(ancestors(indices))
    pairs = zip(structure.graphs.values, structure.kinds, strict=True)
    unsafe = any(kind == "discrete" and value in reached for value, kind in pairs)
    return "continuous" in kinds and "counts" not in kinds and not unsafe and not structure.rngs


def _discrete(
    structure: Structure, data: Sequence[np.ndarray], point: Sequence[np.ndarray]
) -> Discrete:
    given = iter(structure.categories(*point, *data) if "categorical" in structure.kinds else ())
    fixed = {"continuous": -1, "discrete": 0, "binary": 2}
    each = [fixed[kind] if kind in fixed else int(next(given)) for kind in structure.kinds]
    categories = np.repeat(each, [value.size for value in point])
    at = np.flatnonzero(categories >= 0)
    return Discrete(at, categories[at], np.ones(at.size))


class NutsSampler(ModelSampler):
    name = "nuts"
    lane = "thread"
    default_tune = 400
    divisible = True
    has_target_accept = True
    program: NutsProgram

    def __init__(
        self,
        source: ModelSource,
        structure: Structure,
        data: list[np.ndarray],
        points: Sequence[Sequence[np.ndarray]],
        program: NutsProgram,
    ) -> None:
        super().__init__(source, points)
        self.program, self.data = program, data
        self.hoisted = [np.array(x, order="C") for x in program.precompute(*data)]
        self._tables: dict[str, tuple[Native, np.ndarray]] = {}
        self.discrete = _discrete(structure, data, points[0])
        if self.discrete.at.size:
            self.name, self.default_tune = "nuts + metropolis", Sampler.default_tune
        if structure.indexing:  # compiled code does not check its indices
            farthest = self.starts[0].copy()
            farthest[self.discrete.at] = self.discrete.categories - 1
            self._explain(farthest)
        start = self.find_start(0, np.random.default_rng(0))
        self.describe(source, structure.outputs(*self.split(start), *data))
        self.sizes = [math.prod(shape) for shape in self.output_shapes]
        self.row_bytes += chain.STATS.itemsize
        chains.load_kernels()

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_tables": {}}  # addresses mean nothing elsewhere

    def start(self, warmup: Warmup, stop: np.ndarray) -> chains.State:
        return self.start_all([warmup], stop)[0]

    def advance(self, state: chains.State, span: Span, stop: np.ndarray) -> Block:
        return self.advance_all([state], span, stop)[0]

    def start_all(self, warmups: Sequence[Warmup], stop: np.ndarray) -> list[chains.State]:
        states = []
        for warmup in warmups:
            rng = np.random.default_rng(warmup.seed)
            states.append(
                chains.cold(self.find_start(warmup.chain, rng), stream(rng), self.discrete)
            )
        memory = chains.load(self._density(), self.discrete, states)
        chains.warm_up(memory, warmups[0].tune, warmups[0].target_accept or 0.8, stop)
        return self._states(memory, stop)

    def advance_all(
        self, states: Sequence[chains.State], span: Span, stop: np.ndarray
    ) -> list[Block]:
        memory = chains.load(self._density(), self.discrete, states)
        drawn = chains.draw(memory, span, self._expand(), sum(self.sizes), stop)
        blocks = []
        for i, state in enumerate(self._states(memory, stop)):
            outputs = self._outputs(drawn.positions[i], drawn.outputs[i], drawn.failed[i])
            draws = dict(zip(self.slots, outputs, strict=True)) | {STATS: drawn.stats[i]}
            blocks.append(Block(draws, state, drawn.diverging[i].nonzero()[0] + span.start))
        return blocks

    def gradient_and_logp(self, position: np.ndarray) -> np.ndarray:
        out = np.empty(position.size + 1)
        if not evaluate(self._density(), position, out):
            self._explain(position)
            out[:] = -np.inf
        return out

    def can_start(self, position: np.ndarray) -> bool:
        return bool(np.isfinite(self.gradient_and_logp(position)).all())

    def evaluate(self, position: np.ndarray) -> tuple[float, list[np.ndarray]]:
        logp = self.gradient_and_logp(position)[-1]
        if not np.isfinite(logp):
            return logp, []
        flat = np.empty((1, sum(self.sizes)))
        failed = -1 if evaluate(self._expand(), position, flat[0]) else 0
        return logp, [output[0] for output in self._outputs(position[None], flat, failed)]

    def _bound(self, name: str, data: list[np.ndarray], size: int) -> Native:
        if name not in self._tables:
            self._tables.setdefault(name, getattr(self.program, name).bind(self.shapes, data, size))
        return self._tables[name][0]

    def _density(self) -> Native:
        return self._bound("density", self.hoisted, self.continuous.size + 1)

    def _expand(self) -> Native:
        return self._bound("expand", self.data, sum(self.sizes))

    def _states(self, memory: chains.Memory, stop: np.ndarray) -> list[chains.State]:
        if stop[0]:
            raise Cancelled
        for fault in memory.fault:
            if not math.isnan(fault[0]):
                self._explain(fault)
        return chains.states_of(memory)

    def _outputs(self, positions: np.ndarray, flat: np.ndarray, failed: int) -> list[np.ndarray]:
        if failed >= 0:
            self.program.reproduce(self.split(positions[failed]), self.data)
            raise ValueError("A deterministic changed its shape from one draw to another.")
        outputs, at = [], 0
        for size, shape, dtype in zip(self.sizes, self.output_shapes, self.dtypes, strict=True):
            column = flat[:, at : at + size].reshape(len(flat), *shape)
            outputs.append(column.astype(dtype, copy=False))
            at += size
        return outputs

    def _explain(self, position: np.ndarray) -> None:
        with tolerating_bad_matrices():
            self.program.reproduce(self.split(position), self.data)
