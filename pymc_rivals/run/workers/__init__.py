"""Run tasks on threads, processes or Dask. It knows no options and no allocation."""
