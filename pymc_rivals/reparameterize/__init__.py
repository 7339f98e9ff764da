"""Take the funnel out of a hierarchical posterior, by sampling it in other coordinates.

A *scale* is a variable such as ``tau``, and its *effects* are those that it multiplies or divides.
The new coordinates are a function that NUTS calls in place of the model's density, and which calls
that in turn. So NUTS knows nothing of them, and the model's compiled code is unchanged. They are
plain numbers, and travel in each chain's state.

1. `trial` decides from the first chain's early draws whether to try new coordinates, and after a
   short run in them whether to keep them.
2. `effects` reads the scales and the effects from the graph, once for each structure.
3. `coordinates` fits the map to one target's draws, and computes it with its gradient.

``docs/method.md`` has the formulas and the thresholds.
"""
