"""Call a model's compiled function by its address, so that one NUTS serves every model."""

import math
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from ..util.jit import cached, entry_point, kernel, reduction
from ..util.private_names import NO_REFERENCE_COUNTS


class NativeCall(NamedTuple):
    """The addresses of a C function ``status = f(x, out, data, memory)`` and of its arguments."""

    function: int
    data: int
    memory: int
    """The function's working memory, which one thread at a time may use."""


NULL = NativeCall(0, 0, 0)
FINITE, NOT_FINITE, RAISED = range(3)


class Density(NamedTuple):
    """A log density with its gradient, and a record of where they were unexpectedly not finite."""

    function: NativeCall
    fallback: NativeCall
    """The same density compiled with the model's data as constants, or `NULL`.

    It is asked wherever the shared code is not finite.
    """
    not_finite: np.ndarray
    """(1,): True once the density has been unexpectedly not finite at some point."""
    fault: np.ndarray
    """(size,): the first point at which the compiled code raised, or NaN if there has been none."""


@kernel
def call_at(addresses: np.ndarray, at: int) -> NativeCall:
    """Return the `NativeCall` whose three addresses begin at index ``at`` of ``addresses``."""
    return NativeCall(addresses[at], addresses[at + 1], addresses[at + 2])


@intrinsic
def _call(typing: Any, function: Any, x: Any, out: Any, data: Any, memory: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        word = context.get_value_type(types.intp)
        pointer = builder.inttoptr(args[0], ir.FunctionType(word, [word] * 4).as_pointer())
        return builder.call(pointer, args[1:])

    return types.intp(*[types.intp] * 5), generate


# Python calls it too, but it is too brief to be worth releasing the GIL.
@cached(error_model="numpy", forceinline=True, **NO_REFERENCE_COUNTS)
def evaluate(native: NativeCall, x: np.ndarray, out: np.ndarray) -> bool:
    """Write the function's values at ``x`` into ``out``. Return False if it raised."""
    return _call(native.function, x.ctypes.data, out.ctypes.data, native.data, native.memory) == 0


@entry_point
def evaluate_rows(native: NativeCall, x: np.ndarray, out: np.ndarray) -> int:
    """Evaluate each row of ``x``. Return the first row that raised, or -1."""
    for i in range(len(x)):
        if not evaluate(native, x[i], out[i]):
            return i
    return -1


@kernel
def gradient_and_logp(density: Density, q: np.ndarray, out: np.ndarray) -> int:
    """Write the gradient and then the log density at ``q`` into ``out``.

    Return `FINITE`, `NOT_FINITE` or `RAISED`.
    """
    if not evaluate(density.function, q, out):
        out[q.size] = math.nan
        return RAISED
    return FINITE if math.isfinite(_sum(out)) else NOT_FINITE


@kernel
def recover(density: Density, q: np.ndarray, out: np.ndarray, status: int) -> None:
    """Handle a point ``q`` at which the density should have been finite, but was not.

    Flag the density, and evaluate its fallback into ``out`` if it has one. If the code raised, the
    log density becomes NaN and the point is kept in ``fault``.
    """
    density.not_finite[0] = True
    sound = evaluate(density.fallback, q, out) if density.fallback.function else status != RAISED
    if not sound:
        out[q.size] = math.nan
        if math.isnan(density.fault[0]):
            for i in range(q.size):
                density.fault[i] = q[i]


@reduction
def _sum(x: np.ndarray) -> float:
    total = 0.0
    for i in range(x.size):
        total += x[i]
    return total
