"""A small compiler of array expressions into fused, vectorised loops. It knows no PyTensor.

1. `arrays` are lazy functions from indices to scalar `expressions`. Their `lengths` are symbols, so
   one compilation serves data of any size.
2. Only what must be in memory becomes one of the `statements`, and `fusion` gathers those into as
   few loops as it can.
3. `layout` sets aside all that depends on the data alone, for `binding` to compute once for each
   model.
4. `emit` writes the loops as LLVM code that allocates nothing, with the vectorised ``exp`` and
   ``log`` of `elementary`. `phases` gives each such function a short loop of its own, so that the
   processor can overlap neighbouring rows.
5. `machine` compiles that code, and `function` is the result.

A scan becomes a `recurrence`. The step's number is held in a buffer, so a step is made of ordinary
arrays that happen to read that buffer. `cycles` finds the statements that depend on it or on a
state, and those go inside one loop over the steps. Costly parts that depend on no state are
computed ahead, on vectors. Small arrays within a step are unrolled, so that a state stays in
registers.

`matrices` factors and solves small matrices in straight-line code. For larger ones, `lapack` has
the loops call SciPy's BLAS and LAPACK. `checks` is a mode for tests that checks every access.
"""
