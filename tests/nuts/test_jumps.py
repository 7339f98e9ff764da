"""Chains visit the modes that scouts find, in proportion. Tolerances are in standard errors."""

import itertools

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from distributed import Client, LocalCluster
from pymc.exceptions import SamplingError
from scipy import stats
from scipy.special import softmax

import pymc_rivals as pmr
from pymc_rivals.nuts import sampler as nuts
from pymc_rivals.nuts.modes import expedition, mixture, search
from pymc_rivals.nuts.modes.regressions import ModelKind, model_kind
from pymc_rivals.nuts.summing import windows

from ..helpers import assert_same_draws, build, group, standard_errors_off
from . import families

EQUAL = {"criterion": "equal", "random_seed": 0}
PLACES = np.array([[-30.0, 0], [30, 10], [0, -40]])


def bumps(centres, sds, shares):
    """Gaussians of these (mode, 2) centres and sds, on a prior that cannot be drawn from."""
    z = (pm.Flat("x", shape=2) - centres) / sds
    pm.Potential("p", pt.logsumexp(np.log(shares / sds.prod(axis=1)) - 0.5 * (z**2).sum(axis=1)))


def random_bumps(seed):
    rng = np.random.default_rng(seed)
    centres = rng.permutation(PLACES) + rng.normal(0, 0.1, (3, 2))
    return (
        centres,
        10 ** rng.uniform(-1.3, 0.5, (3, 1)) * rng.uniform(1, 2, (3, 2)),
        rng.dirichlet([4] * 3),
    )


@pytest.mark.parametrize("is_poor", [False, True])
def test_the_posterior_is_exact_however_poor_the_mixture(is_poor, monkeypatch):
    def distorted(centres, axes, shares):
        spread = np.linalg.norm(axes, axis=1)
        return table(centres + 0.7 * spread, axes * [[1.6], [0.7]], shares[::-1])

    table, cases = mixture._table, [*map(random_bumps, range(6))]
    if is_poor:
        monkeypatch.setattr(mixture, "_table", distorted)
    starts = [{"x": place} for place in (*PLACES, np.zeros(2))]
    models = [build(bumps, *case) for case in cases]
    for entry, (centres, sds, shares) in zip(
        pmr.sample(models, initvals=starts, **EQUAL).values(), cases, strict=False
    ):
        mean = shares @ centres
        sd = np.sqrt(shares @ ((centres - mean) ** 2 + sds**2))
        assert standard_errors_off(entry, "x", mean, sd).max() < 4
        z = (group(entry)["x"].to_numpy()[:, ::5, None] - centres) / sds
        assert stats.kstest((z**2).sum(axis=-1).min(axis=-1).ravel(), "chi2", (2,)).pvalue > 1e-3
        found = group(entry).attrs["mode_shares"]
        np.testing.assert_allclose(found, np.sort(shares)[::-1], atol=0.1 if is_poor else 0.04)


def test_modes_is_an_option_for_each_target():
    model = build(bumps, PLACES, np.ones((3, 2)), np.array([0.5, 0.3, 0.2]))
    fit = pmr.sample({"on": model, "off": model}, modes={"off": False}, **EQUAL)
    assert fit.summary()["modes"].tolist() == [3, 1]
    assert ["mode" in group(entry, "sample_stats") for entry in fit.values()] == [True, False]
    with pytest.raises(ValueError, match=r'modes must be "auto".*or False'):
        pmr.sample([model], modes=3)


def test_a_seed_gives_the_same_draws_however_they_are_made(tmp_path):
    rng = np.random.default_rng(2)
    models = [family(rng)[0] for family in families.FROM_THE_PRIOR for _ in range(2)]
    fit = pmr.sample(models, 700, cores=1, random_seed=0)
    assert (fit.summary()["modes"] > 1).sum() >= 3
    pmr.sample(models, 500, cores=2, checkpoint=tmp_path, random_seed=0)
    assert_same_draws(fit, pmr.sample(models, 700, checkpoint=tmp_path, random_seed=0))
    assert_same_draws(fit, pmr.sample(models, 500, cores=2, random_seed=0).extend(200))
    local = {"host": "127.0.0.1", "dashboard_address": None, "local_directory": tmp_path / "dask"}
    with (
        LocalCluster(2, processes=False, protocol="tcp", **local) as cluster,
        Client(cluster) as client,
    ):
        assert_same_draws(fit, pmr.sample(models, 700, executor=client, random_seed=0))
    alone = [pmr.sample(models[:1], 500, cores=cores, random_seed=0) for cores in (1, 4)]
    assert_same_draws(*alone)


def test_a_regression_whose_prior_and_data_conflict_has_both_its_modes():
    y = np.random.default_rng(0).normal(100, 1, 11)

    def log_density(mean, log_noise):
        squares = len(y) * (y.var() + (y.mean() - mean) ** 2) * np.exp(-2 * log_noise)
        prior = -(mean**2) / 200 - np.log1p(np.exp(2 * log_noise) / 25)
        return prior - (len(y) - 1) * log_noise - squares / 2

    with pm.Model() as model:
        pm.Normal("y", pm.Normal("mean", 0, 10), pm.HalfCauchy("noise", 5), observed=y)
    exact = families.moments(log_density, mean=(-50, 110, 4000), log_noise=(-2, 7, 300))["mean"]
    fit = pmr.sample([model], random_seed=0)
    assert (fit.summary()["modes"][0], fit.flagged) == (2, [])
    assert standard_errors_off(fit[0], "mean", *exact).max() < 4


def test_a_narrow_prior_hides_no_mode_that_a_jittered_start_would_find():
    def log_density(x):
        return stats.t.logpdf(x, 4, 0, 0.01) + 24 * x - 3 * np.exp(x)

    with pm.Model() as model:
        pm.Poisson("y", pt.exp(pm.StudentT("x", nu=4, sigma=0.01)), observed=[9, 8, 7])
    mean, sd = families.moments(log_density, x=(-1, 5, 20_000))["x"]
    for entry in pmr.sample([model] * 10, 300, **EQUAL).values():
        assert abs(group(entry)["x"].mean() - mean) < sd / 4


def test_the_copies_of_an_angle_are_not_taken_for_modes():
    with pm.Model() as model:
        pm.VonMises("y", pm.VonMises("angle", 0, 0.5), 4, observed=[2.9, 3.1, -3.0])
    assert pmr.sample([model], 200, random_seed=0).summary()["modes"][0] == 1


def test_a_count_is_visited_at_zero_too_whether_it_is_summed_or_not(monkeypatch):
    monkeypatch.setattr(windows, "refitted", lambda old, *_: (old, True))  # so 0 stays outside
    with pm.Model() as stepped, pytest.warns(UserWarning, match="imputed"):
        pm.ZeroInflatedPoisson("y", 0.97, pm.Normal("mean", 400, 1), observed=[400, np.nan])
    with pm.Model() as summed:
        count = pm.Poisson("y_unobserved", mean := pm.Normal("mean", 400, 1))
        pm.Potential("zero", pt.switch(pt.eq(count, 0), mean + np.log(0.03 / 0.97), 0))
    fit = pmr.sample([stepped, summed] * 2, 3000, **EQUAL)
    assert ["summed_out" in group(entry).attrs for entry in fit.values()] == [False, True] * 2
    for entry in fit.values():
        assert standard_errors_off(entry, "y_unobserved", 0.97 * 400).max() < 4


def test_indicators_jump_together_with_their_coefficients():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(50, 1)) + 0.15 * rng.normal(size=(50, 3))
    y = rng.normal(2 * x[:, 0])
    with pm.Model() as model:
        pm.Normal(
            "y", x @ (pm.Bernoulli("on", 0.5, shape=3) * pm.Normal("b", 0, 5, shape=3)), observed=y
        )
    on = np.array([*itertools.product([0, 1], repeat=3)])
    exact = softmax(families.linear_evidence(x * on[:, None], y, 5, np.ones(1))) @ on
    fit = pmr.sample([model], random_seed=0)
    assert not fit.flagged
    assert standard_errors_off(fit[0], "on", exact).max() < 4


def clusters(y, **options):
    pm.modelcontext(None).add_coord("row", range(len(y)))
    means = pm.Normal("means", 0, 5, shape=2, **options)
    pm.Normal("y", means[pm.Categorical("labels", [0.5, 0.5], dims="row")], observed=y, dims="row")


def three_clusters(*counts):
    return np.random.default_rng(0).normal(np.repeat([-6, 0, 6], counts))


def means_of(fit):
    return group(fit[0])["means"].to_numpy().reshape(-1, 2)


def test_mirror_images_are_visited_unless_a_start_or_an_order_picks_one():
    y = three_clusters(20, 0, 30)
    model = build(clusters, y)
    with pytest.warns(UserWarning, match="mirror images.*'means'"):
        free = pmr.sample([model], random_seed=0)
    assert (free.flagged, free.summary()["modes"][0]) == ([], 2)
    assert abs((means_of(free)[:, 0] > 0).mean() - 0.5) < 4 * np.sqrt(0.25 / 2000)
    undecided = pmr.sample([model] * 3, 200, initvals={"means": [2.0, 2.0]}, random_seed=0)
    assert undecided.summary()["modes"].tolist() == [2, 2, 2]
    started = pmr.sample([model], initvals={"means": [1.0, -1.0]}, random_seed=0)
    again = pmr.sample([model], initvals=started, random_seed=1)
    for fit in (started, again):
        assert (means_of(fit)[:, 0] > 0).all()
        assert (fit.flagged, "mirrored_variables" in group(fit[0]).attrs) == ([], False)
    ordered = build(lambda: clusters(y, transform=pm.distributions.transforms.ordered))
    for modes in ("auto", False):
        found = means_of(pmr.sample([ordered], modes=modes, random_seed=0)).mean(axis=0)
        np.testing.assert_allclose(found, [y[:20].mean(), y[20:].mean()], atol=0.05)
    with pytest.raises(SamplingError):
        pmr.sample([ordered], initvals={"means": [1.0, 1.0]})


def test_chains_leave_a_mode_that_new_data_have_emptied_and_keep_their_labels():
    old, new = three_clusters(30, 20, 8), three_clusters(8, 20, 30)
    earlier = pmr.sample([build(clusters, old)], initvals={"means": [2.0, -6.0]}, random_seed=0)
    fit = pmr.sample([build(clusters, new)], initvals=earlier, random_seed=0)
    np.testing.assert_allclose(means_of(earlier).mean(axis=0), [1.7, -6], atol=0.6)
    np.testing.assert_allclose(means_of(fit).mean(axis=0), [6, -1.7], atol=0.6)


def test_a_chain_does_not_stay_in_a_poor_mode_that_its_scout_has_stepped_out_of(monkeypatch):
    def all_lead_to_the_best(terrain, expedition, from_given):
        return found(terrain, expedition, [int(expedition.log_masses().argmax())] * len(from_given))

    found, shares = search._found, np.array([1, 1e-30, 1e-30])
    earlier = pmr.sample([build(bumps, PLACES, np.ones((3, 2)), shares[::-1])], 100, **EQUAL)
    monkeypatch.setattr(search, "_found", all_lead_to_the_best)
    fit = pmr.sample(
        [build(bumps, PLACES, np.ones((3, 2)), shares)], 300, initvals=earlier, **EQUAL
    )
    assert standard_errors_off(earlier[0], "x", PLACES[2]).max() < 4
    assert standard_errors_off(fit[0], "x", PLACES[0]).max() < 4


def test_a_target_with_more_modes_than_scouts_can_find_is_flagged(monkeypatch):
    monkeypatch.setattr(expedition, "_MOST_ROUNDS", 2)
    with pm.Model() as model:
        pm.Potential("p", 20 * pt.cos(50 * pm.Normal("x", 0.3, 20)))
    with pytest.warns(UserWarning, match="more modes than scouts could find"):
        fit = pmr.sample([model], 300, random_seed=0)
    assert fit.flagged == [0]


def test_a_mode_that_only_a_chain_comes_across_is_added_in_a_further_warm_up(monkeypatch):
    def from_the_usual_start(self, scouts, tries):
        return np.zeros((scouts, tries, 1))

    def one_astray(sampler, found, warmup, jitter):
        is_astray = warmup.chain == 3 and not warmup.places
        return start_of(sampler, found, warmup, jitter) + 5000 * is_astray

    start_of = nuts.start_of
    monkeypatch.setattr(expedition.Expedition, "_from_prior", from_the_usual_start)
    monkeypatch.setattr(nuts, "start_of", one_astray)
    with pm.Model() as model:
        x = pm.Flat("x")
        pm.Potential("p", pt.logaddexp(-0.5 * x**2, -0.5 * (x - 5000) ** 2 - 1))
    fit = pmr.sample([model], random_seed=0)
    assert (fit.flagged, group(fit[0]).attrs["tuning_steps"]) == ([], 1600)
    assert standard_errors_off(fit[0], "x", 5000 / (1 + np.e)).max() < 4


X, GROUPS = np.linspace(1, 2, 6), np.arange(6) % 3


def line():
    return pm.Normal("a") + pm.Normal("b", shape=2) @ pm.Data("x", np.array([X, X**2]))


def scale():
    return pm.HalfNormal("scale")


@pytest.mark.parametrize(
    ("kind", "likelihood"),
    [
        (
            "REGRESSION",
            lambda y: pm.Normal(**y, mu=line() + scale() * X, sigma=pm.Exponential("s", 1)),
        ),
        ("REGRESSION", lambda y: pm.Bernoulli(**y, logit_p=line())),
        ("REGRESSION", lambda y: pm.Poisson(**y, mu=X * pt.exp(line()))),
        ("REGRESSION", lambda y: pm.NegativeBinomial(**y, mu=pt.exp(line()), alpha=scale())),
        ("REGRESSION", lambda y: pm.Normal(**y, mu=pm.Normal("u", shape=3)[GROUPS], tau=scale())),
        (
            "HIERARCHICAL_REGRESSION",
            lambda y: pm.Normal(**y, mu=pm.Normal("u", 0, scale(), shape=6)),
        ),
        ("HIERARCHICAL_REGRESSION", lambda y: pm.Normal(**y, mu=scale() * pm.Normal("u", shape=6))),
        ("OTHER", lambda y: pm.StudentT(**y, nu=3, mu=line())),
        ("OTHER", lambda y: pm.Normal(**y, mu=pt.exp(line()))),
        ("OTHER", lambda y: pm.Normal(**y, mu=pm.Cauchy("a", 0, 1))),
        ("OTHER", lambda y: pm.Normal(**y, mu=pm.Normal("a") * pm.Normal("b") * X)),
        ("OTHER", lambda y: pm.Normal(**y, mu=pm.Normal("a") * pt.sin(scale() * X))),
        ("OTHER", lambda y: pm.Normal(**y, mu=pt.sin(9 * scale()))),
        ("OTHER", lambda y: pm.Normal(**y, mu=(scale() - 3) ** 2)),
        ("OTHER", lambda y: pm.Normal(**y, mu=X / (X + scale()))),
        ("OTHER", lambda y: pm.Poisson(**y, mu=scale() + pt.exp(line()))),
        ("OTHER", lambda y: pm.Normal(**y, mu=pt.switch(scale() > X, 1.0, 0.0))),
        ("OTHER", lambda y: pm.Normal(**y, mu=pm.NormalMixture("m", [0.5, 0.5], [-5, 5]))),
        ("OTHER", lambda y: pm.Normal(**y, mu=pm.Potential("p", line()))),
    ],
)
def test_only_a_regression_is_spared_the_scouts(kind, likelihood):
    assert (
        model_kind(build(likelihood, {"name": "y", "observed": np.ones(6, int)})) is ModelKind[kind]
    )
