"""Build one graph for all the models of a structure, and fall back where that fails.

`template` makes the data inputs of the graph, and leaves lengths open where the models differ
(`rebuild`). `structure` derives the log density from that.

`attempts` is the one order of fallbacks, for sampling and predictions alike: a graph for the
structure, one for each set of equal shapes, the model alone, the model with its data as constants
(in sampling only), and last PyMC's own way. A graph that fails is first tried again from each
model's own log density. `difference` tells the user why two models compiled apart.
"""
