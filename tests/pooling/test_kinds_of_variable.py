"""Constrained variables and Bambi models, against the joint model of all targets."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from pymc.distributions import transforms

import pymc_rivals as pmr

from ..helpers import group
from .problems import QUIET, against_joint, effects, pooled

pytestmark = pytest.mark.usefixtures("no_c_compiler")
TARGETS = 15


def test_constrained_variables():
    rng = np.random.default_rng(0)
    hits = rng.binomial(20, rng.beta(6, 14, TARGETS))
    readings = rng.normal(4, 0.7, TARGETS)
    choices = rng.multinomial(30, rng.dirichlet([12, 6, 3], TARGETS))

    def likelihood(chance, level, shares, at):
        pm.Binomial("hits", 20, chance, observed=hits[at])
        pm.Normal("reading", level, 0.5, observed=readings[at])
        pm.Multinomial("choices", 30, shares, observed=choices[at])

    def one(at):
        with pm.Model(coords={"brand": list("abc")}) as model:
            chance, level = pm.Beta("chance", 1, 2), pm.Uniform("level", 1, 9)
            likelihood(chance, level, pm.Dirichlet("shares", np.ones(3), dims="brand"), at)
        return model

    with pm.Model() as joint:
        chance = pm.Deterministic("chance", pm.math.sigmoid(effects("u", TARGETS)))
        level = pm.Deterministic("level", 1 + 8 * pm.math.sigmoid(effects("v", TARGETS)))
        shares = transforms.simplex.backward(pt.stack([effects(k, TARGETS) for k in "ab"], axis=1))
        pm.Deterministic("shares[c]", shares[:, 2])
        likelihood(chance, level, shares, slice(None))
    models = [one(at) for at in range(TARGETS)]
    fit = pooled(models, ["chance", "level", "shares"])
    assert fit.population["transform"].to_dict() == {
        "chance": "logodds",
        "level": "interval",
        "shares[a]": "simplex",
        "shares[b]": "simplex",
    }
    assert fit.summary()["structure"].nunique() == 1
    assert set(fit.summary()["sampler"]) == {"nuts"}
    right = pmr.sample([joint], 2000, **QUIET)[0]
    gap, sd_error = against_joint(fit, right, ["chance", "level", "shares[c]"])
    assert gap < 0.1 and sd_error < 0.06

    prior = group(pmr.sample_prior_predictive(models, 2000, fit=fit, **QUIET)[0], "prior")
    np.testing.assert_allclose(prior["shares"].sum("brand"), 1)
    assert prior["level"].mean() == pytest.approx(readings.mean(), abs=0.15)
    with pytest.raises(ValueError, match="log_prior of 'level'"):
        pmr.pool(fit, models, ["chance", "level", "shares"], idata_kwargs={"log_prior": True})


def test_bambi_models_pool_the_intercept_that_they_report():
    """Each target has other priors, and centres its predictor elsewhere."""
    bmb = pytest.importorskip("bambi")
    rng = np.random.default_rng(0)
    at = np.repeat(np.arange(TARGETS), 10)
    x = rng.normal(rng.normal(0, 1.5, TARGETS)[at])
    y = rng.normal(rng.normal(2, 0.4, TARGETS)[at] + rng.normal(1, 0.3, TARGETS)[at] * x)
    table = pd.DataFrame({"at": at, "x": x, "y": y})
    with pm.Model() as joint:
        sigma = pm.Deterministic("sigma", pm.math.exp(effects("log_sigma", TARGETS)))
        mean = effects("Intercept", TARGETS)[at] + effects("x", TARGETS)[at] * x
        pm.Normal("y", mean, sigma[at], observed=y)
    models, names = (
        pmr.Models(lambda rows: bmb.Model("y ~ x", rows), table, "at"),
        ["Intercept", "x", "sigma"],
    )
    fit = pooled(models, names)
    assert fit.summary()["structure"].nunique() == 1
    gap, sd_error = against_joint(fit, pmr.sample([joint], 2000, **QUIET)[0], names)
    assert gap < 0.12 and sd_error < 0.08

    new = pmr.sample_posterior_predictive(fit, models, data=pd.DataFrame({"x": [3.0]}), **QUIET)[0]
    expected = (group(new)["Intercept"] + 3 * group(new)["x"]).mean()
    assert group(new, "predictions")["y"].mean() == pytest.approx(float(expected), abs=0.1)
    slopes = group(pmr.sample_prior_predictive(models, fit=fit, **QUIET)[0], "prior")["x"]
    assert slopes.mean() == pytest.approx(fit.population.at["x", "mean"], abs=0.1)
