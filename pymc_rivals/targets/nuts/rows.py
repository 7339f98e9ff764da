"""Views into a row that skip a slice's arithmetic on bounds, which slows a small model's step."""

from typing import Any

from numba import types
from numba.extending import intrinsic

from ...compat import matrix_view, row_view


@intrinsic
def part_of_row(typing: Any, matrix: Any, row: Any, start: Any, length: Any) -> Any:
    """Return ``matrix[row, start : start + length]``, unchecked, valid while ``matrix`` lives."""
    return _typed(matrix, 1, row_view)


@intrinsic
def row_as_matrix(typing: Any, matrix: Any, row: Any, height: Any, width: Any) -> Any:
    """Return ``matrix[row, : height * width].reshape(height, width)``, in the same way."""
    return _typed(matrix, 2, matrix_view)


def _typed(matrix: Any, ndim: int, generate: Any) -> Any:
    result = types.Array(matrix.dtype, ndim, "C")
    is_plain = matrix.ndim == 2 and matrix.layout == "C"
    return (result(matrix, types.intp, types.intp, types.intp), generate) if is_plain else None
