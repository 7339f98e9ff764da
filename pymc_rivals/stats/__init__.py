"""Statistics on plain arrays, with no knowledge of PyMC or xarray.

A target's error comes from `bins` (chosen in `choose_bins`), the counts in them (`tally`) and one
of the `criteria`, corrected for autocorrelation (`dependence`) or for weights (`importance`).
`diagnostics`, `moments` and `psis` compute ArviZ's ESS, R-hat, summary and LOO for many elements at
once. `scores` judges forecasts, and `coupling` correlates the targets' draws for a total.
"""
