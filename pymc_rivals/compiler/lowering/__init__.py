"""PyTensor's graphs as the arrays of `compiler.loops`."""
