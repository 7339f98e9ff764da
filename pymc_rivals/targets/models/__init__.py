"""PyMC models as targets. Importing these modules imports PyMC."""
