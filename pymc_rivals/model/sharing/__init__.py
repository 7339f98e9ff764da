"""One graph for all the models of a structure."""
