"""Copy a model as it stands, and split its graph into structure and data."""
