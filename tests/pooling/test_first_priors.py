"""The first fit's priors must be the models' own, and must leave no trace in the answer."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import special, stats

import pymc_rivals as pmr
from pymc_rivals.pooling.same_model import check_is_fitted, digest_of, is_same
from pymc_rivals.samplers.protocol import Refusal

from .problems import QUIET, pooled

pytestmark = pytest.mark.usefixtures("no_c_compiler")
Y = np.random.default_rng(0).normal(3, 1.4, 20)
START = {"initvals": {"mu": 1.0}}


def reading(y, mean=0.0, sd=1.0):
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("mu", mean, sd), 1, observed=[y])
    return model


@pytest.mark.parametrize("prior", [(3.0, 0.3), (0.0, 0.5), (0.0, 0.1), (3.0, 0.01)])
def test_a_tight_first_prior_gives_the_posterior_of_flat_hyperpriors(prior):
    mean, sd = (x.reshape(-1, 1) for x in np.mgrid[0:6:0.03, 0.01:4:0.02])
    weights = special.softmax(stats.norm.logpdf(Y, mean, np.hypot(sd, 1)).sum(axis=1))
    given = (mean + sd**2 * Y) / (1 + sd**2)
    means = weights @ given
    sds = np.sqrt(weights @ (sd**2 / (1 + sd**2) + (given - means) ** 2))
    fit = pooled([reading(y, *prior) for y in Y], "mu")
    found, population = fit.estimates(), fit.population.loc["mu"]
    assert population["sd"] == pytest.approx(weights @ sd[:, 0], abs=0.25 * population["sd_se"])
    assert np.sqrt(np.mean(((found["mean"] - means) / sds) ** 2)) < 0.1
    assert np.abs(found["sd"] / sds - 1).mean() < 0.05


def test_a_variable_that_the_data_ignore_is_refused_however_wide_its_prior():
    models = [reading(y) for y in Y[:6]]
    for model in models:
        with model:
            pm.Normal("idle")
    with pytest.raises(ValueError, match="say next to nothing about 'idle'"):
        pooled(models, ["mu", "idle"])


def regression(y, sd=1.0, x=1.0, shown=False):
    with pm.Model() as model:
        mu = pm.Normal("mu", 0, sd)
        pm.Normal("y", mu * x, pm.HalfNormal("sigma"), observed=y + np.arange(-1.0, 2))
        if shown:
            pm.Deterministic("twice", 2 * mu)
    return model


@pytest.mark.parametrize("options", [{}, {"var_names": "mu"}, START, START | {"var_names": "mu"}])
def test_only_the_fitted_models_are_taken(options, tmp_path):
    ys = Y[:6] / 4
    first = pmr.sample([regression(y) for y in ys], **QUIET, **options)
    first.save(tmp_path / "first.nc")
    loaded = pmr.load(tmp_path / "first.nc")
    for models, message in [
        ([regression(y, sd=100.0) for y in ys], "prior"),
        ([regression(y, x=2.0) for y in ys], "prior"),
        ([regression(y + 10) for y in ys], "other values"),
        ([regression(y) for y in ys[::-1]], "other values"),
    ]:
        with pytest.raises(ValueError, match=f"Target 0: .*{message}.*In models, pass those"):
            pmr.pool(loaded, models, "mu", **QUIET)
    same = [regression(y, shown="var_names" not in options) for y in ys]
    again = pmr.pool(loaded, same, "mu", **QUIET | (START if len(options) == 2 else {}))
    assert again.population.at["mu", "targets"] == 6


def test_a_fit_without_a_digest_or_all_its_draws_is_held_to_its_data():
    entry = pmr.sample([regression(1.0)], var_names="mu", **QUIET)._record.entries[0]
    check_is_fitted(regression(1.0), entry, "", "nuts")
    with pytest.raises(Refusal, match="other values"):
        check_is_fitted(regression(2.0), entry, "", "nuts")


def hierarchy(sd):
    with pm.Model() as model:
        effects = pm.Normal("effects", pm.Normal("mu", 0, sd), pm.HalfNormal("tau", 3), shape=8)
        pm.Normal("y", effects, 3, observed=Y[:8])
    return model


def with_discrete_and_bounded(sd):
    with pm.Model() as model:
        low = pm.Normal("mu", 0, sd)
        shift = pm.Bernoulli("on", 0.5) * pm.Dirichlet("shares", np.ones(3))[0]
        pm.Normal("y", pm.Uniform("level", low, low + 3) + shift, observed=pm.Data("seen", Y[:3]))
    return model


def by_bambi(sd):
    bmb = pytest.importorskip("bambi")
    rows = pd.DataFrame({"y": Y, "x": np.linspace(1, 3, 20), "g": list("abcd") * 5})
    return bmb.Model("y ~ x + (1|g)", rows, priors={"x": bmb.Prior("Normal", mu=0, sigma=sd)})


@pytest.mark.claims
@pytest.mark.filterwarnings("ignore:1 of 1 targets")
@pytest.mark.parametrize("build", [hierarchy, with_discrete_and_bounded, by_bambi])
def test_a_model_is_known_by_its_density_if_its_digest_is_of_another_version(build):
    record = pmr.sample([build(1.0)], **QUIET)._record
    digest, sampler = record.summary[["content", "sampler"]].iloc[0]
    assert is_same(digest, digest_of(build(1.0)))
    check_is_fitted(build(1.0), record.entries[0], "another", sampler)
    with pytest.raises(Refusal, match="another prior"):
        check_is_fitted(build(2.0), record.entries[0], "another", sampler)
