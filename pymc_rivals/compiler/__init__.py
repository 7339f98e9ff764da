"""Compile a structure's log density, gradient and outputs into C functions for NUTS.

`nuts_program` leads these steps, once for all the models of a structure:

1. `algebra` rewrites the density to be cheaper, takes out what depends on the data alone, and
   differentiates it.
2. `fused` translates the graph (`lowering`) and compiles it with our array compiler (`loops`).
   PyTensor and Numba compile any op that has no rule (`native`), with the checks of indices that
   Numba leaves out (`indices`).
3. `bound` and `model_density` bind the code to one model's data. NUTS calls it by its address
   (`calling`), and so is never compiled again for a model.

Shared code can be NaN where a model's own constants would have folded the NaN away. If `folding`
finds that the data could be the cause, `model_density` compiles that model alone, as a fallback.

`samplers.pymc` checks all compiled code against `evaluate`, which has none of our rewrites. Code
that fails is replaced by a *plain* program, which PyTensor and Numba alone compile.
"""
