"""The evaluators, which compute a `Query` over the posterior draws of one chain."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor
from pytensor.compile.mode import optdb
from pytensor.graph.basic import Variable
from pytensor.graph.replace import clone_replace
from pytensor.graph.rewriting.db import RewriteDatabaseQuery

from ...compiler.algebra.promotion import with_explicit_casts
from ...compiler.folding import FoldingTest
from ...compiler.indices import checking_indices
from ...evaluate.evaluation import Batch
from ...evaluate.interpret import FOR_A_COMPILER
from ...evaluate.plan import Plan
from ...model.lock import LOCK
from ...model.pymc_compat import bounds_rewrite, compile_with_updates, own_graph, reseed_rngs
from ...samplers.draws import ChainByChain, ChainDraws
from ...samplers.protocol import Cancelled, Program, Span
from .query import Formula, Query

_IN_CACHE, _AT_MOST, _WORTH_A_STEP = 1 << 18, 1 << 24, 64
"""The ideal and the largest size of a batch's widest array, and the fewest draws in a batch."""


class ChainInput(NamedTuple):
    """One chain of a posterior, by name and of shape (draw, ...), and the seed of its stream."""

    draws: Mapping[str, np.ndarray]
    seed: Sequence[int]


class BatchProgram(Program):
    """A `Formula` and its data as a `Plan`, after PyTensor's rewrites for stability."""

    def __init__(self, formula: Formula, data: Sequence[Variable], check_bounds: bool) -> None:
        super().__init__()
        values = [*formula.given, *formula.rngs]
        self.may_fold = FoldingTest(formula.outputs, values, data, check_bounds)
        graph = own_graph([*values, *data], with_explicit_casts(formula.outputs))
        rewrites = RewriteDatabaseQuery(
            ["fast_run", bounds_rewrite(check_bounds)], exclude=FOR_A_COMPILER
        )
        with pytensor.config.change_flags(cxx=""):
            optdb.query(rewrites).rewrite(graph)
        self.plan, self.n_rngs = Plan(graph.inputs, graph.outputs), len(formula.rngs)

    def __getstate__(self) -> dict[str, Any]:
        return {name: vars(self)[name] for name in ("token", "plan", "n_rngs")}


class Evaluator(ChainByChain):
    """The base of the routines that compute a `Query`. A few first draws give its shapes."""

    shapes: list[tuple[int, ...]]
    has_unbatched_op = False
    """True if the remark only says that some op of the shared code takes the draws one by one."""

    def __init__(self, query: Query) -> None:
        self.slots = [(query.group, name) for name in query.names]
        self.given = {name: v.dtype for name, v in query.given.items()}
        self.dtypes: Sequence[Any] = query.dtypes

    @property
    def row_bytes(self) -> int:
        pairs = zip(self.shapes, self.dtypes, strict=True)
        return sum(math.prod(shape) * np.dtype(dtype).itemsize for shape, dtype in pairs)

    def describe(self, outputs: Sequence[np.ndarray]) -> None:
        """Learn the shapes and dtypes of the answers from the ``outputs`` of one draw."""
        self.shapes = [x.shape for x in outputs]
        self.dtypes = [own or x.dtype for own, x in zip(self.dtypes, outputs, strict=True)]

    def inputs(self, draws: Mapping[str, np.ndarray], at: Any) -> list[np.ndarray]:
        return [np.asarray(draws[name][at], dtype) for name, dtype in self.given.items()]

    def empty(self, span: Span) -> list[np.ndarray]:
        pairs = zip(self.shapes, self.dtypes, strict=True)
        return [np.empty((span.length, *shape), dtype) for shape, dtype in pairs]


class Batched(Evaluator):
    """The fast evaluator: shared code, on many draws at a time."""

    lane = "thread"
    program: BatchProgram

    def __init__(self, query: Query, program: BatchProgram, data: Sequence[np.ndarray]) -> None:
        super().__init__(query)
        self.program, self.data = program, data

    def evaluate(
        self, batch: Batch, inputs: Sequence[np.ndarray], rngs: Any, plan: Plan | None = None
    ) -> list[np.ndarray]:
        """Run the program's plan, or another. Inputs and outputs have shape (draw, ...)."""
        plan = plan or self.program.plan
        given = (np.ascontiguousarray(np.moveaxis(x, 0, -1)) for x in inputs)
        with np.errstate(all="ignore"):
            found = plan(batch, *given, *rngs, *(x[..., None] for x in self.data))
        return [np.broadcast_to(np.moveaxis(x, -1, 0), (batch.size, *x.shape[:-1])) for x in found]

    def probe(self, draws: Mapping[str, np.ndarray]) -> list[str]:
        """Try two draws to size the batches. Return the ops that took them one by one."""
        batch, rngs = Batch(2), np.random.default_rng(0).spawn(self.program.n_rngs)
        self.describe([x[0] for x in self.evaluate(batch, self.inputs(draws, [0, -1]), rngs)])
        widest = max(batch.widest, 1)
        self.batch_size = max(_IN_CACHE // widest, min(_WORTH_A_STEP, _AT_MOST // widest), 1)
        return sorted(batch.slow)

    def advance(self, state: ChainInput, span: Span, stop: np.ndarray) -> ChainDraws:
        outputs, seeds = self.empty(span), np.random.SeedSequence(state.seed)
        for start in range(0, span.length, self.batch_size):
            if stop[0]:
                raise Cancelled
            size = min(self.batch_size, span.length - start)
            rows = slice(start, start + size)
            rngs = map(np.random.default_rng, seeds.spawn(self.program.n_rngs))
            found = self.evaluate(Batch(size), self.inputs(state.draws, rows), rngs)
            for output, values in zip(outputs, found, strict=True):
                _fill(output, rows, values)
        return ChainDraws(dict(zip(self.slots, outputs, strict=True)), None)


class ByPyMC(Evaluator):
    """An evaluator that works as PyMC does: compiled for one model, and called draw by draw."""

    lane = "home"

    def __init__(self, query: Query, draws: Mapping[str, np.ndarray]) -> None:
        super().__init__(query)
        given, rngs, outputs = query.formula()
        self.rngs = [pytensor.shared(np.random.default_rng(0)) for _ in rngs]
        held = {v: v.type() for v in query.signature.shared_values}
        self.data = list(query.signature.shared_values.values())
        outputs = clone_replace(outputs, held | dict(zip(rngs, self.rngs, strict=True)))
        with pm.Model(model=None, check_bounds=query.check_bounds), checking_indices():
            self.function = compile_with_updates(
                [*given, *held.values()], outputs, on_unused_input="ignore"
            )
        self.describe([np.asarray(x) for x in self.function(*self.inputs(draws, 0), *self.data)])

    def advance(self, state: ChainInput, span: Span, stop: np.ndarray) -> ChainDraws:
        outputs = self.empty(span)
        with LOCK:
            reseed_rngs(self.rngs, list(state.seed))
            for i in range(span.length):
                found = self.function(*self.inputs(state.draws, i), *self.data)
                for output, values in zip(outputs, found, strict=True):
                    _fill(output, i, values)
        return ChainDraws(dict(zip(self.slots, outputs, strict=True)), None)


def _fill(output: np.ndarray, rows: Any, values: np.ndarray) -> None:
    if output[rows].shape != np.shape(values):
        raise ValueError("A variable changed its shape from one draw to another.")
    output[rows] = values
