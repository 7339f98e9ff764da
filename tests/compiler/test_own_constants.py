"""Whatever pm.sample fits, we fit, whichever models are beside it."""

from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import bambi
import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from scipy import stats

import pymc_rivals as pmr

from ..helpers import assert_same_draws, build, group, standard_errors_off

ZEROS, SOME = np.zeros(6), np.linspace(0.5, 2, 6)


def saturation(spend):
    k, n = pm.LogNormal("k"), pm.LogNormal("n", 0, 0.5)
    pm.Normal("y", (spend / k) ** n, 1, observed=SOME)


def assert_prior(entry, name, prior):
    assert standard_errors_off(entry, name, prior.mean(), prior.std()).max() < 4


@pytest.mark.parametrize("step", [None, pm.NUTS])
def test_a_covariate_of_zeros_leaves_the_prior(step):
    models = {"used": build(saturation, SOME), "unused": build(saturation, ZEROS)}
    options = {"step": step, "tune": 200, "criterion": "equal", "random_seed": 0}
    with pytest.warns(UserWarning, match="1 of 2 targets were compiled by themselves.*'unused'"):
        fit = pmr.sample(models, 300 if step else 1000, **options)
    assert fit.summary().loc["unused", "divergences"] == 0
    below = (group(fit["unused"])[["n"]] < 1).astype(float)
    assert standard_errors_off({"posterior": below}, "n", 0.5).max() < 4


def test_a_model_that_cannot_start_on_shared_code():
    def root(x):
        pm.Normal("y", pt.sqrt(pm.HalfNormal("d") * x), 1, observed=np.ones(6))

    fit = pmr.sample([build(root, ZEROS), build(root, SOME)], on_error="raise", random_seed=0)
    assert fit.summary()["sampler"].tolist() == ["nuts", "nuts"]
    assert_prior(fit[0], "d", stats.halfnorm())


def test_a_single_row_of_zeros_beside_longer_data():
    def tail(x):
        pm.Normal("y", pt.abs(x * pt.log(pm.Normal("a", 1))), 1, observed=np.ones(len(x)))

    fit = pmr.sample([build(tail, ZEROS[:1]), build(tail, SOME)], on_error="raise", random_seed=0)
    assert_prior(fit[0], "a", stats.norm(1))


def test_an_exponent_of_zero_beside_another():
    def power(k):
        pm.Normal("y", (pm.Normal("a") * np.arange(6.0)) ** k, 1, observed=np.ones(6))

    fit = pmr.sample([build(power, 0), build(power, 2)], on_error="raise", random_seed=0)
    assert_prior(fit[0], "a", stats.norm())


def late(x):
    """On shared code, NaN times zero cuts off a tail that the warm-up is unlikely to reach."""
    a = pm.Normal("a", 3.3)
    pm.Poisson("y", 1 + pt.abs(x * pt.log(a)), observed=np.ones(6, int))


def test_trouble_that_comes_late_and_on_any_worker():
    def fit(**options):
        models = [build(late, ZEROS)]
        return pmr.sample(models, 40_000, tune=100, chains=2, random_seed=1, **options)

    here = fit()
    assert here.summary()["divergences"][0] == 0
    negative = int((group(here[0])["a"] < 0).sum())
    assert 0.3 < negative / (80_000 * stats.norm.cdf(-3.3)) < 2
    assert_same_draws(here, fit(block=777, cores=1))
    with ProcessPoolExecutor(1, get_context("spawn")) as executor:
        assert_same_draws(here, fit(executor=executor))


def test_a_deterministic_that_folds_to_zero():
    def effect(x):
        pm.Deterministic("effect", x * pt.log(pm.Normal("a")))

    fit = pmr.sample([build(effect, ZEROS), build(effect, SOME)], 100, random_seed=0)
    assert (group(fit[0])["effect"] == 0).all()
    assert (group(fit[1])["effect"].isnull() == (group(fit[1])["a"] < 0)).all()


def test_many_divergences_are_not_ok_and_a_real_edge_compiles_nothing():
    def edge(y):
        top = pm.LogNormal("top", 1)
        pm.Potential("y", 1e-9 * pt.sqrt(top - pm.Data("rows", y)).sum() - len(y) * pt.log(top))

    with pytest.warns(UserWarning, match="2 of 2 targets diverged in more than 10%") as caught:
        fit = pmr.sample([build(edge, SOME), build(edge, SOME / 2)], 20_000, random_seed=0)
    assert "by themselves" not in str(caught[0].message)
    table = fit.summary()
    assert (table["r_hat"] < 1.01).all() and (table[["ess_bulk", "ess_tail"]] > 400).all(axis=None)
    assert set(table["status"]) == {"unconverged"}


@pytest.mark.parametrize("trouble", ["at the start", "on the way"])
@pytest.mark.parametrize("role", ["sequence", "argument"])
@pytest.mark.usefixtures("no_c_compiler")
def test_a_scan_over_data_with_a_length_of_one(role, trouble, request):
    """As a constant, such data would have another type than the scan was made for."""
    if role == "sequence" and pm.__version__.startswith("5."):
        reason = "PyTensor 2 folds a slice of the data to that other type, and we raise its error."
        request.applymarker(pytest.mark.xfail(reason=reason, strict=True))

    def recurrence():
        rows, one = pm.Data("rows", np.ones((3, 1))), pm.Data("one", np.ones(1))
        a, b = pm.Normal("a"), pm.Normal("b", 1)
        zeros = pm.Data("zeros", ZEROS)
        given = (rows, None, [a]) if role == "sequence" else (None, None, [one, a])
        level = pytensor.scan(lambda x, a: a * x.sum(), *given, n_steps=3, return_updates=False)
        if trouble == "at the start":
            nothing = pt.sqrt(pm.HalfNormal("d") * zeros)
        else:
            nothing = pt.abs(zeros * pt.log(b))
        pm.Normal("y", level.mean() + nothing, 1, observed=np.ones(6))

    with pytest.warns(UserWarning, match="1 of 1 targets were compiled by themselves"):
        fit = pmr.sample([build(recurrence)], on_error="raise", random_seed=0)
    assert_prior(fit[0], "a", stats.norm(6 / 7, 7**-0.5))
    assert_prior(fit[0], "b", stats.norm(1))


def test_an_overflow_on_a_trajectory_compiles_nothing():
    def dose_response(seed):
        rng, x = np.random.default_rng(seed), np.geomspace(0.01, 100, 8).repeat(2)
        y = x**1.5 / (np.exp(1.5 * rng.normal()) + x**1.5) + rng.normal(0, 0.1, 16)
        centre, h = pm.Normal("centre", 0, 3), pm.LogNormal("h")
        pm.Normal("y", x**h / (pt.exp(centre * h) + x**h), pm.HalfNormal("sd", 0.5), observed=y)

    fit = pmr.sample([build(dose_response, seed) for seed in range(100)], 300, random_seed=1)
    assert fit.summary()["structure"].nunique() == 1


def test_ordinal_models_with_a_group_term_compile_once():
    def ordinal(seed):
        rng, n = np.random.default_rng(seed), 60 + seed
        table = pd.DataFrame({"x": rng.normal(5, 1, n), "g": rng.choice(list("abcd"), n)})
        latent = table["x"] - 5 + rng.logistic(size=n)
        table["grade"] = pd.cut(latent, [-99, -1, 0, 1, 99], labels=list("pqrs"))
        return bambi.Model("grade ~ x + (1|g)", table, family="cumulative")

    fit = pmr.sample([*map(ordinal, range(4))], 300, tune=300, chains=2, random_seed=1)
    assert fit.summary()["structure"].nunique() == 1
