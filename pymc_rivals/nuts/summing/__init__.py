"""Sum discrete variables out of a density, where their elements are independent given the rest."""
