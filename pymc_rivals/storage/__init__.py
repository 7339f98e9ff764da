"""Each target's trace, and the places where traces live: memory, a checkpoint and a netCDF file."""
