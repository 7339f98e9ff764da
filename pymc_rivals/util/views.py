"""Unchecked views of arrays for kernels. A slice's bounds arithmetic slows a small model's step."""

from typing import Any

from numba import types
from numba.extending import intrinsic

from .private_names import matrix_view, row_view, vector_at


@intrinsic
def part_of_row(typing: Any, matrix: Any, row: Any, start: Any, length: Any) -> Any:
    """Return ``matrix[row, start : start + length]``, unchecked, valid while ``matrix`` lives."""
    return _typed(matrix, 1, row_view)


@intrinsic
def row_as_matrix(typing: Any, matrix: Any, row: Any, height: Any, width: Any) -> Any:
    """Return ``matrix[row, : height * width].reshape(height, width)``, as an unchecked view."""
    return _typed(matrix, 2, matrix_view)


def viewer(dtype: Any) -> Any:
    """Return a function of an address and a length, for kernels, that gives the vector there."""

    @intrinsic
    def vector(typing: Any, address: Any, length: Any) -> Any:
        return types.Array(dtype, 1, "C")(types.intp, types.intp), vector_at

    return vector


def _typed(matrix: Any, ndim: int, generate: Any) -> Any:
    result = types.Array(matrix.dtype, ndim, "C")
    is_plain = matrix.ndim == 2 and matrix.layout == "C"
    return (result(matrix, types.intp, types.intp, types.intp), generate) if is_plain else None
