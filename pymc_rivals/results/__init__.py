"""`Fit`, its entries, tables and files. This is the only part that knows ArviZ and xarray.

A `fit` is a view of a `record`, which maps each key to an `entry` or a failure, and to its
`origin`: the run, folder, file or pickle that it came from. An origin has its targets' `summary`,
and if it is a run it can draw more. So a selection or a union (`combining`) is only another mapping
of keys to the same entries and origins.

An entry is built when it is asked for, with arrays of its own, and `cache` keeps it. `estimates`,
`loo`, `totals` and `ranking`, which compares candidates, build none, and read `plain_groups`. A
record keeps its targets' traces alive, and their run refers to them weakly, so a selection frees
the other targets' draws.
"""
