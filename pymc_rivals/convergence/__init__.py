"""Decide whether a target's draws can be trusted, and name the cause if they cannot.

`prefix` gives the first draws of a trace a status. For one that needs attention it picks one of the
`causes`, by the tests in `symptoms`.
"""
