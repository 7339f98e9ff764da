"""Evaluate ``ifelse``, which computes only the branch that is taken, as the other may be invalid.

Each branch is a plan of its own, and runs on just the draws that take it.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Collection, Sequence
from typing import Any

import numpy as np
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.traversal import general_toposort
from pytensor.tensor.random.type import RandomType

from ..model.pymc_compat import IfElse
from .evaluation import Batch, OneByOne, is_array
from .ops import masked_copy

Reads = Callable[[Apply], Sequence[Variable]]


def branches_of(node: Apply) -> list[list[Variable]]:
    """Return the results of an ``ifelse`` if true and if false. Other ops have no branches."""
    n = len(node.outputs)
    return [node.inputs[1 : n + 1], node.inputs[n + 1 :]] if isinstance(node.op, IfElse) else []


def nodes_in_order(
    inputs: Sequence[Variable], outputs: Sequence[Variable]
) -> dict[Apply, Sequence[Variable]]:
    """Order the nodes that run whichever branch is taken, and map each to the variables it reads.

    An ``ifelse`` reads its condition, and then whatever its branches need from outside them.
    """
    given, needed = set(inputs), list(outputs)
    while True:
        nodes = _nodes(needed, given, _read_in_any_case)
        known = given.union(*(node.outputs for node in nodes))
        if not (more := _common_to_branches(nodes, known)):
            break
        needed += [node.outputs[0] for node in more]
    reads = {node: [*_read_in_any_case(node), *_read_by_branches(node, known)] for node in nodes}
    return {node: reads[node] for node in _nodes(outputs, given, reads.__getitem__)}


def choose(
    plans: Sequence[Callable[..., list[Any]]],
    inputs: Sequence[Variable],
    node: Apply,
    batch: Batch,
    condition: np.ndarray,
    *arguments: Any,
) -> list[Any]:
    """Run the plan of each branch on the draws that take it, and put the results together."""
    holds = condition.astype(bool)
    if holds.all() or not holds.any():
        return plans[0 if holds.all() else 1](batch, *arguments)
    if not all(map(is_array, node.outputs)):
        raise OneByOne
    found = []
    for plan, taken in zip(plans, (holds, ~holds), strict=True):
        part = batch.part(int(taken.sum()))
        own = (_of_draws(v, x, taken) for v, x in zip(inputs, arguments, strict=True))
        found.append(plan(part, *own))
        batch.widest = max(batch.widest, part.widest)
    results = []
    for variable, if_true, if_false in zip(node.outputs, *found, strict=True):
        if if_true.shape[:-1] != if_false.shape[:-1]:
            raise NotImplementedError(f"The shape of {variable} differs from draw to draw.")
        result = np.empty((*if_true.shape[:-1], batch.size), variable.dtype)
        result[..., holds], result[..., ~holds] = if_true, if_false
        results.append(result)
    return results


def _of_draws(variable: Variable, value: Any, taken: np.ndarray) -> Any:
    if is_array(variable):
        return value[..., taken] if value.shape[-1] > 1 else value
    return [value[i] for i in np.flatnonzero(taken)] if isinstance(value, list) else value


def _nodes(outputs: Sequence[Variable], known: Collection[Variable], reads: Reads) -> list[Apply]:
    """Return the nodes between the ``known`` variables and ``outputs``, in order."""

    def owners(variables: Sequence[Variable]) -> list[Apply]:
        return [v.owner for v in variables if v.owner is not None and v not in known]

    return list(general_toposort(owners(outputs), lambda node: owners(reads(node))))


def _read_at_most(node: Apply) -> Sequence[Variable]:
    return masked_copy(node) or node.inputs


def _read_in_any_case(node: Apply) -> Sequence[Variable]:
    return node.inputs[:1] if branches_of(node) else _read_at_most(node)


def _read_by_branches(node: Apply, known: Collection[Variable]) -> list[Variable]:
    if not branches_of(node):
        return []
    results = node.inputs[1:]
    inside = (v for inner in _nodes(results, known, _read_at_most) for v in _read_at_most(inner))
    return [v for v in dict.fromkeys([*results, *inside]) if v in known]


def _common_to_branches(nodes: Sequence[Apply], known: Collection[Variable]) -> list[Apply]:
    """Return the nodes within the branches of ``nodes`` that must be computed once, outside them.

    Those are what both branches of one ``ifelse`` need, and any random variable that several
    branches use, since they must see the same draw of it.
    """
    common: list[Apply] = []
    uses: Counter[Apply] = Counter()
    for branches in filter(None, map(branches_of, nodes)):
        first, second = (_nodes(branch, known, _read_in_any_case) for branch in branches)
        common += filter(set(second).__contains__, first)
        uses.update(inner for branch in branches for inner in _nodes(branch, known, _read_at_most))
    return common + [node for node, count in uses.items() if count > 1 and _is_random(node)]


def _is_random(node: Apply) -> bool:
    return any(isinstance(v.type, RandomType) for v in node.inputs)
