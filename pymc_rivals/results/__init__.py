"""`Fit`, its entries, tables and files. This is the only part that knows ArviZ and xarray."""
