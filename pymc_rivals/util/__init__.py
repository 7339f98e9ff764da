"""Helpers that know nothing of sampling: Numba's cache, threads, keys, progress and messages.

Kernels take their decorators from `jit`, and never use Numba's cache. Compiling them is most of a
first call, so they do not allocate, and inner ones get machine code only as part of an entry point.
"""
