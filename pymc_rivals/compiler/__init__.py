"""Turn graphs into functions: C functions for NUTS, and interpreted ones for all else."""
