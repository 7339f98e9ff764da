"""The samplers of PyMC models: their starting points, PyMC's step methods, and the checks.

A model that our NUTS cannot take gets PyMC's own `step_methods`, which `step_program` compiles once
for a structure. Step methods from other libraries cannot be paused, so `one_piece` draws each of
their chains in one go.

The compiler is ours, so it is checked twice. `crosscheck` compares a shared graph with the own
graphs of its smallest and its largest model. `pilot_check` compares every target's compiled
density, gradient and outputs, at draws of its pilot, with `evaluate.reference`. That first runs the
graph as it is written. If that disagrees, it runs the graph as PyTensor would rewrite it for
``pm.sample``, which counts only if the graph with just the stabilising rewrites agrees as well.
Failing that, the pilot is drawn again on code that PyTensor and Numba alone compile.
"""
