"""Find the scales and the effects in a model's log density, for its conditional coordinates.

Nothing here changes the density that is sampled. A poor reading of a graph can make a chain slow,
but not wrong.
"""
