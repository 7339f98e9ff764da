"""The moves of one transition: discrete updates, jumps between modes, and NUTS or split HMC.

`transition` makes them in turn. A `trajectory` of NUTS follows leapfrog steps (`integrator`),
divided where the posterior is steep (`refinement`), until a U-turn or a divergence (`termination`).
`split_hmc` takes its place for a posterior that is nearly Gaussian.
"""
