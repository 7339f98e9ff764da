"""Parts of a row, without a slice's arithmetic on bounds, which weighs on a small model's step."""

from typing import Any

from numba import types
from numba.extending import intrinsic


@intrinsic
def part_of_row(typing: Any, matrix: Any, row: Any, start: Any, length: Any) -> Any:
    """``matrix[row, start : start + length]``, unchecked, for as long as ``matrix`` lives."""
    vector = types.Array(matrix.dtype, 1, "C")

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        whole = context.make_array(matrix)(context, builder, args[0])
        first = builder.add(builder.mul(args[1], builder.extract_value(whole.shape, 1)), args[2])
        part = context.make_array(vector)(context, builder)
        data, size = builder.gep(whole.data, [first]), whole.itemsize
        context.populate_array(
            part, data=data, shape=[args[3]], strides=[size], itemsize=size, meminfo=None
        )
        return part._getvalue()

    is_plain = matrix.ndim == 2 and matrix.layout == "C"
    return (vector(matrix, types.intp, types.intp, types.intp), generate) if is_plain else None
