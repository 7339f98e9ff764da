"""The changepoints of a Poisson process, by reversible-jump MCMC."""
