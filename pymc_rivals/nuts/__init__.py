"""One NUTS in Numba for all models, which can stop after any draw and go on from plain arrays.

`sampler` is what a run sees. A model goes through these steps:

1. `summing` sums its discrete variables out where that pays. The others get Metropolis steps.
2. `modes` searches for the posterior's modes, and chooses where the chains start.
3. `warmup` adapts the chains, in new coordinates (`reparameterize`) if there is a funnel.
4. `drawing` makes the draws, each by one transition of `moves`.

Models of one compiled program, with positions of one size and the same settings, form a batch.
`batch_of_chains` runs all their chains in one compiled call, without the GIL, and no chain's draws
depend on its batch. All that a chain has learnt travels in its `state`, so any worker can go on
with it. The kernels call a model's density by its address, and so are compiled only once.
"""
