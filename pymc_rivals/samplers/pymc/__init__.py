"""A model's sampler, and the check of it against the model itself."""
