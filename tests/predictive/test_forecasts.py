"""Predictions on new rows, against what the posterior's draws imply in closed form."""

import multiprocessing
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from scipy import stats

import pymc_rivals as pmr
from pymc_rivals.evaluate import ops

from ..helpers import build, group, group_names
from .peers import assert_same_labels, by_pymc, entry_of, fit_from


def regression(x, y=None, start="2026-01-05"):
    weeks = pd.date_range(start, periods=len(x), freq="7D")
    with pm.Model(coords={"week": weeks}) as model:
        mean = pm.Normal("a") + pm.Normal("b") * pm.Data("x", np.asarray(x, float), dims="week")
        pm.Deterministic("mean", mean, dims="week")
        pm.Normal("y", mean, pm.HalfNormal("sd"), observed=y, dims="week")
    return model


def posterior(seed, length=500):
    a, b, log_sd = np.random.default_rng(seed).normal(0, [[[10]], [[3]], [[0.3]]], (3, 2, length))
    return {"a": a, "b": b, "sd": np.exp(log_sd)}


@pytest.fixture(scope="module")
def fitted():
    models = {k: regression(np.arange(n), np.ones(n)) for k, n in {"p": 3, "q": 7, "r": 1}.items()}
    entries = {
        k: entry_of(m, **posterior(i, 300 + 100 * i)) for i, (k, m) in enumerate(models.items())
    }
    return models, fit_from(entries)


def noise(entry, x, name="predictions"):
    drawn = group(entry, name)
    given = {k: v.to_numpy()[..., None] for k, v in group(entry).sel(draw=drawn["draw"]).items()}
    return (drawn["y"].to_numpy() - given["a"] - given["b"] * np.asarray(x)) / given["sd"]


def assert_white(z):
    assert stats.kstest(z.ravel(), "norm").pvalue > 1e-4


def test_models_built_anew_and_the_groups_that_pymc_gives(fitted):
    x = {"p": [5, 6], "q": [7, 8, 9], "r": [4]}
    later = {key: regression(rows, start="2027-01-04") for key, rows in x.items()}
    fit = pmr.sample_posterior_predictive(fitted[1], later, predictions=True, random_seed=1)
    for key in x:
        assert_white(noise(fit[key], x[key]))
        assert group_names(fitted[1][key]) == {"posterior", "observed_data"}
        assert group(fit[key]).equals(group(fitted[1][key]))
    theirs = by_pymc(pm.sample_posterior_predictive, fitted[1]["q"], later["q"], predictions=True)
    assert_same_labels(group(fit["q"], "predictions"), group(theirs, "predictions"))
    assert group(fit["q"], "predictions_constant_data").equals(
        group(theirs, "predictions_constant_data")
    )


def test_one_model_yielded_again_and_again_with_deterministics_and_fewer_draws(fitted):
    model, x = regression([0, 0]), {"p": [5.0, 6.0], "q": [7.0, 8.0, 9.0]}

    def each():
        for key, rows in x.items():
            pm.set_data({"x": rows}, model, coords={"week": [f"{key}{i}" for i in rows]})
            yield key, model

    fit = pmr.sample_posterior_predictive(
        fitted[1], each(), var_names=["y", "mean", "a"], predictions=True, draws=100, random_seed=1
    )
    assert "predictions" not in group_names(fit["r"])
    shortest = min(group(entry).sizes["draw"] for entry in fit.values())
    for key in "pq":
        drawn = group(fit[key], "predictions")
        assert drawn["draw"].values.tolist() == [i * shortest // 100 for i in range(100)]
        assert drawn["week"].values.tolist() == [f"{key}{i}" for i in x[key]]
        given = group(fit[key]).sel(draw=drawn["draw"])
        assert drawn["a"].equals(given["a"])
        expected = given["a"].values[..., None] + given["b"].values[..., None] * x[key]
        np.testing.assert_allclose(drawn["mean"], expected)
        assert_white(noise(fit[key], x[key]))


def test_a_new_group_and_the_future_of_a_series(fitted):
    def future():
        a, sd = pm.Flat("a"), pm.HalfFlat("sd")
        pm.Normal("y", pm.Normal("effect", a, sd, shape=2)[[0, 0, 1]], 1e-9)
        pm.GaussianRandomWalk("walk", 1, sd, init_dist=pm.DiracDelta.dist(a), steps=4)
        pm.AR("ar", [0.5], sd, init_dist=pm.DiracDelta.dist(a), steps=4)

    names = ["y", "walk", "ar"]
    fit = pmr.sample_posterior_predictive(
        fitted[1], {"q": build(future)}, var_names=names, predictions=True, random_seed=1
    )
    y, walk, ar = (group(fit["q"], "predictions")[name].values for name in names)
    a, sd = (group(fit["q"])[name].values[..., None] for name in ("a", "sd"))
    np.testing.assert_allclose(y[..., 0], y[..., 1], atol=1e-7)
    np.testing.assert_allclose(np.dstack([walk[..., 0], ar[..., 0]]), a.repeat(2, axis=2))
    for shocks in (y[..., 1:] - a, np.diff(walk) - 1, ar[..., 1:] - 0.5 * ar[..., :-1]):
        assert_white(shocks / sd)


def test_a_fitted_variable_is_kept_although_its_prior_has_new_data(fitted):
    """PyMC 5 would draw it again."""

    def body():
        pm.Normal("y", pm.Normal("a", pm.Data("centre", 100.0)), 1e-9, observed=[1.0] * 3)

    entry = pmr.sample_posterior_predictive(fitted[1], {"p": build(body)})["p"]
    np.testing.assert_allclose(
        group(entry, "posterior_predictive")["y"][..., 0], group(entry)["a"], atol=1e-7
    )


def test_imputed_parts_of_a_multivariate_observation():
    with pytest.warns(pm.exceptions.ImputationWarning), pm.Model() as model:
        cov, y = [[1, 0.5], [0.5, 1]], np.array([[1, np.nan], [0.5, 0.2]])
        pm.MvNormal("y", pm.Normal("a") * np.ones(2), cov, observed=y)
    a = posterior(0)["a"] / 10
    fit = fit_from({0: entry_of(model, a=a, y_unobserved=2 * a[..., None])})
    ours = group(pmr.compute_log_likelihood(fit, [model])[0], "log_likelihood")
    theirs = by_pymc(pm.compute_log_likelihood, fit[0], model, extend_inferencedata=False)
    np.testing.assert_allclose(ours["y_observed"], theirs["y_observed"])
    drawn = group(pmr.sample_posterior_predictive(fit, [model])[0], "posterior_predictive")
    np.testing.assert_array_equal(drawn["y"][..., 0, 1], 2 * a)


def test_the_streams(fitted):
    same = entry_of(fitted[0]["p"], **{k: v[:1].repeat(2, axis=0) for k, v in posterior(0).items()})
    fit = fit_from({"p": same, "twin": same})

    def draw(x=(1, 2), keys=("p", "twin"), **options):
        models = {key: regression(x) for key in keys}
        options = {"random_seed": 1, "predictions": True} | options
        found = pmr.sample_posterior_predictive(fit, models, **options)
        return np.array([noise(found[key], x) for key in keys])

    first = draw(cores=1)
    with ThreadPoolExecutor(3) as threads:
        np.testing.assert_array_equal(draw(executor=threads), first)
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
        np.testing.assert_array_equal(draw(executor=process), first)
    np.testing.assert_array_equal(draw(keys=["twin"], cores=2), first[1:])
    others = [draw(x=(1, 3)), draw(random_seed=2), draw(random_seed=None), draw(random_seed=None)]
    streams = np.array([first, *others]).reshape(20, -1)
    standard_errors = np.abs(np.corrcoef(streams) - np.eye(20)) * np.sqrt(streams.shape[1])
    assert standard_errors[:12, :12].max() < 4.5
    assert standard_errors.max() < 6  # the unseeded ones are new each time, and a copy gives 45


def test_a_wrong_rule_is_caught_and_pymcs_own_way_serves(fitted, monkeypatch):
    right = ops._RULES["DimShuffle"]
    monkeypatch.setitem(ops._RULES, "DimShuffle", lambda node, x: right(node, x)[..., ::-1])
    with (
        pytest.warns(UserWarning, match="1 of 3 .* as PyMC does.* differs from the model's own"),
        pytensor.config.change_flags(mode="FAST_COMPILE"),
    ):
        fit = pmr.sample_posterior_predictive(fitted[1], {"p": fitted[0]["p"]}, random_seed=1)
    assert_white(noise(fit["p"], range(3), "posterior_predictive"))


def test_data_that_only_the_models_own_graph_can_take(fitted):
    def body(x):
        pm.Normal("y", x * pt.log(pm.Normal("a")), observed=np.ones(3))

    a = np.ones((2, 50))
    a[1, 7] = -1
    models = [build(body, np.zeros(3)), build(body, np.arange(3.0))]
    fit = fit_from({0: entry_of(models[0], a=a), 1: entry_of(models[1], a=abs(a))})
    with pytest.warns(UserWarning, match="1 of 2 .* by themselves.* not finite"):
        fit = pmr.compute_log_likelihood(fit, models)
    np.testing.assert_allclose(group(fit[0], "log_likelihood")["y"], stats.norm.logpdf(1))


def test_a_users_own_function_gets_one_draw_at_a_time(fitted, caplog):
    def random(mean, rng, size):
        assert np.size(mean) == 1
        return rng.normal(mean, size=size)

    model = build(lambda: pm.CustomDist("y", pm.Normal("a"), random=random, observed=np.ones(3)))
    caplog.set_level("INFO", "pymc_rivals")
    entry = pmr.sample_posterior_predictive(fitted[1], {"p": model}, random_seed=1)["p"]
    assert_white((group(entry, "posterior_predictive")["y"] - group(entry)["a"]).values)
    assert "one by one" in caplog.text
