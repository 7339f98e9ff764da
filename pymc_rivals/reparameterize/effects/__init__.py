"""Find the scales and the effects in a model's log density, for its conditional coordinates.

`finding` simplifies a copy of the log density (`rewrites`), cuts it at running sums and scans
(`cutting`), and tells scales from effects (`roles`). The result is a `Hierarchy`. Its *predictors*
are the arrays in which the affine part of the graph ends, such as ``(theta - mu) / tau``. Its
*factors* are the functions of the scales that this part reads, such as ``tau``. For each target, it
follows the effects to the predictors by one rule for each op (`affine_ops`).

Nothing here changes the density that is sampled. A poor reading of a graph can make a chain slow,
but not wrong.
"""
