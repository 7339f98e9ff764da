"""Evaluate a graph without a compiler: for predictions, starting points and checks.

`plan` runs a graph in NumPy for many draws at once. Every array carries one more axis, the last,
whose length is the number of draws, or 1 if it is the same for all of them. Most ops then work as
they stand. Each kind has a rule (`ops`, `stacked_ops`, `random_ops`, `scan`), and an op with none
takes the draws one by one. `shapes` broadcasts as strictly as PyTensor, and a branch of an
``ifelse`` runs on just the draws that take it (`branches`).

`interpret` runs a graph at one point, by PyTensor's own Python code.

`reference` offers both as the yardstick for compiled code. That is why the rules here are kept
apart from those of `compiler.lowering`: a mistake that both shared would pass the check.
"""
