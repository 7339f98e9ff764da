"""Calls from several threads at once, as a web service or Dask makes them."""

import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pymc as pm
import pytest

import pymc_rivals as pmr

from ..helpers import GAUSSIANS, assert_same_draws, build, group


@pytest.fixture(autouse=True)
def frequent_switches():
    interval = sys.getswitchinterval()
    sys.setswitchinterval(1e-5)
    yield
    sys.setswitchinterval(interval)


def test_each_thread_gets_its_own_posteriors():
    def counts(y):
        pm.Poisson("y", pm.Exponential("lam", 0.1), observed=y)

    def means(models):
        fit = pmr.sample(models, 20, tune=100, chains=1, random_seed=0, on_error="raise")
        return [float(group(entry)["lam"].mean()) for entry in fit.values()]

    rng, rates = np.random.default_rng(0), (3, 30)
    models = [[build(counts, rng.poisson(rate, 1000)) for _ in range(100)] for rate in rates]
    means(models[0][:2])
    with ThreadPoolExecutor(2) as threads:
        for rate, found in zip(rates, threads.map(means, models), strict=True):
            np.testing.assert_allclose(found, rate, rtol=0.1)


def test_threads_may_extend_one_fit():
    fit, budgets = pmr.sample(GAUSSIANS, random_seed=0), (5000, 9000, 7000)
    with ThreadPoolExecutor(3) as threads:
        for more, longer in zip(budgets, threads.map(fit.extend, budgets), strict=True):
            assert_same_draws(longer, pmr.sample(GAUSSIANS, 1000 + more, random_seed=0))
