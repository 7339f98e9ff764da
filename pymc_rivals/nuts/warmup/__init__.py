"""Adapt the step size and the metric of NUTS, and choose between NUTS and split HMC.

`stages` has the steps in order, and `warming` starts, pauses and resumes the chains for them.

1. A target's first chain adapts its step size (`step_size`) and the metric's scales (`diagonal`),
   in `adaptation`. Now and then `review` estimates the metric's correlations (`directions`).
2. That chain pauses early, for `reparameterize` to choose its coordinates from the draws so far.
3. `shortcut` runs it under a fixed metric (`practice`), probes the posterior's `tails`, and chooses
   its move.
4. If it has settled, the other chains adapt only until they are near it, and then take over its
   tuning, which is called a *lesson*. Otherwise each chain makes the whole warm-up by itself.

A worker that has only later chains repeats the first chain's part, so that no draw depends on how
chains are spread over workers.
"""
