"""Scores of held-out rows, against closed forms. The posteriors are drawn exactly."""

import multiprocessing
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytest
from scipy import stats

import pymc_rivals as pmr
from pymc_rivals.evaluate import ops
from pymc_rivals.predictive import held_out_scores, reading
from pymc_rivals.storage import memory

from ..helpers import build, location_model, location_posterior
from .peers import entry_of, fit_from

pytestmark = pytest.mark.filterwarnings(
    r"error:\d+ of \d+ targets", "ignore::pymc.exceptions.ImputationWarning"
)
DRAWS = 40_000
TOLERANCE = 4.5 * 2 / np.sqrt(DRAWS)
"""4.5 standard errors. One draw's contribution to any figure here has an sd below 2."""
FITTED = [0.2, 1.4, 0.8]
MU = location_posterior(FITTED)


def exact(distribution):
    return distribution.rvs((2, DRAWS // 2), random_state=0)


@pytest.fixture(scope="module")
def fit():
    entry = entry_of(location_model(FITTED), mu=exact(MU))
    return fit_from({("a", 0): entry, ("a", 1): entry, ("b", 0): entry})


def pointwise(fit, body, **options):
    table = pmr.score(fit, {("a", 0): build(body)}, pointwise=True, random_seed=1, **options)
    return table.droplevel("target")


def of_normal(y, variance, mean=None):
    """The figures of a normal forecast whose variance is that much above the posterior's."""
    sd = np.sqrt(MU.var() + variance)
    z, unit = (np.asarray(y) - (mean or MU.mean())) / sd, stats.norm()
    crps = sd * (z * (2 * unit.cdf(z) - 1) + 2 * unit.pdf(z) - np.pi**-0.5)
    return np.c_[unit.logpdf(z) - np.log(sd), crps, sd * abs(z), abs(z) < unit.ppf(0.97)]


def assert_close(found, expected):
    np.testing.assert_allclose(np.asarray(found, float), expected, atol=TOLERANCE)


def test_a_normal_mean(fit):
    rows = {("b", 0): [0.5, 3.4, -0.3], ("a", 0): [1.0, 2.0]}
    models = {key: location_model(y) for key, y in rows.items()}
    table = pmr.score(fit, models, random_seed=1)
    each = pmr.score(fit, models, pointwise=True, random_seed=1)
    assert table.index.equals(fit.summary().index)
    assert list(table) == ["elpd", "se", "crps", "mae", "coverage", "n_obs"]
    assert table["n_obs"].tolist() == [2, 0, 3]
    assert table.iloc[1, :-1].isna().all()
    assert each.index.tolist() == [(k, i) for k in sorted(rows) for i in range(len(rows[k]))]
    for key, y in rows.items():
        own = each.xs(key, level="target")
        assert_close(own, of_normal(y, 1))
        ddof = pm.__version__.startswith("6.")  # as in that stack's az.loo
        se = np.sqrt(len(y) * own["elpd"].var(ddof=ddof))
        expected = [own["elpd"].sum(), se, *own.mean()[1:], len(y)]
        np.testing.assert_allclose(table.xs(key), expected)
    assert pmr.score(fit, models, ci_prob=0.5)["coverage"].tolist()[::2] == [1 / 2, 1 / 3]


def test_counts():
    def model(y):
        return build(lambda: pm.Poisson("y", pm.Gamma("rate", 2, 1), observed=y))

    fit = fit_from({0: entry_of(model([3, 4]), rate=exact(stats.gamma(9, scale=1 / 3)))})
    y, forecast, counts = np.array([0, 3, 8]), stats.nbinom(9, 3 / 4), np.arange(99)[:, None]
    crps = ((forecast.cdf(counts) - (counts >= y)) ** 2).sum(axis=0)
    expected = np.c_[forecast.logpmf(y), crps, abs(forecast.median() - y), [1, 1, 0]]
    assert_close(pmr.score(fit, [model(y)], pointwise=True, random_seed=1), expected)


def test_censored_values_with_a_gap(fit):
    def body():
        dist = pm.Normal.dist(pm.Flat("mu"))
        pm.Censored("y", dist, None, 1.5, observed=[0.0, np.nan, 1.5])

    with pytest.warns(UserWarning, match="gap"):
        found = pointwise(fit, body)
    forecast, x = stats.norm(MU.mean(), np.sqrt(MU.var() + 1)), np.arange(-8, 1.5, 1e-3)[:, None]
    crps = ((forecast.cdf(x) - (x >= [0, 1.5])) ** 2).sum(axis=0) * 1e-3
    elpd = forecast.logpdf(0), forecast.logsf(1.5)
    assert_close(found, np.c_[elpd, crps, abs(MU.mean() - np.array([0, 1.5])), [1, 1]])
    assert found.index.tolist() == [0, 2]


@pytest.mark.parametrize("second", [[0.1, 0.2], [np.nan, 0.2], [np.nan, np.nan]], ids=str)
def test_a_vector_is_one_observation_and_is_skipped_if_it_has_a_gap(fit, second, recwarn):
    y, cov = np.array([[0.0, 1.0], second, [1.0, 1.5]]), np.array([[1, 0.5], [0.5, 1]])
    found = pointwise(fit, lambda: pm.MvNormal("y", pm.Flat("mu") * np.ones(2), cov, observed=y))
    whole = np.flatnonzero(~np.isnan(y).any(axis=1))
    assert found.index.tolist() == whole.tolist()
    expected = np.array([of_normal(row, 1).mean(axis=0) for row in y[whole]])
    expected[:, 0] = stats.multivariate_normal([MU.mean()] * 2, cov + MU.var()).logpdf(y[whole])
    assert_close(found, expected)
    assert any("1 in all" in str(w.message) for w in recwarn) == (len(whole) == 2)


def test_gaps_keep_the_labels_and_are_counted():
    def model(y):
        coords = {"day": pd.date_range("2026-01-01", periods=len(y)), "shop": ["p", "q"]}
        with pm.Model(coords=coords) as model:
            pm.Normal("y", pm.Flat("mu"), observed=np.array(y), dims=("day", "shop"))
        return model

    gaps = exact(MU)[..., None]  # of the fitted rows, and no use for others
    entry = entry_of(model([[np.nan, 1.0]]), mu=exact(MU), y_unobserved=gaps)
    fit, models = fit_from({0: entry, 1: entry}), [model([[1, np.nan], [np.nan, 2]])]
    models.append(model([[np.nan, np.nan]]))
    with pytest.warns(UserWarning, match="^2 of 2 targets have observations with a gap.* 4 in all"):
        found = pmr.score(fit, models, var_name="y", pointwise=True, random_seed=1)
    days = pd.date_range("2026-01-01", periods=2)
    assert found.index.tolist() == [(0, (days[0], "p")), (0, (days[1], "q"))]
    assert_close(found, of_normal([1, 2], 1))
    with pytest.warns(UserWarning, match="gap"):
        table = pmr.score(fit, models)
    assert table["n_obs"].tolist() == [2, 0]
    assert table["elpd"].isna().tolist() == [False, True]


def walk_from(start, steps):
    return pm.GaussianRandomWalk("ahead", 0, 0.5, init_dist=pm.DiracDelta.dist(start), steps=steps)


@pytest.mark.parametrize(
    "ahead",
    [
        lambda start, n: start + pm.Normal("steps", 0, 0.5, shape=n).cumsum(),
        lambda start, n: walk_from(start, n)[1:],
    ],
    ids=["steps", "walk"],
)
def test_a_latent_walk_goes_on(fit, ahead):
    rows = {("a", 0): [1.0, 0.0, 2.0], ("a", 1): [0.5, 1.0, 1.5, 4.0]}
    models = {
        key: build(lambda y: pm.Normal("y", ahead(pm.Flat("mu"), len(y)), observed=y), y)
        for key, y in rows.items()
    }
    expected = [of_normal(y, 1 + 0.25 * np.arange(1, len(y) + 1)) for y in rows.values()]
    assert_close(pmr.score(fit, models, pointwise=True, random_seed=1), np.concatenate(expected))


def test_other_observed_variables_are_known(fit):
    def body():
        x = pm.Normal("x", 0, 100, observed=[2.0, 2.0])
        pm.Normal("y", pm.Normal("new", pm.Flat("mu") + x, 0.5), observed=[2.5, 3.5])

    assert_close(pointwise(fit, body, var_name="y"), of_normal([2.5, 3.5], 1.25, MU.mean() + 2))
    with pytest.raises(ValueError, match=r"\('a', 0\).*\['x', 'y'\]. Choose one with var_name"):
        pointwise(fit, body)


def test_figures_that_have_no_meaning_or_no_draws(fit):
    def category():
        pm.Categorical("y", logit_p=pm.Flat("mu") * np.array([0, 1, 1]), observed=[0, 2])

    def density_alone():
        pm.CustomDist("y", pm.Flat("mu"), logp=lambda y, mu: -abs(y - mu), observed=[0.0, 1.0])

    first, mu = (1 / (1 + 2 * np.exp(exact(MU)))).mean(), exact(MU).reshape(-1, 1)
    expected = np.c_[np.log([first, (1 - first) / 2]), np.full((2, 3), np.nan)]
    np.testing.assert_allclose(pointwise(fit, category), expected)
    with pytest.warns(UserWarning, match="failed, and have no crps, mae or coverage.*random"):
        found = pointwise(fit, density_alone, on_error="raise")
    expected[:, 0] = np.log(np.exp(-abs(mu - [0, 1])).mean(axis=0))
    np.testing.assert_allclose(found, expected)


@pytest.mark.parametrize("terms", [1, 2])
def test_a_logp_with_terms_of_its_own(fit, terms, recwarn):
    """One term is of all the values. Two for three values cannot be matched with them."""

    def body():
        own = {"logp": lambda y, mu: -abs(y - mu)[:terms], "observed": [0.0, 1.0, 2.0]}
        pm.CustomDist(
            "y", pm.Flat("mu"), dist=lambda mu, size: pm.Normal.dist(mu, size=size), **own
        )

    found = pointwise(fit, body)
    expected = of_normal([0, 1, 2], 1).mean(axis=0)[1:] if terms == 1 else np.full(3, np.nan)
    assert_close(found.iloc[:, 1:], [expected] * terms)
    assert any("one term for each row" in str(w.message) for w in recwarn) == (terms == 2)


@pytest.mark.parametrize(
    ("body", "message"),
    [
        (lambda mu: pm.Normal("y", mu, 1, observed=FITTED), "they were fitted to"),
        (lambda mu: pm.Normal("y", mu, 0.1, observed=[9.0]), "rests on fewer than 5 draws"),
        (lambda mu: pm.HalfNormal("y", abs(mu), observed=[-1.0]), "not finite"),
        (lambda mu: pm.Potential("p", -pm.Normal("y", mu, observed=1.0)), "Potential"),
    ],
)
def test_a_score_that_misleads_is_pointed_out(fit, body, message):
    with pytest.warns(UserWarning, match=message):
        pointwise(fit, lambda: body(pm.Flat("mu")))


def latent(y):
    return build(lambda: pm.Normal("y", pm.Normal("new", pm.Flat("mu")), observed=y))


def test_the_same_numbers_on_any_workers_and_from_a_file_in_batches(fit, tmp_path, monkeypatch):
    models = {key: latent([0.5 * i, 1.0]) for i, key in enumerate(fit)}
    first = pmr.score(fit, models, random_seed=1, cores=1)
    assert not first.equals(pmr.score(fit, models, random_seed=2))
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
        assert first.equals(pmr.score(fit, models, random_seed=1, executor=process))
    fit.save(tmp_path / "fit.nc")
    monkeypatch.setattr(reading, "_MOST_MODELS", 2)
    monkeypatch.setattr(memory, "room_for_draws", lambda: DRAWS * 2 * 8)  # that of one target
    assert first.equals(pmr.score(pmr.load(tmp_path / "fit.nc"), models.items(), random_seed=1))


def test_pymcs_own_way_draws_latent_variables_too(fit, monkeypatch):
    right = ops._RULES["DimShuffle"]
    monkeypatch.setitem(ops._RULES, "DimShuffle", lambda node, x: right(node, x)[..., ::-1])
    few = fit_from({0: entry_of(location_model(FITTED), mu=exact(MU)[:, :500])})
    with (
        pytest.warns(UserWarning, match="as PyMC does"),
        pytensor.config.change_flags(mode="FAST_COMPILE"),
    ):
        found = pmr.score(few, [latent([0.5, 1.0])], pointwise=True, random_seed=1)
    np.testing.assert_allclose(found, of_normal([0.5, 1.0], 2), atol=4.5 * 2 / np.sqrt(1000))


def test_exact_refits_agree_with_loo_and_go_into_compare():
    y = np.random.default_rng(0).normal(1, 1, 8)

    def fit_of(rows):
        posteriors = {key: exact(location_posterior(own)) for key, own in rows.items()}
        return fit_from({k: entry_of(location_model(rows[k]), mu=x) for k, x in posteriors.items()})

    loo = pmr.compute_log_likelihood(fit_of({0: y}), [location_model(y)]).loo(pointwise=True)
    refits = fit_of({i: np.delete(y, i) for i in range(8)})
    assert_close(pmr.score(refits, map(location_model, y[:, None]))["elpd"], loo["elpd"])

    def scored(sd):
        model = build(lambda: pm.Normal("y", pm.Flat("mu"), sd, observed=y))
        return pmr.score(refits, [model], pointwise=True)

    tables = {"wide": scored(4.0), "right": scored(1.0)}
    ranks = pmr.compare(tables).loc[0]
    assert ranks.index.tolist() == ["right", "wide"]
    np.testing.assert_allclose(ranks["elpd"], [tables[name]["elpd"].sum() for name in ranks.index])


def test_ctrl_c_keeps_the_figures_that_were_finished(fit, monkeypatch):
    def interrupt(*arguments):
        raise KeyboardInterrupt

    monkeypatch.setattr(held_out_scores, "distances", interrupt)
    with pytest.warns(UserWarning, match="were interrupted, and have no crps"):
        found = pointwise(fit, lambda: pm.Normal("y", pm.Flat("mu"), observed=[1.0]))
    assert_close(found, of_normal([1.0], 1) * [1, np.nan, np.nan, np.nan])


def test_failures_and_bad_input(fit):
    good, unobserved = location_model([1.0]), build(lambda: pm.Normal("y", pm.Flat("mu")))
    with pytest.warns(UserWarning, match=r"1 of 3 targets failed, and have no score.*observed="):
        table = pmr.score(fit, {("a", 0): unobserved, ("a", 1): good})
    assert table["n_obs"].tolist() == [0, 1, 0]
    longer = build(lambda: pm.Normal("y", pm.Normal("mu", shape=2), observed=[1.0, 2.0]))
    for model, options, message in [
        (good, {"ci_prob": 94}, "ci_prob must lie between"),
        (good, {"pointwise": "yes"}, "pointwise must be"),
        (good, {"var_name": ["y"]}, "one observed variable"),
        (good, {"var_name": "mu"}, "var_name names 'mu'"),
        (longer, {}, "needs a new name"),
        (build(lambda: pm.Normal("y", pm.Normal("m"), observed=1.0)), {}, "Did you mean 'mu'"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            pmr.score(fit, {("a", 0): model}, **options)
