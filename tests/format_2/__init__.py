"""Saved fits, pickles and checkpoints of the call in `format_1`, at 40 draws. Never change any."""
