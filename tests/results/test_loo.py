"""Which observations LOO and `compare` work on, and when they are not valid."""

import warnings

import numpy as np
import pymc as pm
import pytest

import pymc_rivals as pmr
from pymc_rivals.results import arviz_compat

from ..helpers import build, group
from ..predictive.peers import entry_of, fit_from

Y = np.random.default_rng(0).normal(size=50)
MU = np.random.default_rng(1).normal(0, 0.18, (2, 200))


def normal(y, sd=1.0, name="y"):
    return build(lambda: pm.Normal(name, pm.Normal("mu"), sd, observed=y))


def scored(y, sd, name="y"):
    """A fit to the first 30 values, with the log likelihood of ``y``."""
    fit = fit_from({"a": entry_of(normal(Y[:30], sd), mu=MU)})
    return pmr.compute_log_likelihood(fit, {"a": normal(y, sd, name)})


@pytest.mark.parametrize("kept", ["as it is", "built", "saved"])
@pytest.mark.parametrize(
    ("one", "other", "name"),
    [(Y[30:40], Y[40:], "y"), (Y[:30], Y[20:], "y"), (Y[30:40], Y[40:], "y_new")],
    ids=["both held out", "one held out", "under a new name"],
)
def test_log_likelihoods_of_different_rows_are_not_compared(one, other, name, kept, tmp_path):
    fits = {1: scored(one, 1, name), 2: scored(other, 2, name)}
    for sd, fit in fits.items():
        if kept == "built":
            fit["a"].attrs["note"] = "mine"
        elif kept == "saved":
            fit.save(tmp_path / f"{sd}.nc")
            fits[sd] = pmr.load(tmp_path / f"{sd}.nc")
    with pytest.raises(ValueError, match=r"'a'.*different observations.*compute_log_likelihood"):
        pmr.compare(fits)


def test_the_same_held_out_rows_are_compared_with_a_warning():
    fits = {1: scored(Y[30:], 1), 3: scored(Y[30:].astype("float32"), 3)}
    with pytest.warns(UserWarning, match="other observations .*'a'. LOO is not valid"):
        assert pmr.compare(fits).loc["a"].index.tolist() == [1, 3]
    with pytest.warns(UserWarning, match="other observations .*'a'. LOO is not valid"):
        fits[1].loo()


@pytest.mark.filterwarnings("error:.* of .* targets:UserWarning")
def test_the_fitted_rows_are_compared_under_any_name():
    assert pmr.compare({1: scored(Y[:30], 1), 3: scored(Y[:30], 3, "z")})["rank"].tolist() == [0, 1]


@pytest.fixture
def gaps():
    def body(u):
        mu = pm.Normal("mu")
        pm.Normal("u", mu, observed=u)
        pm.Normal("v", mu, observed=Y[20:])

    with pytest.warns(pm.exceptions.ImputationWarning):
        models = {"whole": build(body, Y[:20]), "gap": build(body, np.r_[Y[:19], np.nan])}
    entries = {"whole": entry_of(models["whole"], mu=MU)}
    entries["gap"] = entry_of(models["gap"], mu=MU, u_unobserved=MU[..., None])
    return fit_from(entries), models


@pytest.mark.parametrize("var_names", [None, "u"])
def test_a_variable_with_a_gap_goes_by_its_own_name(gaps, var_names):
    fit, models = gaps
    both = pmr.compute_log_likelihood(fit, models, var_names=var_names)
    assert both.loo("u")["n_obs"].tolist() == [20, 19]
    assert both.loo("u").loc["gap"].equals(both.loo("u_observed").loc["gap"])
    assert pmr.compare({1: both, 2: both}, "u").index.unique("target").tolist() == list(models)
    alone = pmr.compute_log_likelihood(fit, {"gap": models["gap"]}, var_names=var_names)
    assert alone.loo("u")["n_obs"].tolist() == [0, 19]


def test_a_variable_that_had_a_gap_is_predicted_by_default(gaps):
    later = build(lambda: pm.Normal("u", pm.Normal("mu"), shape=3))
    fit = pmr.sample_posterior_predictive(gaps[0], {"gap": later}, predictions=True)
    assert group(fit["gap"], "predictions")["u"].shape == (2, 200, 3)


def test_a_log_likelihood_of_one_term_is_named_and_has_no_standard_error():
    def series(sigma):
        pm.AR("y", pm.Normal("rho", shape=1), sigma, init_dist=pm.Normal.dist(), observed=Y)

    fits = {}
    for sigma in (1, 2):
        model = build(series, sigma)
        fit = fit_from({"a": entry_of(model, rho=MU[..., None])})
        fits[sigma] = pmr.compute_log_likelihood(fit, {"a": model})
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        loo, ranks = fits[1].loo(), pmr.compare(fits)
    np.testing.assert_array_equal([*loo["se"], *ranks["dse"]], [np.nan, 0, np.nan])
    said = [str(warning.message) for warning in caught]
    assert [("single term" in text, "outliers" in text) for text in said] == [(True, False)] * 2


@pytest.mark.parametrize(("release", "ddof"), [((1, 3, 1), 0), ((1, 3, 2), 1)])
def test_the_standard_error_follows_the_release_of_arviz_stats(release, ddof, monkeypatch):
    fit = fit_from({0: entry_of(normal(Y[:5]), mu=MU)})
    fit = pmr.compute_log_likelihood(fit, [normal(Y[:5])])
    releases = {"arviz": (1, 0, 0), "arviz-stats": release}
    monkeypatch.setattr(arviz_compat, "_release", releases.get, raising=False)
    se = fit.loo()["se"][0]
    assert se == pytest.approx(np.sqrt(5 * fit.loo(pointwise=True)["elpd"].var(ddof=ddof)))
