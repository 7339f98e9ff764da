"""Who draws next, and when to stop. It knows priorities and costs, not models."""
