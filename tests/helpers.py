"""Small targets whose answers are known, and comparisons of results."""

from pathlib import Path

import arviz as az
import numpy as np
import pymc as pm
import pytest
import xarray as xr
from scipy import signal, stats

from pymc_rivals.api.arguments.kinds import read
from pymc_rivals.run.prepare_models import ModelPreparer
from pymc_rivals.samplers.protocol import Request

from . import format_1, format_3

ROOT = Path(__file__).parents[1]
IS_PYMC_5 = pm.__version__.startswith("5.")
ZOO_ON_PYMC_6 = pytest.mark.slow if IS_PYMC_5 else pytest.mark.zoo
"""Marks a test of the zoo that is about our own code, so that one stack is enough for CI."""
PAPER = {"block": 1, "chains": 1, "min_draws": 500, "bins": np.linspace(-10, 10, 101)}
GAUSSIANS = [stats.norm(0, 1), stats.norm(0, 2)]


class Autoregression:
    """A chain on N(0, scale) whose lag-one correlation is ``rho``."""

    def __init__(self, rho, scale=1.0):
        self.rho, self.scale = float(rho), float(scale)

    def init(self, rng, tune):
        return rng.normal()

    def step(self, state, rng, n):
        noise = rng.normal(size=n) * np.sqrt(1 - self.rho**2)
        x = signal.lfilter([1], [1, -self.rho], noise, zi=[self.rho * state])[0]
        return x * self.scale, x[-1]


class Sticky:
    """A chain on N(0, 1) that stays put with probability ``stay``."""

    def __init__(self, stay):
        self.stay = float(stay)

    def init(self, rng, tune):
        return rng.normal()

    def step(self, state, rng, n):
        fresh, moves = np.r_[state, rng.normal(size=n)], rng.random(n) >= self.stay
        x = fresh[np.maximum.accumulate(np.where(moves, np.arange(1, n + 1), 0))]
        return x, x[-1]


class Modes:
    """Each chain stays in a mode of its own."""

    def init(self, rng, tune):
        return 20.0 * rng.integers(1000)

    def step(self, state, rng, n):
        return rng.normal(state, 1, n), state


class Breaks:
    """Independent normal draws, until a chain goes beyond ``limit`` of them."""

    def __init__(self, limit, error=RuntimeError):
        self.limit, self.error = limit, error

    def init(self, rng, tune):
        return 0

    def step(self, state, rng, n):
        if state + n > self.limit:
            raise self.error("the sampler broke")
        return rng.normal(0, 2, n), state + n


def build(body, *args):
    with pm.Model() as model:
        body(*args)
    return model


def samplers_of(models, request=None):
    """Each model's sampler, or the exception that it gets in place of one."""
    sources = {i: read(model, request or Request()) for i, model in enumerate(models)}
    found = dict(ModelPreparer(0, 1, {}).samplers(sources))
    return [found[i] for i in sources]


def traces_of(fit):
    return [entry.trace() for entry in fit._record.entries.values()]


def state_of(fit):
    (origin,) = fit._record.runs
    return origin.extend.__self__._state


def samplers_in(fit):
    return list(state_of(fit).samplers.values())


def location_model(y, prior_sd=3.0):
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("mu", 0, prior_sd), 1, observed=np.asarray(y, float))
    return model


def location_posterior(y, prior_sd=3.0):
    precision = len(y) + prior_sd**-2
    return stats.norm(np.sum(y) / precision, precision**-0.5)


def location_models(count=4):
    rng = np.random.default_rng(0)
    return {f"m{i}": location_model(rng.normal(i, 1, 2 + 3 * i)) for i in range(count)}


def count_model(y):
    """Has no continuous variable, and so runs on PyMC's step methods."""
    with pm.Model() as model:
        pm.Normal(
            "y", pm.Poisson("k", 2) + pm.Bernoulli("b", 0.3), 1, observed=np.asarray(y, float)
        )
    return model


def switch_model(y):
    with pm.Model() as model:
        high, mu = pm.Bernoulli("high", 0.3), pm.Normal("mu")
        pm.Normal("y", mu + 2 * high, 1, observed=np.asarray(y, float))
    return model


def group(entry, name="posterior"):
    found = entry[name]
    return found.to_dataset() if hasattr(found, "to_dataset") else found


def group_names(entry):
    return set(entry.children if hasattr(entry, "children") else entry.groups())


def mcse(draws, moment):
    """That of the sd is by the delta method: ArviZ 0.23's own fails under NumPy 2.4 with Numba."""
    if moment == "mean":
        return az.mcse(draws)
    centred = draws - draws.mean(("chain", "draw"))
    return az.mcse(centred**2) / (2 * centred.std(("chain", "draw")))


def standard_errors_off(entry, name, mean, sd=None):
    """How far each element's mean, and sd if one is given, is from the truth."""
    draws = group(entry)[[name]].astype(float)
    off = [(draws.mean(("chain", "draw"))[name] - mean) / az.mcse(draws)[name]]
    if sd is not None:
        off.append((draws.std(("chain", "draw"))[name] - sd) / mcse(draws, "sd")[name])
    return np.abs(off)


def assert_same_draws(one, other, across_releases=False):
    """Errors that another release has stored were added up in another order."""
    assert list(one) == list(other)
    columns, rtol = ["draws", "thin", "divergences", "status"], 1e-13 * across_releases
    assert one.summary()[columns].equals(other.summary()[columns])
    np.testing.assert_allclose(one.summary()["error"], other.summary()["error"], rtol=rtol)
    for key in one:
        for name in ("posterior", "sample_stats"):
            assert group(one[key], name).equals(group(other[key], name)), (key, name)
        errors = (group(fit[key], "mc_error") for fit in (one, other))
        xr.testing.assert_allclose(*errors, rtol=rtol, atol=0)


def each_format(test):
    """Give a test the folder of each format's samples, and the call that made them."""
    calls = {"format_1": format_1, "format_2": format_1, "format_3": format_3}
    cases = [pytest.param(ROOT / "tests" / name, call, id=name) for name, call in calls.items()]
    on_each_stack = pytest.mark.parametrize("stack", ["pymc5", "pymc6"])
    return on_each_stack(pytest.mark.parametrize(("here", "call"), cases)(test))
