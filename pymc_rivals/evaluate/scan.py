"""Run a ``scan`` a step at a time, for all draws together."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from pytensor.graph.basic import Apply, Constant, Variable

from ..model.pymc_compat import ScanInputs, first_index
from .evaluation import Batch, OneByOne, is_array, same_for_all


def only_last_is_read(node: Apply, readers: Mapping[Variable, Sequence[Apply | None]]) -> bool:
    """Tell whether a scan's outputs are read only as ``x[-1]``, as in rejection sampling."""

    def reads_last(reader: Apply | None) -> bool:
        first = first_index(reader)
        if reader and isinstance(first, slice):  # ``x[1:]`` only drops the initial value
            is_rest = _is(first.start, 1) and first.stop is first.step is None
            return is_rest and all(map(reads_last, readers[reader.outputs[0]]))
        return _is(first, -1)

    traced = node.outputs[: len(node.outputs) - node.op.info.n_untraced_sit_sot]
    return all(reads_last(reader) for output in traced for reader in readers.get(output, ()))


def _is(index: Any, value: int) -> bool:
    return isinstance(index, Constant) and index.data == value


def scan(
    body: Callable[..., list[Any]], only_last: bool, node: Apply, batch: Batch, *arguments: Any
) -> list[Any]:
    info = node.op.info
    if info.mit_mot_in_slices:
        raise NotImplementedError("The gradient of a scan cannot be taken for all draws at once.")
    if info.as_while and batch.size > 1:
        untraced = node.outputs[len(node.outputs) - info.n_untraced_sit_sot :]
        apart = any(isinstance(x, list) for x in arguments) or any(map(is_array, untraced))
        if apart or not only_last:
            raise OneByOne
    taps = [*info.mit_sot_in_slices, *info.sit_sot_in_slices]
    steps, sequences, buffers, carried, _, constants = ScanInputs.of(node.op, arguments)
    histories = [list(x[: -min(own)]) for x, own in zip(buffers, taps, strict=True)]
    histories += [[] for _ in range(info.n_nit_sot)]
    done = np.zeros(1, bool)
    for t in range(int(same_for_all(steps))):
        past = [history[tap] for history, own in zip(histories, taps, strict=False) for tap in own]
        try:
            results = body(batch, *(x[t] for x in sequences), *past, *carried, *constants)
        except Exception:
            if done.any():  # finished draws still step, perhaps to where the body is invalid
                raise OneByOne from None
            raise
        for history, result in zip(histories, results, strict=False):
            history.append(np.where(done, history[-1], result) if done.any() else result)
            if only_last:
                del history[: min(map(min, taps), default=-1) - 1]
        carried = results[len(histories) : len(histories) + len(carried)]
        if info.as_while and (done := done | results[-1].astype(bool)).all():
            break
    return [*map(_stacked, histories, node.outputs), *carried]


def _stacked(history: Sequence[np.ndarray], like: Variable) -> np.ndarray:
    if not history:
        return np.empty((0,) * like.ndim + (1,))
    return np.stack(np.broadcast_arrays(*history))
