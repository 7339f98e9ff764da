"""Cut a graph at its running sums and scans, whose states then stand as variables of their own."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from typing import NamedTuple

import pytensor.tensor as pt
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.replace import vectorize_graph
from pytensor.graph.traversal import toposort
from pytensor.scan.op import Scan

from ...model.identity import is_native
from ...model.pymc_compat import ScanInputs, inner_outputs_at


class CutRecurrence(NamedTuple):
    original: Variable
    """The output of the running sum or the scan, in the graph that was cut."""
    states: Variable
    """The variable that takes its place."""
    gap: Variable
    """``states`` minus what each step computes from the states before it."""


def is_recurrence(node: Apply) -> bool:
    op = node.op
    if isinstance(op, Scan):
        info = op.info
        is_plain = not (info.as_while or info.mit_mot_in_slices or info.n_untraced_sit_sot)
        return is_plain and bool(info.mit_sot_in_slices or info.sit_sot_in_slices)
    return is_native(type(op)) and type(op).__name__ == "CumOp" and op.mode == "add"


def shaped_like_states(node: Apply) -> dict[Variable, Variable]:
    """Map a recurrence's states to inputs of their sizes, which cost far less to compute."""
    if not isinstance(node.op, Scan):
        return {node.outputs[0]: node.inputs[0]}
    buffers = ScanInputs.of(node.op, node.inputs).buffers
    return dict(zip(node.outputs, buffers, strict=False))


def cut(logp: Variable, nodes: Collection[Apply]) -> tuple[Variable, list[CutRecurrence]]:
    """Return ``logp`` without those recurrences, and each of them after any that it depends on."""
    new: dict[Variable, Variable] = {}
    found: list[CutRecurrence] = []
    for node in toposort([logp]):
        inputs = [new.get(v, v) for v in node.inputs]
        if node in nodes:
            outputs, gaps = (_scan if isinstance(node.op, Scan) else _running_sum)(node, inputs)
            found += map(CutRecurrence, node.outputs, outputs, gaps)
        elif any(v in new for v in node.inputs):
            outputs = node.clone_with_new_inputs(inputs, strict=False).outputs
        else:
            continue
        new.update(zip(node.outputs, outputs, strict=True))
    return new.get(logp, logp), found


def _running_sum(node: Apply, inputs: Sequence[Variable]) -> tuple[list[Variable], list[Variable]]:
    states, axis = node.outputs[0].type(), node.op.axis or 0
    steps = inputs[0].ravel() if node.op.axis is None else inputs[0]
    along = pt.moveaxis(states, axis, 0)
    differences = pt.concatenate([along[:1], along[1:] - along[:-1]])
    return [states], [pt.moveaxis(differences, 0, axis) - steps]


def _scan(node: Apply, inputs: Sequence[Variable]) -> tuple[list[Variable], list[Variable]]:
    """Write all steps of a scan as one expression. Its states begin with the initial values."""
    steps, sequences, buffers, _, _, constants = ScanInputs.of(node.op, inputs)
    taps = [*node.op.info.mit_sot_in_slices, *node.op.info.sit_sot_in_slices]
    states = [v.type() for v in node.outputs[: len(taps)]]
    series = [x[:steps] for x in sequences]
    series += [x[t - min(own) :][:steps] for x, own in zip(states, taps, strict=True) for t in own]
    one_step = [v.type() for v in node.op.inner_inputs[: len(series)]]
    results = inner_outputs_at(node.op, [*one_step, *constants])
    results = vectorize_graph(results, dict(zip(one_step, series, strict=True)))
    gaps = [
        x - pt.concatenate([buffer[: -min(own)], result])
        for x, buffer, own, result in zip(states, buffers, taps, results, strict=False)
    ]
    return [*states, *results[len(taps) :]], gaps
