"""Coordinates in which a hierarchical posterior has no funnel, on plain arrays.

Given its *scales*, a model's *effects* are close to Gaussian. In the conditional coordinates each
effect is replaced by its distance from the conditional mean, in conditional standard deviations.

Each predictor arrives as a list of terms (`affine`): a number, times an effect, times one of the
`products` of the factors. `precision` adds the predictors up to the effects' precision matrix, and
`elimination` orders the effects so that its Cholesky factor is sparse. `kernels` computes the map
and its gradient, and `mapping` wraps them around a model's density. ``docs/method.md`` has the
formulas.
"""
