"""Find the modes of a density, and weigh them, for the chains to jump between."""
