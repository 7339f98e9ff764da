"""Decide which target draws next, and when to stop, from priorities alone."""
