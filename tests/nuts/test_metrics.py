"""Dense and low-rank metrics, and a warm-up that loses no chain."""

import numba
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats

import pymc_rivals as pmr
from pymc_rivals.nuts.moves import metric
from pymc_rivals.nuts.sampler import NutsSampler
from pymc_rivals.nuts.warmup import directions

from .. import workloads
from ..helpers import assert_same_draws, build, group, location_model, standard_errors_off


def covariance_of(found):
    spread = found.directions.T * (found.stretch - 1)
    return np.diag(found.variance) + spread @ found.directions


def window(covariance, n, rng):
    """Draws and gradients of a Gaussian, from a chain that is nowhere near equilibrium."""
    q = rng.uniform(1, 2, (n, len(covariance))) @ np.linalg.cholesky(covariance).T
    return q, -np.linalg.solve(covariance, q.T).T


@numba.njit
def _estimate(*arguments):
    return directions.estimate(*arguments)


def estimate(q, g, kind, work):
    n, size = q.shape
    room = metric.Metric(np.ones(size), np.empty((size, size)), np.empty(size))
    kind, scratch = directions.KINDS.index(kind), directions.scratch_for(n, size)
    rank = _estimate(np.array([q, g]), n, n, kind, float(work), room, scratch)
    return room._replace(directions=room.directions[:rank], stretch=room.stretch[:rank])


def test_a_dense_metric_is_exact_for_a_gaussian():
    rng = np.random.default_rng(0)
    factor = rng.normal(size=(6, 6)) * np.logspace(-4, 4, 6)[:, None]
    covariance = factor @ factor.T
    found = estimate(*window(covariance, 14, rng), "dense", 0)
    np.testing.assert_allclose(covariance_of(found), covariance, rtol=1e-6)


def test_a_few_directions_are_found_from_fewer_draws_than_dimensions():
    rng, size = np.random.default_rng(0), 400
    units = np.linalg.qr(rng.normal(size=(size, 2)))[0]
    covariance = np.eye(size) + units * (np.array([900, 1 / 400]) - 1) @ units.T
    found = estimate(*window(covariance, 100, rng), "auto", 1e4)
    left = np.linalg.eigvals(np.linalg.solve(covariance_of(found), covariance)).real
    assert found.stretch.size <= 10
    assert left.max() / left.min() < 30  # from 360,000


@pytest.mark.parametrize("kind", ["auto", "low_rank"])
def test_a_round_posterior_keeps_its_diagonal(kind):
    q, g = window(np.diag([1.0, 1e4, 1e-3]), 30, np.random.default_rng(0))
    assert estimate(q, g, kind, 1e4).stretch.size == 0


def test_the_kernels_agree_with_the_matrix():
    @numba.njit
    def ask(found, z):
        p, velocity = z.copy(), np.empty_like(z)
        energy = metric.scale_momentum(found, p)
        metric.drift(found, 0 * z, p, 1.0, velocity)
        return (
            p,
            velocity,
            energy,
            metric.kinetic(found, p),
            metric.squared_distance(found, z, 2 * z),
        )

    rng, scale = np.random.default_rng(0), np.array([0.1, 1, 3, 20])
    units = np.linalg.qr(rng.normal(size=(4, 2)))[0].T
    found = metric.Metric(scale**2, np.ascontiguousarray(units * scale), np.array([50, 0.01]))
    covariance = covariance_of(found)
    p, velocity, energy, kinetic, distance = map(
        np.array, zip(*(ask(found, z) for z in np.eye(4)), strict=True)
    )
    np.testing.assert_allclose(p.T @ p, np.linalg.inv(covariance))
    np.testing.assert_allclose(velocity, p @ covariance)
    np.testing.assert_allclose([energy, kinetic], 0.5)
    np.testing.assert_allclose(distance, np.diag(np.linalg.inv(covariance)))
    assert metric.log_volume(found) == pytest.approx(np.linalg.slogdet(covariance)[1] / 2)


X = np.c_[np.ones(20), np.linspace(95, 105, 20)]


def line(y, switch=False):
    mean = X @ pm.Normal("beta", 0, [50, 1])
    pm.Normal("y", mean + (0.1 * pm.Bernoulli("z", 0.5) if switch else 0), observed=y)


def test_each_metric_gives_the_exact_posterior_and_says_which_it_was():
    y = X @ [3, 0.2] + np.random.default_rng(0).normal(size=20)
    covariance = np.linalg.inv(X.T @ X + np.diag([1 / 2500, 1]))
    kinds = {kind: kind for kind in directions.KINDS}
    models = dict.fromkeys(kinds, build(line, y)) | {"round": location_model(y)}
    fit = pmr.sample(models, metric=kinds, criterion="equal", random_seed=0)
    for kind in kinds:
        off = standard_errors_off(
            fit[kind], "beta", covariance @ X.T @ y, np.diag(covariance) ** 0.5
        )
        assert off.max() < 4
    assert [group(entry).attrs["metric_rank"] for entry in fit.values()] == [2, 0, 2, 2, 0]
    assert [group(fit[key]).attrs["metric"] for key in ("auto", "round")] == ["dense", "diag"]
    steps = {key: float(group(fit[key], "sample_stats")["n_steps"].mean()) for key in kinds}
    assert steps["auto"] < 4 < steps["diag"] / 4


def test_a_mild_correlation_is_taken_into_the_metric_as_it_costs_half_the_ess():
    model = build(lambda: pm.MvNormal("x", np.zeros(3), [[1, 0.6, 0], [0.6, 1, 0], [0, 0, 1]]))
    kinds = {"auto": "auto", "diag": "diag"}
    fit = pmr.sample(dict.fromkeys(kinds, model), metric=kinds, criterion="equal", random_seed=0)
    ess = fit.summary()["ess_bulk"]
    assert ess["auto"] > 1.5 * ess["diag"]


def test_a_model_with_a_discrete_variable_gets_the_metric():
    y = X @ [3, 0.2] + np.random.default_rng(0).normal(size=20)
    entry = pmr.sample([build(line, y, True)], random_seed=0)[0]
    marginal = stats.multivariate_normal(cov=X * [2500, 1] @ X.T + np.eye(20))
    share = 1 / (1 + np.exp(marginal.logpdf(y) - marginal.logpdf(y - 0.1)))
    mean = np.linalg.solve(X.T @ X + np.diag([1 / 2500, 1]), X.T @ (y - 0.1 * share))
    assert group(entry).attrs["metric"] == "dense"
    assert standard_errors_off(entry, "z", share).max() < 4
    assert standard_errors_off(entry, "beta", mean).max() < 4


@pytest.mark.parametrize("kind", directions.KINDS)
def test_simulation_based_calibration_on_an_uncentred_covariate(kind):
    rng, x = np.random.default_rng(0), np.linspace(9, 11, 12)
    truths = np.c_[rng.normal(0, [5, 0.5], (300, 2)), rng.lognormal(0, 0.3, 300)]

    def regression(a, b, sd):
        mean = pm.Normal("a", 0, 5) + pm.Normal("b", 0, 0.5) * x
        pm.Normal("y", mean, pm.LogNormal("sd", 0, 0.3), observed=rng.normal(a + b * x, sd))

    models = [build(regression, *truth) for truth in truths]
    fit = pmr.sample(models, 990, metric=kind, criterion="equal", chains=1, thin=10, random_seed=0)
    draws = np.array([group(entry).to_dataarray()[:, 0] for entry in fit.values()])
    for ranks in (draws < truths[..., None]).sum(axis=2).T:
        assert stats.chisquare(np.bincount(ranks // 10, minlength=10)).pvalue > 0.001


@pytest.mark.parametrize("step", [None, pm.NUTS])
def test_max_treedepth(step):
    model = build(line, X @ [3, 0.2])
    options = {"metric": "diag", "step": step, "chains": 1, "tune": 100, "random_seed": 0}
    fit = pmr.sample([model] * 2, 100, max_treedepth={0: 2}, criterion="equal", **options)
    shallow, deep = (group(entry, "sample_stats") for entry in fit.values())
    assert shallow["tree_depth"].max() == 2 < deep["tree_depth"].max() - 2
    assert shallow["reached_max_treedepth"].any()


def test_a_trajectory_can_be_longer_than_sixteen_bits_count():
    model = build(lambda: pm.Flat("x"))  # nothing ever turns it
    entry = pmr.sample([model], 4, tune=0, chains=1, nuts={"max_treedepth": 16}, random_seed=0)[0]
    found = group(entry, "sample_stats")
    assert ((found["n_steps"] > 0) & (found["n_steps"] < 2 ** found["tree_depth"])).all()
    assert found["n_steps"].max() == 2**16 - 1


def modes(weight, wide):
    """A narrow mode, and far from it one of the given weight and width."""
    x = pm.Flat("x", shape=20)
    terms = [pm.logp(pm.Normal.dist(mu, sd), x).sum() for mu, sd in ((0, 1), (1e4, wide))]
    pm.Potential("p", pt.logaddexp(terms[0], terms[1] + weight))


def test_a_chain_in_a_mode_without_mass_is_started_again(monkeypatch, tmp_path):
    def now_and_then_astray(self, warmup):
        rng = np.random.default_rng(warmup.seed)
        start = self.find_start(warmup.chain, rng) + 1e4 * (rng.random() < 0.3)
        return start if warmup.is_restart or not warmup.places else usual(self, warmup)

    usual = NutsSampler.earlier_start
    monkeypatch.setattr(NutsSampler, "earlier_start", now_and_then_astray)
    models, options = [build(modes, -500.0, 1.5)] * 4, {"random_seed": 3, "modes": False}
    fit = pmr.sample(models, cores=2, checkpoint=tmp_path, **options)
    assert set(fit.summary()["status"]) == {"ok"}
    assert all(abs(group(entry)["x"]).max() < 10 for entry in fit.values())
    restarted = [group(entry).attrs.get("restarted_chains", 0) for entry in fit.values()]
    assert sum(restarted) >= 2
    assert_same_draws(fit, pmr.sample(models, cores=1, **options))
    resumed = pmr.sample(models, checkpoint=tmp_path, **options)
    assert_same_draws(fit, resumed)
    assert [group(e).attrs.get("restarted_chains", 0) for e in resumed.values()] == restarted


@pytest.mark.parametrize(("weight", "wide"), [(-5.0, 1.5), (-0.5, 300.0)])
def test_a_second_mode_of_real_mass_is_reported(weight, wide):
    """The wide one is 114 nats below the other in density."""
    starts = [{"x": np.full(20, at)} for at in (0.0, 0.0, 0.0, 1e4)]
    models = [build(modes, weight, wide)] * 2
    fit = pmr.sample(models, initvals=starts, modes={0: False}, criterion="equal", random_seed=0)
    assert "restarted_chains" not in group(fit[0]).attrs
    assert fit.summary()["status"].tolist() == ["stalled", "ok"]
    share, in_second = 1 / (1 + np.exp(-weight)), (group(fit[1])["x"][..., 0] > 5e3).mean()
    assert abs(in_second - share) < 4 * np.sqrt(share * (1 - share) / 2000)


@pytest.mark.parametrize("fits", [50, pytest.param(1000, marks=pytest.mark.slow)])
@pytest.mark.parametrize("name", ["kidiq", "earnings"])
def test_flat_priors_lose_no_chain(name, fits):
    model = workloads.earnings_with_interaction()
    if name == "kidiq":
        model = workloads.posteriordb_models()["kidiq-kidscore_momiq"]
    fit = pmr.sample([model] * fits, 600, random_seed=1)
    counts = fit.summary()["status"].value_counts()
    print(
        dict(counts), sum("restarted_chains" in group(e).attrs for e in fit.values()), "restarted"
    )
    assert set(counts.index) <= {"ok", "unconverged"}
    assert counts.get("unconverged", 0) <= 2
