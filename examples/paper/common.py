"""What the three examples of Heard and Turcotte's paper have in common."""

import argparse
import warnings
from pathlib import Path

import loky
import numpy as np
import pandas as pd
from rich.progress import track

import pymc_rivals as pmr


def command_line(description, repeats, draws, figure):
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--repeats", type=int, default=repeats, help="runs of each strategy")
    parser.add_argument("--draws", type=int, default=draws, help="mean scored draws of a target")
    parser.add_argument("--figure", type=Path, default=figure, help="where to save the figure")
    return parser


def sample(targets, draws, *, thin=1, least=500, **options):
    """The paper's setting: one chain, counts in scored draws, and no correction for dependence."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", r"\d+ of \d+ targets")
        return pmr.sample(
            targets,
            draws * thin,
            thin=thin,
            min_draws=min(least, draws) * thin,
            chains=1,
            autocorrelation=False,
            progressbar=False,
            **options,
        )


def repeat(function, repeats):
    """``function(seed)`` for each seed, on every core, with a progress bar."""
    results = loky.get_reusable_executor().map(function, range(repeats))
    return list(track(results, "Repeating", total=repeats))


def histogram(cells):
    return pd.Series(np.ravel(cells)).value_counts()


def changepoint_histogram(entry, end, n_bins=50):
    """A cell is the number of changepoints and the bin of each, as the digits of one number."""
    digits = np.nan_to_num(entry.posterior["changepoints"].to_numpy() // (end / n_bins) + 1)
    places = np.uint64(n_bins + 3) ** np.arange(digits.shape[-1], dtype=np.uint64)
    return histogram(digits.astype(np.uint64) @ places)


def divergences(histograms):
    """Each run's KL divergence from the mean of all. Their mean is `pmr.replicate_error`."""
    shares = pd.concat([h / h.sum() for h in histograms], keys=range(len(histograms)))
    mean = shares.groupby(level=1).transform("sum") / len(histograms)
    return (shares * np.log(shares / mean)).groupby(level=0).sum().to_numpy()


def sizes_and_errors(runs, strategy):
    """Two arrays by run and target, from runs that map each strategy to a list of histograms."""
    by_target = list(zip(*(run[strategy] for run in runs), strict=True))
    sizes = [[h.sum() for h in histograms] for histograms in by_target]
    return np.transpose(sizes), np.transpose([divergences(h) for h in by_target])


def loss_of(errors, loss):
    """Each run's term in the loss: the error of the target worst on average, or the mean."""
    return errors[:, errors.mean(axis=0).argmax()] if loss == "max" else errors.mean(axis=1)


def standard_error(values):
    return np.std(values, ddof=1) / np.sqrt(len(values))


def plus_minus(values, digits):
    return f"{np.mean(values):,.{digits}f} ± {standard_error(values):,.{digits}f}"


def show(title, rows):
    print(f"\n{title}\n{pd.DataFrame(rows).to_string(index=False)}")


def save(figure, path):
    figure.savefig(path, dpi=130)
    print(f"\nThe figure is in {path}")
