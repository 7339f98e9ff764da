"""Take the funnel out of a hierarchical posterior, by sampling it in other coordinates."""
