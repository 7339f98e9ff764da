"""Stores whose posteriors and forecasts are known in closed form, and the places a fit lives."""

import numpy as np
import pandas as pd
import pymc as pm
from scipy import stats

import pymc_rivals as pmr

PLACES = ["memory", "file", "folder"]
PRODUCTS, PRIOR_SD = ["tea", "coffee"], 20.0
DAYS = pd.date_range("2025-10-13", periods=3)
KEYS = [("north", 1), ("north", 2), ("south", 1), ("south", 2)]
QUIET = {"progressbar": False, "cores": 1}


def sales(key):
    """(row, product) sales. The later a store's key, the more rows and the higher its level."""
    at = KEYS.index(key)
    return np.random.default_rng(at).normal([at, 10 - at], 1, (2 + 6 * at, 2))


def store(key, future=False):
    coords = {"product": PRODUCTS} | ({"day": DAYS} if future else {})
    with pm.Model(coords=coords) as model:
        level = pm.Normal("level", 0, PRIOR_SD, dims="product")
        pm.Normal("idle")
        if future:
            pm.Normal("y", level, 1, dims=("day", "product"))
        else:
            pm.Normal("y", level, 1, observed=sales(key))
    return model


def stores(keys=KEYS, future=False):
    return {key: store(key, future) for key in keys}


def level_of(key):
    """The posterior of a store's level, for each product."""
    precision = len(sales(key)) + PRIOR_SD**-2
    return stats.norm(sales(key).sum(axis=0) / precision, np.full(2, precision**-0.5))


def sampled(place, folder, keys=KEYS, **options):
    options = {"random_seed": 1, "bins": np.linspace(-5, 15, 201), **QUIET, **options}
    if place == "folder":
        pmr.sample(stores(keys), checkpoint=folder / "run", **options)
        return pmr.load(folder / "run")
    fit = pmr.sample(stores(keys), **options)
    if place == "file":
        fit.save(folder / "fit.nc")
        return pmr.load(folder / "fit.nc")
    return fit


def forecast(fit):
    later = stores(fit, future=True)
    return pmr.sample_posterior_predictive(fit, later, predictions=True, random_seed=2, **QUIET)
