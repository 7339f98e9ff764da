"""Adapt the step size and the metric, and choose the move. `stages` has the steps in order."""
