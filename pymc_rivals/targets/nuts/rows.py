"""Views into a row that skip a slice's arithmetic on bounds, which slows a small model's step."""

from typing import Any

from numba import types
from numba.extending import intrinsic

from ...compat import row_view


@intrinsic
def part_of_row(typing: Any, matrix: Any, row: Any, start: Any, length: Any) -> Any:
    """Return ``matrix[row, start : start + length]``, unchecked, valid while ``matrix`` lives."""
    vector = types.Array(matrix.dtype, 1, "C")
    is_plain = matrix.ndim == 2 and matrix.layout == "C"
    return (vector(matrix, types.intp, types.intp, types.intp), row_view) if is_plain else None
