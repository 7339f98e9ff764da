"""Decide whether a target's draws can be trusted, and name the cause if they cannot."""
