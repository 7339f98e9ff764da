"""Prior and posterior predictions, log likelihoods, held-out scores and backtests.

`call` leads a call through these steps, once it has checked that the result will fit in memory. A
large fit on disk goes through them in batches, and many models of a `Models` in portions,
`on_workers`.

1. `reading` turns each model into a `Query`: its graph, cut at the variables that it takes from the
   posterior. `taken` has the rules for which those are, and `labels` matches their elements by
   label. `matching` refuses what is wrong, and `caveats` notes what is odd.
2. `graphs.preparing` groups the queries by structure, as in sampling, and gives each an evaluator.
3. Workers evaluate them in NumPy, for many draws at once (`evaluate`). Each chain has a random
   stream of its own. If shared code gives NaN where a model's own constants might not, that target
   is done again in PyMC's way.
4. `adding` gives the new fit the old one's entries with the group added, and `notes` writes the
   warning.

A prior is a query that takes nothing from a posterior. A score asks two queries of each model, the
log likelihood of one variable and its draws, and in place of step 4 `held_out_scores` turns each
result into figures and lets go of it. For a backtest, `folds` cuts the table, checks each fold's
model for `leaks`, and scores its later rows.
"""
