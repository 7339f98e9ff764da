"""Coordinates in which a hierarchical posterior has no funnel, on plain arrays.

Given its *scales*, a model's *effects* are close to Gaussian. In the conditional coordinates each
effect is replaced by its distance from the conditional mean, in conditional standard deviations.
``docs/method.md`` has the formulas.
"""
