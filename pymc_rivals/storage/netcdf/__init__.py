"""A saved fit: one netCDF file, with a group for each target."""
