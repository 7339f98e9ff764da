"""The loop: pilots, draw, score, allocate, report."""
