"""Call a model's compiled function by its address, so that one NUTS serves every model."""

from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from ...compat import NO_REFERENCE_COUNTS
from ...jit import cached, entry_point


class NativeCall(NamedTuple):
    """A C function ``status = f(x, out, data, memory)``, and the addresses of those two."""

    function: int
    data: int
    memory: int
    """For it to work in. One thread at a time may use it."""


NULL = NativeCall(0, 0, 0)


@intrinsic
def _call(typing: Any, function: Any, x: Any, out: Any, data: Any, memory: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        word = context.get_value_type(types.intp)
        pointer = builder.inttoptr(args[0], ir.FunctionType(word, [word] * 4).as_pointer())
        return builder.call(pointer, args[1:])

    return types.intp(*[types.intp] * 5), generate


@cached(
    error_model="numpy", forceinline=True, **NO_REFERENCE_COUNTS
)  # too brief to release the GIL
def evaluate(native: NativeCall, x: np.ndarray, out: np.ndarray) -> bool:
    """Write the function's values at ``x`` into ``out``. Returns False if it raised."""
    return _call(native.function, x.ctypes.data, out.ctypes.data, native.data, native.memory) == 0


@entry_point
def evaluate_rows(native: NativeCall, x: np.ndarray, out: np.ndarray) -> int:
    """Evaluate each row of ``x``. Returns the first row that raised, or -1."""
    for i in range(len(x)):
        if not evaluate(native, x[i], out[i]):
            return i
    return -1
