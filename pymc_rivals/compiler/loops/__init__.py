"""A small compiler of array expressions into fused, vectorised loops. It knows no PyTensor.

`arrays` are lazy functions from indices to scalar `expressions`. What must be in memory becomes
`statements`, which `fusion` gathers into loops. `layout` sets aside all that depends on the data
alone, for `binding` to compute once for each model, and `emit` writes the rest for LLVM.
"""
