"""Whatever pm.sample takes, with the same result."""

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from scipy import stats

import pymc_rivals as pmr
from pymc_rivals.compiler.calling import evaluate
from pymc_rivals.compiler.native import NativeFunction

from ..helpers import (
    assert_same_draws,
    build,
    group,
    location_model,
    location_models,
    samplers_in,
    samplers_of,
    standard_errors_off,
    switch_model,
)
from .zoo import ZOO, Y


def test_float32():
    with pytensor.config.change_flags(floatX="float32"):
        with pm.Model() as model:
            pm.Normal("y", pm.Normal("mu"), pm.HalfNormal("sd") * 0 + 1, observed=Y)
        fit = pmr.sample([model], random_seed=0)
    assert fit.summary()["sampler"][0] == "nuts"
    assert {x.dtype for x in group(fit[0]).values()} == {np.dtype("float32")}
    assert standard_errors_off(fit[0], "mu", Y.sum() / 7, 7**-0.5).max() < 4


def test_multiindex_coords():
    index = pd.MultiIndex.from_product([["a", "b"], [1, 2]])
    with pm.Model(coords={"cell": index}) as model:
        pm.Normal("x", [0, 10, 20, 30], dims="cell")
    entry = pmr.sample([model], random_seed=0)[0]
    assert round(float(group(entry)["x"].sel(cell=("b", 1)).mean())) == 20
    assert pmr.divergence_error(entry)["x"].equals(group(entry, "mc_error")["x"])


@pytest.mark.parametrize(
    ("step", "sampler"), [(None, "nuts + metropolis"), (pm.Metropolis, "pymc: Metropolis")]
)
def test_like_mixed_models_share_code_and_get_their_exact_posteriors(step, sampler):
    data = [[0.5, 1.5], [2.0, 3.0, 1.0], [-1.0, 0.0]]
    draws = 1000 if step else 20_000
    options = {"step": step, "tune": 300, "criterion": "equal", "random_seed": 0}
    fit = pmr.sample(map(switch_model, data), draws, **options)
    assert len({sampler.program for sampler in samplers_in(fit)}) == 1
    assert set(fit.summary()["sampler"]) == {sampler}
    for y, entry in zip(data, fit.values(), strict=True):
        marginal = stats.multivariate_normal(cov=np.eye(len(y)) + 1)
        odds = 0.3 * marginal.pdf(np.array(y) - 2) / (0.7 * marginal.pdf(y))
        high = odds / (1 + odds)
        assert standard_errors_off(entry, "high", high).max() < 4
        assert (
            standard_errors_off(entry, "mu", (sum(y) - 2 * high * len(y)) / (len(y) + 1)).max() < 4
        )


@pytest.mark.parametrize("continuous", [True, False])
def test_categories_and_integers_follow_each_models_own_prior(continuous):
    priors, models = [(np.array([0.2, 0.3, 0.5]), 0.5), (np.arange(1, 6) / 15, 400.0)], []
    for p, rate in priors:
        with pm.Model() as model:
            pm.Categorical("k", p)
            pm.Poisson("n", rate)
            if continuous:
                pm.Normal("x")
        models.append(model)
    fit = pmr.sample(
        models, 20_000 if continuous else 800, criterion="equal", tune=500, random_seed=0
    )
    for (p, rate), entry in zip(priors, fit.values(), strict=True):
        k = stats.rv_discrete(values=(np.arange(len(p)), p))
        assert standard_errors_off(entry, "k", k.mean(), k.std()).max() < 4
        assert standard_errors_off(entry, "n", rate, rate**0.5).max() < 4


@pytest.mark.parametrize("step", [None, pm.Metropolis, pm.DEMetropolisZ, pm.NUTS])
def test_a_chain_goes_on_exactly_where_it_stopped(step):
    models = {"a": location_model([1.0, 2.0]), "b": switch_model([1.0, 2.0])}
    options = {"step": step, "tune": 120, "min_draws": 20, "chains": 2, "random_seed": 0}
    options["criterion"] = "equal"
    assert_same_draws(pmr.sample(models, 90, block=7, **options), pmr.sample(models, 90, **options))


def test_step_for_some_targets_and_some_variables():
    with pm.Model() as model:
        a, _ = pm.Normal("a"), pm.Normal("b")
    steps = {"own": lambda: pm.Metropolis([a], scaling=2.0)}
    fit = pmr.sample({"own": model, "default": model}, 100, step=steps, tune=100)
    assert fit.summary()["sampler"].tolist() == ["pymc: Metropolis + NUTS", "nuts"]
    assert {"accepted", "diverging"} <= set(group(fit["own"], "sample_stats"))


@pytest.mark.parametrize("step", [pm.DEMetropolis, lambda: pm.DEMetropolis()])
def test_population_methods_are_refused_by_name(step):
    with pytest.raises(ValueError, match=r"Target 'm0'.*DEMetropolis moves all chains"):
        pmr.sample(location_models(1), step=step)


def test_initvals_by_name_by_chain_and_in_the_model():
    def wide(**initval):
        with pm.Model() as model:
            pm.LogNormal("x", 0, 10, **initval)
        return model

    def first_draws(model, **options):
        step = lambda: pm.Metropolis(scaling=1e-9)  # noqa: E731
        fit = pmr.sample([model], 2, step=step, tune=0, chains=2, **options)
        return group(fit[0])["x"][:, 0].to_numpy().round(3).tolist()

    assert first_draws(wide(initval=7)) == [7, 7]
    assert first_draws(wide(initval=7), initvals={"x": 3}) == [3, 3]
    assert first_draws(wide(), initvals=[{"x": 2}, {"x_log__": 0.0}]) == [2, 1]


def test_var_names_monitor_and_idata_kwargs():
    with pm.Model(coords={"row": list("abcdef")}) as model:
        mu, sd = pm.Normal("mu"), pm.HalfNormal("sd")
        pm.Deterministic("ratio", mu / sd)
        pm.Normal("y", mu, sd, observed=Y, dims="row")
    extras = {"log_likelihood": True, "log_prior": ["sd"], "include_transformed": True}
    entry = pmr.sample([model], 50, idata_kwargs=extras, monitor="ratio")[0]
    draws, likelihood = group(entry), group(entry, "log_likelihood")["y"]
    assert list(draws) == ["mu", "sd", "ratio", "sd_log__"]
    assert likelihood.dims == ("chain", "draw", "row")
    expected = stats.norm.logpdf(Y, draws["mu"].values[..., None], draws["sd"].values[..., None])
    np.testing.assert_allclose(likelihood, expected, rtol=1e-6)
    prior = group(entry, "log_prior")["sd"]
    np.testing.assert_allclose(prior, stats.halfnorm.logpdf(draws["sd"]), rtol=1e-6)
    assert list(pmr.divergence_error(entry)) == ["ratio"]
    entry = pmr.sample([model, stats.norm()], 50, var_names=["ratio"])[0]
    assert list(group(entry)) == ["ratio"]
    assert {"mu", "sd"} < set(group(entry, "mc_error"))


def test_the_same_seed_gives_the_same_draws_on_any_number_of_cores():
    models = location_models(12) | {"scipy": stats.norm()}
    one, two = (pmr.sample(models, cores=cores, random_seed=5) for cores in (1, 2))
    assert_same_draws(one, two)
    assert not group(one["m0"]).equals(group(pmr.sample(models, random_seed=6)["m0"]))


def test_entries_work_with_arviz_and_pymc():
    models = {"tight": location_model(Y + 3, 0.1), "loose": location_model(Y + 3, 5.0)}
    fit = pmr.sample(models, 300, random_seed=0)
    for key, model in models.items():
        pm.compute_log_likelihood(fit[key], model=model, progressbar=False)
    entry = fit["loose"]
    assert list(az.summary(entry).index) == ["mu"]
    az.plot_trace(entry)
    az.plot_energy(entry)
    az.loo(entry)
    assert list(az.compare(dict(fit)).index) == ["loose", "tight"]
    pm.sample_posterior_predictive(
        entry, models["loose"], extend_inferencedata=True, progressbar=False
    )
    predicted = group(fit["loose"], "posterior_predictive")["y"]
    assert float(predicted.mean()) == pytest.approx(Y.mean() + 3, abs=0.2)


def test_tree_depth_counts_the_last_doubling_as_pymc_does():
    found = group(pmr.sample([ZOO["empty_data"][0]()], random_seed=0)[0], "sample_stats")
    depth, steps = found["tree_depth"], found["n_steps"]
    assert ((2 ** (depth - 1) <= steps) & (steps < 2**depth)).all()


def test_a_zero_sum_in_single_precision():
    with pytensor.config.change_flags(floatX="float32"):
        with pm.Model() as model:
            pm.ZeroSumNormal("z", shape=3)
        fit = pmr.sample([model], random_seed=0)
    assert fit.summary()[["divergences", "status"]].to_numpy().tolist() == [[0, "ok"]]
    assert standard_errors_off(fit[0], "z", 0, np.sqrt(2 / 3)).max() < 4


def test_a_parameter_that_is_invalid_near_the_start_means_no_density_there():
    with pm.Model() as model:
        pm.Normal("y", 0, 0.1 - pm.Normal("x", 0, 0.01), observed=0.1)
    grid = np.linspace(-0.06, 0.06, 1001)
    weights = stats.norm.pdf(grid, 0, 0.01) * stats.norm.pdf(0.1, 0, 0.1 - grid)
    fit = pmr.sample([model], random_seed=0)
    assert standard_errors_off(fit[0], "x", np.average(grid, weights=weights)).max() < 4


def test_a_start_is_found_where_few_jitters_have_a_density():
    def model():
        pm.Potential("far", pt.switch(pm.Normal("x") > 0.9, 0, -np.inf))

    x = group(pmr.sample([build(model)], 2000, random_seed=0)[0])["x"]
    assert x.mean() == pytest.approx(stats.truncnorm(0.9, np.inf).mean(), abs=0.1)


def test_the_log_prior_has_a_term_for_each_element_under_any_transform():
    with pm.Model() as model:
        scale = pm.HalfNormal("scale")
        pm.Normal("cuts", [0, 1.0], scale, transform=pm.distributions.transforms.ordered)
    entry = pmr.sample([model], 20, idata_kwargs={"log_prior": True}, random_seed=0)[0]
    draws, found = group(entry), group(entry, "log_prior")
    expected = stats.norm.logpdf(draws["cuts"], [0, 1], draws["scale"].values[..., None])
    np.testing.assert_allclose(found["cuts"], expected)
    np.testing.assert_allclose(found["scale"], stats.halfnorm.logpdf(draws["scale"]))


def test_small_integers_that_overflow_until_the_graph_is_rewritten():
    """PyMC 5 holds 3 and 10 in int8."""
    (sampler,) = samplers_of([build(lambda: pm.HalfStudentT("scale", nu=3, sigma=10))])
    assert sampler.name == "nuts"
    expected = np.log(2) + stats.t.logpdf(20, 3, scale=10) + np.log(20)
    assert sampler.evaluate(np.log([20.0]))[0] == pytest.approx(expected, abs=1e-5)


def test_a_function_of_more_arrays_than_python_passes_one_by_one():
    x, data = pt.dscalar(), [pt.dvector() for _ in range(33)]
    function = NativeFunction([x], data, [x + data[-1][0]], check_bounds=True)
    arrays, out = [np.full(1, float(i)) for i in range(33)], np.empty(1)
    bound = function.bind([()], arrays, 1)
    assert evaluate(bound.native(), np.array([0.5]), out)
    assert out[0] == 32.5
