"""`pool`, and what becomes of a pooled fit."""

import functools
import pickle
import re
import warnings

import cloudpickle
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats

import pymc_rivals as pmr
from pymc_rivals.api import partial_pooling

from ..helpers import assert_same_draws, group
from .problems import QUIET, pooled

pytestmark = pytest.mark.usefixtures("no_c_compiler")
KINDS = ["a", "b", "c"]
CENTRES = {"a": -2.0, "b": 1.0, "c": 4.0}


def means_by_kind(rows):
    kind, labels = pd.factorize(rows["kind"])
    with pm.Model(coords={"kind": labels}) as model:
        mu = pm.Normal("mu", 0, 10, dims="kind")
        pm.Normal("y", mu[kind], 0.5, observed=rows["y"].values)
    return model


@pytest.fixture(scope="module")
def table():
    """Each store has the kinds in an order of its own. The first store lacks kind "c"."""
    rng = np.random.default_rng(0)
    rows = [
        (
            "north" if store < 8 else "south",
            store,
            kind,
            rng.normal(CENTRES[kind] + store // 8, 0.8),
        )
        for store in range(16)
        for kind in rng.permutation(KINDS)
        if (store, kind) != (0, "c")
    ]
    return pd.DataFrame(rows, columns=["region", "store", "kind", "y"])


@pytest.fixture(scope="module")
def models(table):
    return pmr.Models(means_by_kind, table, ["region", "store"])


@pytest.fixture(scope="module")
def separate(models):
    return pmr.sample(models, **QUIET)


@pytest.fixture(scope="module")
def fit(separate, models):
    return pmr.pool(separate, models, "mu", by="region", **QUIET)


def predictive(row):
    return stats.norm(
        row["mean"], np.sqrt(row["sd"] ** 2 + row["sd_se"] ** 2 + row["mean_se"] ** 2)
    )


def assert_follows(draws, distribution):
    """Check the mean and the sd, to four standard errors of a quarter as many independent draws."""
    draws = np.ravel(draws)
    error = 4 * distribution.std() / np.sqrt(draws.size / 4)
    assert draws.mean() == pytest.approx(distribution.mean(), abs=error)
    assert draws.std() == pytest.approx(distribution.std(), abs=error)


def test_elements_are_matched_by_label_within_each_level(table, separate, fit):
    expected = table.groupby(["region", "kind"])["y"].agg(["mean", "size"])
    found = fit.population.sort_index()
    assert separate.population is None
    assert found.index.names == ["region", "variable"]
    assert list(found.index) == [(region, f"mu[{kind}]") for region, kind in expected.index]
    assert found["targets"].tolist() == expected["size"].tolist()
    # With equal errors, the population's mean is the plain mean of the observations.
    assert (np.abs(found["mean"] - expected["mean"].values) < 0.1 * found["mean_se"]).all()
    assert fit.summary().index.names == ["region", "store"]
    assert fit.summary()["structure"].nunique() == 1
    assert set(fit.summary()["sampler"]) == {"nuts"}
    assert list(group(fit["north", 1])) == ["mu"]


def test_the_population_stays_with_the_draws(fit, models, tmp_path):
    fit.save(tmp_path / "fit.nc")
    predicted = pmr.sample_posterior_predictive(fit, models, draws=50, **QUIET)
    north, south = fit.select(list(fit)[:8]), fit.select(list(fit)[8:])
    loaded, unpickled = pmr.load(tmp_path / "fit.nc"), pickle.loads(pickle.dumps(fit))
    for other in (loaded, unpickled, fit.extend(50), predicted, north | south):
        pd.testing.assert_frame_equal(other.population, fit.population)
    pd.testing.assert_frame_equal(south.population, fit.population.loc[["south"]])


def test_a_checkpoint_keeps_the_population_and_goes_on(separate, models, fit, tmp_path):
    for draws in (500, 1000):
        again = pmr.pool(
            separate, models, "mu", by="region", draws=draws, checkpoint=tmp_path, **QUIET
        )
    assert again.summary()["draws"].mean() == 1000
    pd.testing.assert_frame_equal(pmr.load(tmp_path).population, fit.population)


def test_a_new_key_gets_its_population(table, separate, fit):
    rows = pd.DataFrame({"region": "south", "store": 99, "kind": ["b", "a"], "y": [6.0, -1.0]})
    more = pmr.Models(means_by_kind, pd.concat([table, rows]), ["region", "store"])
    prior = predictive(fit.population.loc["south", "mu[b]"])
    precision = 1 / prior.var() + 4
    expected = stats.norm((prior.mean() / prior.var() + 4 * 6) / precision, precision**-0.5)
    only_new = {("south", 99): more["south", 99]}
    for earlier, given in [(separate, more), (fit, only_new)]:
        new = pmr.pool(earlier, given, "mu", by="region", **QUIET)
        assert_follows(group(new["south", 99])["mu"].sel(kind="b"), expected)
    pd.testing.assert_frame_equal((fit | new).population, fit.population)


def test_pooling_a_pooled_fit_repeats_its_priors(fit, models):
    assert_same_draws(pmr.pool(fit, models, "mu", by="region", **QUIET), fit)
    with pytest.raises(ValueError, match=r"pooled already, with var_names=\['mu'\] and by=\['reg"):
        pmr.pool(fit, models, "mu")


def test_the_line_that_retries_flagged_targets_keeps_them_pooled(separate, models, fit):
    with pytest.warns(UserWarning, match="To retry") as caught:
        short = pmr.pool(separate, models, "mu", by="region", draws=40, **QUIET)
    line = re.search(r"fit \|= .*", str(caught[-1].message))[0]
    scope = {"pmr": pmr, "fit": short, "models": models}
    exec(line[:-1] + ", cores=1, random_seed=1)", scope)
    assert scope["fit"].flagged == []
    pd.testing.assert_frame_equal(scope["fit"].population, fit.population)


def test_a_union_says_when_a_target_is_no_longer_pooled(separate, fit, models):
    with pytest.warns(UserWarning, match=r"1 of 16 targets were pooled.*\(north, 3\)"):
        mixed = fit | separate.select([("north", 3)])
    with pytest.raises(ValueError, match=r"separately fitted \(north, 3\)"):
        pmr.pool(mixed, models, "mu", by="region")


def test_what_is_drawn_afresh_comes_from_the_population(table, fit, models, tmp_path):
    fit.save(tmp_path / "fit.nc")
    key, north = ("north", 0), fit.population.loc["north"]
    one = pmr.load(tmp_path / "fit.nc").select([key])
    prior = pmr.sample_prior_predictive({key: models[key]}, 4000, fit=one, **QUIET)
    assert_follows(group(prior[key], "prior")["mu"].sel(kind="a"), predictive(north.loc["mu[a]"]))
    afresh = pmr.sample_posterior_predictive(one, {key: models[key]}, sample_vars="mu", **QUIET)
    drawn = group(afresh[key], "posterior_predictive")["mu"]
    assert_follows(drawn.sel(kind="b"), predictive(north.loc["mu[b]"]))

    def on(kinds):
        later = {key: means_by_kind(pd.DataFrame({"kind": kinds, "y": 0.0}))}
        return pmr.sample_posterior_predictive(
            one, later, var_names="mu", predictions=True, **QUIET
        )

    drawn = group(on(["c", "a"])[key], "predictions")["mu"]
    assert_follows(drawn.sel(kind="c"), predictive(north.loc["mu[c]"]))
    np.testing.assert_array_equal(drawn.sel(kind="a"), group(one[key])["mu"].sel(kind="a"))
    with pytest.raises(ValueError, match=r"no population for 'mu\[d\]'"):
        on(["a", "d"])


def test_the_original_models_serve_for_likelihoods_and_starts(table, fit, models):
    key, rows = ("south", 9), table.query("store == 9")
    entry = pmr.compute_log_likelihood(fit, models, cores=1)[key]
    expected = stats.norm(group(entry)["mu"].values, 0.5).logpdf(rows["y"].values)
    np.testing.assert_allclose(group(entry, "log_likelihood")["y"], expected, rtol=1e-6)
    with warnings.catch_warnings(action="error"):
        again = pmr.sample({key: models[key]}, initvals=fit, **QUIET)
    assert again.population is None
    assert_follows(group(again[key])["mu"][..., 0], stats.norm(rows["y"].iloc[0] / 1.0025, 0.5))


def test_lazy_models_stay_lazy_and_can_be_pickled(table, separate, models, fit, monkeypatch):
    given = []
    monkeypatch.setattr(
        partial_pooling, "sample_within", lambda own, _, **options: given.append(own) or fit
    )
    pmr.pool(separate, models, "mu", by="region")
    targets = given[-1]
    copy = cloudpickle.loads(cloudpickle.dumps(targets))
    assert type(copy) is pmr.Models and copy._build.func is means_by_kind
    assert len(cloudpickle.dumps(targets)) < 20_000
    assert_same_draws(pmr.sample(pmr.Models(copy._build, table, models.by), **QUIET), fit)


def test_a_build_may_swap_the_data_of_one_model_and_a_key_may_be_missing():
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("mu", 0, 10), 0.1, observed=pm.Data("seen", [0.0]))

    def build(rows):
        pm.set_data({"seen": rows["y"].values}, model=model)
        return model

    days = pd.to_datetime([*pd.date_range("2026-01-01", periods=6), None])
    fit = pooled(pmr.Models(build, pd.DataFrame({"day": days, "y": np.arange(7.0)}), "day"), "mu")
    np.testing.assert_allclose(fit.estimates()["mean"], np.arange(7), atol=0.03)


def location(y, prior=None):
    with pm.Model() as model:
        pm.Normal("y", prior() if prior else pm.Normal("mu", 0, 10), 1, observed=y)
    return model


def test_the_models_are_not_changed_and_their_own_priors_are_divided_out():
    """Each target has another prior, in a `pm.Data`, and all are far off."""
    y = np.random.default_rng(0).normal(3, 0.8, (12, 1)) + np.zeros(8)
    models = [
        location(own, lambda i=i: pm.Normal("mu", pm.Data("guess", -i / 4), 1, initval=0.5))
        for i, own in enumerate(y)
    ]
    before = [(model.str_repr(), dict(model.named_vars)) for model in models]
    found = pooled(models, "mu").population.loc["mu"]
    assert found["mean"] == pytest.approx(y.mean(), abs=0.25 * found["mean_se"])
    assert [(model.str_repr(), dict(model.named_vars)) for model in models] == before


def test_flagged_and_failed_targets_do_not_shape_the_population():
    y = np.random.default_rng(0).normal(size=8)
    sound = {i: location([own] * 4) for i, own in enumerate(y)}
    models = sound | {"short": location([30.0] * 4), "broken": location([np.inf] * 4)}
    first = pmr.sample(models, max_draws={"short": 20}, **QUIET)
    assert first.flagged == ["short", "broken"]
    fit = pmr.pool(first, models, "mu", **QUIET)
    found = fit.population.loc["mu"]
    assert (found["targets"], list(fit.failures)) == (8, ["broken"])
    assert found["mean"] == pytest.approx(y.mean(), abs=0.1 * found["mean_se"])


def test_outliers_and_targets_without_a_model_are_named():
    y = np.r_[np.random.default_rng(0).normal(0, 0.5, 20), 9]
    models = {i: location([own] * 9) for i, own in enumerate(y)}
    first = pmr.sample(models, **QUIET)
    del models[0]
    later = {key: models[key] for key in range(1, 20)}
    later |= {"far": location([-9.0] * 9), "near": location([1.0] * 9)}
    with pytest.warns(UserWarning, match=r"^1 of 21 targets lie further out in mu .*: 'far'\."):
        pmr.pool(first.select(range(1, 20)), later, "mu", **QUIET)
    with pytest.warns(
        UserWarning, match=r"1 of 21 targets lie further out in mu .*: 20\."
    ) as caught:
        pmr.pool(first, models, "mu", **QUIET)
    assert "1 of 21 targets have no model in this call" in str(caught[0].message)


def test_uneven_weights_lead_to_another_round(monkeypatch):
    """Under so vague a prior, a count of zero has hardly any draws where the population lies."""
    counts = np.random.default_rng(0).poisson(np.exp(np.random.default_rng(1).normal(0, 0.7, 40)))

    def rate(count):
        with pm.Model() as model:
            pm.Poisson("y", pm.math.exp(pm.Normal("x", 0, 300)), observed=count)
        return model

    models, sizes, sample = [rate(count) for count in counts], [], partial_pooling.sample
    first = pmr.sample(models, 2000, target_accept=0.99, criterion="equal", **QUIET)

    @functools.wraps(sample)
    def counting(*args, **options):
        sizes.append(len(fit := sample(*args, **options)))
        return fit

    monkeypatch.setattr(partial_pooling, "sample", counting)  # for the rounds before the last
    found = pmr.pool(first, models, "x", **QUIET).population.loc["x"]
    assert 0 < sizes[0] < 40
    used = np.delete(counts, first.flagged)
    mean, sd = np.meshgrid(np.linspace(-1.5, 1, 60), np.linspace(0.01, 2, 60))
    z, weights = np.polynomial.hermite_e.hermegauss(40)
    each = stats.poisson.pmf(used[:, None, None, None], np.exp(mean[..., None] + sd[..., None] * z))
    posterior = (each @ weights).prod(axis=0)
    for name, values in {"mean": mean, "sd": sd}.items():
        expected = np.average(values, weights=posterior)
        assert found[name] == pytest.approx(expected, abs=0.5 * found[f"{name}_se"])


@pytest.mark.parametrize(
    ("prior", "message"),
    [
        (lambda: pm.Normal("mu", pm.Normal("top")), r"'mu', whose prior depends on \['top'\]"),
        (lambda: pm.Deterministic("mu", pm.Normal("z")), r"not a free variable. Choose from \['z'"),
        (lambda: pm.Poisson("mu", 3), "discrete"),
        (lambda: pm.VonMises("mu", 0, 1), "circular"),
        (lambda: pm.HalfNormal("mu", default_transform=None), "has no transform"),
        (lambda: pm.Normal("mu"), "another shape"),
    ],
)
def test_a_variable_that_cannot_be_pooled_is_refused_by_name(separate, prior, message):
    with pytest.raises(ValueError, match=rf"Target \('north', 0\): .*{message}"):
        pmr.pool(separate, {key: location([0.0], prior) for key in separate}, "mu")


def test_bad_arguments(separate, models):
    few = {key: models[key] for key in list(models)[:4]}
    rare = {key: models[key] for key in list(models)[:5]}
    for given, names, options, error, message in [
        (few, "mu", {}, ValueError, "at least 5 targets.*only 4"),
        (rare, "mu", {}, ValueError, r"fewer of those have 'mu\[c\]'"),
        (models, "mu", {"by": "store"}, ValueError, "with store=0, only 1"),
        (models, "mu", {"by": "regoin"}, ValueError, "Did you mean 'region'"),
        (models, "muu", {}, ValueError, "Did you mean 'mu'"),
        (models, "mu[a]", {}, ValueError, "whole variables"),
        (models, None, {}, TypeError, "var_names must name"),
        (models, "mu", {"drwas": 5}, TypeError, "Did you mean 'draws'"),
        ({("north", 0): stats.norm()}, "mu", {}, TypeError, "has no prior to replace"),
        (separate, "mu", {}, TypeError, "not be a Fit"),
    ]:
        with pytest.raises(error, match=message):
            pmr.pool(separate, given, names, **options)


def test_a_population_of_all_regions_is_not_labelled_as_a_missing_region(separate, models, fit):
    overall = pmr.pool(separate, models, "mu", **QUIET).select([("south", 9)])
    regions = (fit | overall).population.index.unique("region")
    assert set(regions) == {"north", "south", "(all)"}
