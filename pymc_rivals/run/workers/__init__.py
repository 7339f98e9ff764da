"""Run tasks on threads, on processes of our own, on Dask or on any other executor.

A *task* is one function call that does the same step for some targets. `routing` chooses a pool of
workers, and `dealing` keeps that pool supplied. Nothing here knows what a step does.
"""
