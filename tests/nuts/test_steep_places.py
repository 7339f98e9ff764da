"""Walls, edges and jumps of a density, against exact answers in Monte Carlo standard errors."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy.special import softmax

import pymc_rivals as pmr
from pymc_rivals.nuts.sampler import NutsSampler

from ..helpers import IS_PYMC_5, build, group, standard_errors_off

LONG = {"draws": 10_000, "criterion": "equal", "modes": False, "random_seed": 0}


def shaped(term):
    x = pm.Normal("x", 0, 3, initval=1)
    pm.Potential("p", term(x))


@pytest.mark.parametrize(
    "term",
    [
        lambda x: -pt.softplus(-40 * x) * 20,
        lambda x: -pt.exp(-6 * x),
        lambda x: pt.switch(x > 0, 0, -np.inf),
        lambda x: pt.switch(x > 0, 0.5 * pt.log(abs(x)), -np.inf),
        lambda x: pt.switch(x > 4, 4.5, 0),
    ],
    ids=["wall", "exponential wall", "edge", "soft edge", "jump"],
)
def test_a_steep_place_causes_neither_bias_nor_divergences(term):
    x = np.linspace(-20, 20, 400_000)
    weights = softmax(term(pt.as_tensor(x)).eval(mode="FAST_COMPILE") - x**2 / 18)
    mean = weights @ x
    fit = pmr.sample([build(shaped, term)], **LONG)
    assert not fit.flagged
    assert standard_errors_off(fit[0], "x", mean, np.sqrt(weights @ (x - mean) ** 2)).max() < 4


def test_a_density_that_is_not_a_number_or_falls_off_a_cliff_still_diverges():
    terms = [lambda x: pt.log(x), lambda x: pt.switch(x > 0, 0, -1e6)]
    fit = pmr.sample([build(shaped, term) for term in terms], **LONG)
    assert (fit.summary()["divergences"] > 0).all()


def test_divided_steps_reach_into_a_funnel_where_whole_ones_diverge():
    def funnel():
        v = pm.Normal("v", 0, 1.5)
        pm.Potential("p", -0.5 * pm.Flat("x") ** 2 * pt.exp(-2 * v) - v)

    fit = pmr.sample([build(funnel)] * 2, reparameterize={1: False}, target_accept=0.8, **LONG)
    assert "reparameterized" not in group(fit[0]).attrs
    divided, whole = fit.summary()["divergences"]
    assert 20 * divided < whole
    assert standard_errors_off(fit[0], "v", 0, 1.5).max() < 4


@pytest.mark.skipif(IS_PYMC_5, reason="On its form of the density, these chains settle at once.")
def test_a_default_warm_up_that_has_not_settled_goes_on(monkeypatch):
    """Without scouts, these chains take long to find the narrow ridge."""
    monkeypatch.setattr(NutsSampler, "default_tune", 100)
    rng, models = np.random.default_rng(0), []
    for _ in range(6):
        x = np.c_[np.ones(50), rng.integers(2005, 2025, 50), rng.uniform(1e6, 3e6, 50)]
        y = rng.poisson(np.exp(x @ [-77, 0.04, -8e-7]))
        with pm.Model() as model:
            b = pm.Normal("b", 0, [100, 1, 1])
            pm.Poisson("y", pt.exp(b[0] + b[1] * x[:, 1] + b[2] * x[:, 2]), observed=y)
        models.append(model)
    longer, fixed = (pmr.sample(models, tune=t, modes=False, random_seed=0) for t in (None, 100))
    assert 400 in {group(entry).attrs["tuning_steps"] for entry in longer.values()}
    assert {group(entry).attrs["tuning_steps"] for entry in fixed.values()} == {100}
    assert len(longer.flagged) < len(fixed.flagged)
    assert not pmr.sample(models, random_seed=0).flagged


@pytest.mark.parametrize("prior", ["Gamma", "InverseGamma", "Beta"])
def test_effects_with_an_unknown_shape_need_no_retry(prior):
    """The data say nothing of the effects, so the shape keeps its prior, which is a wide funnel."""
    with pm.Model() as model:
        shape = pt.exp(pm.Normal("log_shape", 4, 1))
        effects = getattr(pm, prior)("effects", alpha=shape, beta=2 * shape, shape=30)
        pm.Normal("y", effects, 1e4, observed=np.zeros(30))
    fit = pmr.sample([model], random_seed=0)
    assert (fit.flagged, group(fit[0]).attrs["reparameterized"]) == ([], ["effects"])
    assert standard_errors_off(fit[0], "log_shape", 4, 1).max() < 4
