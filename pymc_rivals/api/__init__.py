"""The public calls, and the checks of their arguments."""
