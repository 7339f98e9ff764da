"""Fit many PyMC models at once, and spend the draws where the Monte Carlo error is largest."""

from .arguments.grouped import Models
from .backtesting import backtest
from .comparison import compare
from .error.bayesian import bayesian_bins
from .error.custom import Criterion
from .plots.bins import plot_bins
from .plots.estimates import plot_estimates
from .plots.overview import plot_allocation, plot_error, plot_history
from .plots.predictions import plot_predictions
from .predictive import compute_log_likelihood, sample_posterior_predictive, sample_prior_predictive
from .results.fit import Fit, load
from .results.measure import divergence_error, replicate_error
from .results.trace_entry import own_version as _own_version
from .sampling import Scheduler, sample
from .scoring import score
from .targets.changepoints.target import PoissonChangepoints
from .targets.protocol import Target
from .targets.weighted import Weighted

__version__ = _own_version()

__all__ = [
    "Criterion",
    "Fit",
    "Models",
    "PoissonChangepoints",
    "Scheduler",
    "Target",
    "Weighted",
    "backtest",
    "bayesian_bins",
    "compare",
    "compute_log_likelihood",
    "divergence_error",
    "load",
    "plot_allocation",
    "plot_bins",
    "plot_error",
    "plot_estimates",
    "plot_history",
    "plot_predictions",
    "replicate_error",
    "sample",
    "sample_posterior_predictive",
    "sample_prior_predictive",
    "score",
]
