"""Products and principal axes of matrices for kernels, by SciPy's BLAS and LAPACK.

Numba's own ``@`` and ``svd`` allocate, and take seconds to compile. All matrices here are
contiguous. Fortran stores matrices by columns, so it sees the transpose of each.
"""

import logging
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from ...util.jit import subroutine
from ...util.private_names import fortran_function

logger = logging.getLogger("pymc_rivals")

_LINE = 8
_AS_IT_IS, _TRANSPOSED, _THIN = range(3)
_NUMBERS = 8


class Lapack(NamedTuple):
    """The addresses of two routines, and the memory for their arguments and their work."""

    gemm: int
    gesdd: int
    letters: np.ndarray
    zero_and_one: np.ndarray
    integers: np.ndarray
    work: np.ndarray
    """(2, room): LAPACK's own workspace, and the singular vectors that are not wanted."""


def lapack_for(rows: int, columns: int) -> Lapack:
    """Make room for matrices of up to that shape, for one thread."""
    least = min(rows, columns)
    return Lapack(
        *_addresses(),
        np.array([*b"NTS"], np.uint8),
        np.array([0.0, 1.0]),
        np.empty(_NUMBERS + 8 * least, np.int64),
        aligned(2, max(4 * least**2 + 64 * (rows + columns), rows * least)),
    )


def aligned(count: int, room: int) -> np.ndarray:
    """Return ``count`` rows of at least ``room`` numbers, each at the start of a cache line.

    Some builds of BLAS round in a way that depends on where the numbers lie.
    """
    room = -(-room // _LINE) * _LINE
    memory = np.empty(count * room + _LINE)
    start = -(memory.ctypes.data // 8) % _LINE
    return memory[start : start + count * room].reshape(count, room)


@cache
def has_lapack() -> bool:
    """Tell whether SciPy gives us the routines. If it does not, say so once."""
    try:
        _addresses()
    except Exception as error:
        logger.warning(
            "SciPy's BLAS and LAPACK cannot be called directly (%s: %s), so NUTS uses a diagonal "
            "metric, which is slower for correlated posteriors. Install SciPy from PyPI or "
            "conda-forge to have the other metrics.",
            type(error).__name__,
            error,
        )
        return False
    return True


@cache
def _addresses() -> tuple[int, int]:
    return fortran_function("dgemm"), fortran_function("dgesdd")


@intrinsic
def _call(typing: Any, routine: Any, addresses: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        words = [builder.extract_value(args[1], i) for i in range(len(addresses))]
        kind = ir.FunctionType(ir.VoidType(), [word.type for word in words])
        builder.call(builder.inttoptr(args[0], kind.as_pointer()), words)
        return context.get_dummy_value()

    return types.none(types.intp, addresses), generate


@subroutine
def multiply(lapack: Lapack, a: np.ndarray, b: np.ndarray, out: np.ndarray, turned: bool) -> None:
    """Write ``a @ b`` into ``out``, or ``a @ b.T`` if ``turned``. No matrix may be empty."""
    numbers, letters = lapack.integers, lapack.letters.ctypes.data
    numbers[0], numbers[1], numbers[2], numbers[3] = out.shape[1], len(out), a.shape[1], b.shape[1]
    at, zero = numbers.ctypes.data, lapack.zero_and_one.ctypes.data
    width, height, inner, width_of_b, one = at, at + 8, at + 16, at + 24, zero + 8
    shapes = letters + (_TRANSPOSED if turned else _AS_IT_IS), letters, width, height, inner
    operands = one, b.ctypes.data, width_of_b, a.ctypes.data, inner
    _call(lapack.gemm, shapes + operands + (zero, out.ctypes.data, width))


@subroutine
def principal_axes(lapack: Lapack, a: np.ndarray, axes: np.ndarray, lengths: np.ndarray) -> bool:
    """Write the right singular vectors of ``a`` as rows of ``axes``, and the values as ``lengths``.

    There are ``min(a.shape)`` of them, the longest first. ``a`` is overwritten. Return False if
    LAPACK failed.
    """
    numbers, room = lapack.integers, lapack.work.shape[1]
    numbers[0], numbers[1], numbers[2] = a.shape[1], len(a), min(len(a), a.shape[1])
    numbers[3], numbers[4] = room, 0
    at, work = numbers.ctypes.data, lapack.work.ctypes.data
    width, height, count, size_of_work, status = at, at + 8, at + 16, at + 24, at + 32
    given = lapack.letters.ctypes.data + _THIN, width, height, a.ctypes.data, width
    results = lengths.ctypes.data, axes.ctypes.data, width, work + 8 * room, count
    _call(lapack.gesdd, given + results + (work, size_of_work, at + 8 * _NUMBERS, status))
    return numbers[4] == 0
