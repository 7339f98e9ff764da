"""A graph as a list of NumPy steps, each of which computes one node for all draws at once."""

from __future__ import annotations

import copy
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from pytensor.compile.builders import OpFromGraph
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.scan.op import Scan
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.random.op import RandomVariable
from pytensor.tensor.random.type import RandomType

from ..model.identity import is_native
from ..model.lock import LOCK
from .branches import branches_of, choose, nodes_in_order
from .evaluation import Batch, OneByOne, is_array
from .ops import masked_copy, perform, rule_for
from .random_ops import draw
from .scan import only_last_is_read, scan
from .shapes import check_lengths, lengths_of
from .stacked_ops import along_leading_axes, core_of, is_matrix_op, on_matrices


class PlanStep(NamedTuple):
    function: Callable[..., Any]
    node: Apply
    inputs: Sequence[Variable]
    whole: bool = False
    """True if the node is random or has an inner graph. ``function`` then takes the `Batch`."""


class Plan:
    """A graph as a function of arrays of shape (..., draw). Threads may call it at once."""

    def __init__(self, inputs: Sequence[Variable], outputs: Sequence[Variable]) -> None:
        self.inputs, self.outputs = list(inputs), list(outputs)
        nodes = nodes_in_order(inputs, outputs)
        readers: dict[Variable, list[Apply | None]] = {v: [None] for v in outputs}
        for node, reads in nodes.items():
            for variable in reads:
                readers.setdefault(variable, []).append(node)
        steps = (_step(node, reads, readers) for node, reads in nodes.items())
        # PyTensor 2 rewrites the nodes of an inner graph in place whenever it compiles that.
        self.steps = [step._replace(inputs=tuple(step.inputs)) for step in steps]
        self.dtypes = [
            [np.dtype(v.dtype) if is_array(v) else None for v in node.outputs] for node in nodes
        ]
        self.constants = {
            v: np.asarray(v.data)[..., None] if is_array(v) else v.data
            for v in readers
            if isinstance(v, Constant)
        }
        self.forked = {v for v in readers if isinstance(v.type, RandomType) and readers[v][1:]}
        """The generators with several readers. As in PyTensor, each reader gets its own copy."""
        self.spent: dict[Apply | None, list[Variable]] = {}
        """The variables that each node is the last to read, which can then be freed."""
        for variable in readers.keys() - set(outputs):
            self.spent.setdefault(readers[variable][-1], []).append(variable)

    def __reduce__(self) -> tuple[Any, ...]:
        return Plan, (self.inputs, self.outputs)

    def __call__(self, batch: Batch, *arguments: Any) -> list[Any]:
        values = self.constants | dict(zip(self.inputs, arguments, strict=True))

        def read(variables: Sequence[Variable]) -> list[Any]:
            return [copy.deepcopy(values[v]) if v in self.forked else values[v] for v in variables]

        for step, dtypes in zip(self.steps, self.dtypes, strict=True):
            try:
                results = _apply(step, batch, read(step.inputs))
            except OneByOne:
                results = _one_by_one(step, batch, read(step.inputs))
            for variable, dtype, result in zip(step.node.outputs, dtypes, results, strict=True):
                if dtype is not None:
                    result = result.astype(dtype, copy=False)
                    if result.shape[-1] > 1:
                        batch.widest = max(batch.widest, result.size // result.shape[-1])
                values[variable] = result
            for variable in self.spent.get(step.node, ()):
                del values[variable]
        return read(self.outputs)


def _step(
    node: Apply, reads: Sequence[Variable], readers: dict[Variable, list[Apply | None]]
) -> PlanStep:
    op = node.op
    if masked_copy(node):
        return PlanStep(lambda node, *x: np.where(*x), node, reads)
    if branches := branches_of(node):
        plans = [Plan(reads[1:], branch) for branch in branches]
        return PlanStep(partial(choose, plans, reads[1:]), node, reads, whole=True)
    if isinstance(op, RandomVariable):
        return PlanStep(draw, node, node.inputs, whole=True)
    if isinstance(op, Scan):
        body = Plan(op.inner_inputs, op.inner_outputs)
        return PlanStep(
            partial(scan, body, only_last_is_read(node, readers)), node, node.inputs, True
        )
    if isinstance(op, OpFromGraph):
        inner = Plan(op.inner_inputs, op.inner_outputs)
        return PlanStep(lambda node, *x: inner(*x), node, node.inputs, whole=True)
    if isinstance(op, Blockwise):
        return PlanStep(partial(_blockwise, Plan(*core_of(node))), node, node.inputs, True)
    return PlanStep(on_matrices if is_matrix_op(op) else rule_for(node), node, node.inputs)


def _blockwise(core: Plan, node: Apply, batch: Batch, *arguments: np.ndarray) -> list[np.ndarray]:
    check_lengths(map(lengths_of, node.inputs, arguments, map(len, node.op.inputs_sig)))
    if is_matrix_op(node.op):
        with suppress(OneByOne):
            return on_matrices(node, *arguments)
    return along_leading_axes(node, lambda size, *x: core(batch.part(size), *x), *arguments)


def _apply(step: PlanStep, batch: Batch, arguments: Sequence[Any]) -> Sequence[Any]:
    results = step.function(step.node, *[batch] * step.whole, *arguments)
    return [results] if isinstance(results, np.ndarray) else results


def _one_by_one(step: PlanStep, batch: Batch, arguments: Sequence[Any]) -> list[Any]:
    """Give each draw to the op's own Python code, or to the step if it has an inner graph."""
    node = step.node
    arrays = [is_array(v) for v in step.inputs]
    lengths = [x.shape[-1] for x, array in zip(arguments, arrays, strict=True) if array]
    size = batch.size if step.whole else max(lengths, default=1)
    if size == 1 and not step.whole and is_native(type(node.op)):
        return perform(node, *arguments)
    rows = []
    with LOCK:  # the user's code may not be safe for threads
        for i in range(size):
            own = [_of_draw(x, i, array) for x, array in zip(arguments, arrays, strict=True)]
            rows.append(_apply(step, Batch(1), own) if step.whole else perform(node, *own))
    if size > 1:
        batch.slow.add(str(getattr(node.op, "name", None) or node.op))
    return [
        _gathered(v, column)
        for v, column in zip(node.outputs, zip(*rows, strict=True), strict=True)
    ]


def _of_draw(value: Any, i: int, array: bool) -> Any:
    if array:
        return value[..., i % value.shape[-1], None]
    return [value[i]] if isinstance(value, list) else value


def _gathered(variable: Variable, column: Sequence[Any]) -> Any:
    if is_array(variable):
        if len({x.shape for x in column}) > 1:
            raise NotImplementedError(f"The shape of {variable} differs from draw to draw.")
        return np.concatenate(column, axis=-1)
    if isinstance(column[0], list):
        return [generator for own in column for generator in own]
    if len(column) > 1 and not isinstance(variable.type, RandomType):
        raise NotImplementedError(f"A {variable.type} differs from draw to draw.")
    return column[-1]
