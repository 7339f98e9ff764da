"""The plots. This is the only part that knows Matplotlib."""
