"""PyTensor's graphs as the arrays of `pymc_rivals.loops`."""
