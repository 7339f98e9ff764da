"""Fit many PyMC models at once, and spend the draws where the Monte Carlo error is largest."""

from .api.arguments.grouped_models import Models
from .api.backtesting import backtest
from .api.comparison import compare
from .api.partial_pooling import pool
from .api.predictions import (
    compute_log_likelihood,
    sample_posterior_predictive,
    sample_prior_predictive,
)
from .api.sampling import Scheduler, sample
from .api.scoring import score
from .plots.forest import plot_estimates
from .plots.histogram import plot_bins
from .plots.overview import plot_allocation, plot_error, plot_history
from .plots.panels import plot_predictions
from .results.fit import Fit, load
from .results.measure_error import divergence_error, replicate_error
from .results.trace_entry import own_version as _own_version
from .samplers.changepoints.target import PoissonChangepoints
from .samplers.protocol import Target
from .samplers.weighted import Weighted
from .stats.bayesian_histogram import bayesian_bins
from .stats.custom_criterion import Criterion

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
    "pool",
    "replicate_error",
    "sample",
    "sample_posterior_predictive",
    "sample_prior_predictive",
    "score",
]
