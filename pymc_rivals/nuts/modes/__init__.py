"""Find the modes of a posterior and weigh them, for the chains to jump between.

A *scout* is one optimisation from one start, and a *top* is a local maximum that it reaches.

1. `scouting` describes each model as a `Terrain` before its warm-up. `regressions` tells from the
   graph how many scouts it needs, and draws from the prior give them places to start from.
2. `search` sends the first scouts of a batch. An `expedition` sends further rounds for one density,
   until its mass has been found. `climbing` and `tops` are the compiled parts.
3. `mirrors` tells which tops are mirror images, as from label switching.
4. `mixture` fits the proposal that the chains jump by, which then travels in their states. If it
   fits poorly, `scouting` may search again in conditional coordinates.

What is found depends on the target's seed alone, so a worker that has only some of the chains finds
the same. ``docs/method.md`` has the thresholds.
"""
