"""Translate PyTensor's graphs into the lazy arrays of `compiler.loops`.

`graph` walks a graph, and applies one rule to each op. To support another op, add a decorated
function to `tensor_ops`, or to `matrix_ops` if it works on matrices or stacks of them.
"""
