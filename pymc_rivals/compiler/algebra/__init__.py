"""Rewrite a log density so that it is cheaper to evaluate, and differentiate it.

1. `promotion` makes every cast explicit, so that no regrouping can move a product into integers.
2. `rewrite` applies PyTensor's algebra, but multiplies a sum out only to cancel a division
   (`distributive`). `roots` takes square roots out of recurrences such as a GARCH's.
3. `terms` takes the density apart into sums over rows of data, and `row_sums` gives each as few
   rows as will do. It merges equal rows, or replaces a sum of squares by a factor of the data.
4. `hoist` takes out what depends on the data alone, to be computed once for each model.
5. `gradient` differentiates the density.

`repairs` works around the ops and rewrites of PyTensor and PyMC that are wrong or cannot compile.
"""
