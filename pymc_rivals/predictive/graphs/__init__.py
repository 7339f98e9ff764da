"""The PyTensor side of predictions and log likelihoods: reading their graphs, and running them.

`query` reads a model's graph for a `question`. `lengthening` draws the elements that have new
labels, and `restricted` the variables whose prior a transform such as ``ordered`` restricts. For
scores, `held_out` matches the likelihood's terms with the observed values, and `peeking` keeps each
term from seeing the other held-out values.

Given the same generators, a shared evaluator must give the numbers of the model's own graph, or
else PyMC's way is used. `checking` tests that.
"""
