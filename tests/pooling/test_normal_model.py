"""The estimate of a population, on plain arrays, against sums over a grid."""

import numpy as np
import pytest
from scipy import special, stats

from pymc_rivals.pooling.estimation import estimate_population
from pymc_rivals.pooling.normal_model import NormalModel
from pymc_rivals.pooling.sites import Site, site_of
from pymc_rivals.pooling.weighted_draws import DrawStore, WeightedDraws
from pymc_rivals.storage import memory


def exact_joint(y, covariances, sds):
    """Integrate the joint model of ``y[i] ~ N(x[i], covariances[i])`` over (point, element) sds.

    Return the posterior means and sds of all of ``x`` and of the population's sds.
    """
    (n, d), logs, means, variances = y.shape, [], [], []
    noise = np.einsum("ij,ikl->ikjl", np.eye(n), covariances).reshape(n * d, n * d)
    for sd in sds:
        prior = np.kron(np.ones((n, n)), 9 * np.eye(d)) + np.diag(np.tile(sd**2, n))
        gain = np.linalg.solve(prior + noise, prior).T
        logs.append(stats.multivariate_normal(cov=prior + noise).logpdf(y.ravel()) - sd @ sd / 18)
        means.append(np.r_[gain @ y.ravel(), sd])
        variances.append(np.r_[np.diag(prior - gain @ prior), 0 * sd])
    weights = special.softmax(logs)
    mean = weights @ means
    sd = np.sqrt(weights @ (variances + (means - mean) ** 2))
    return mean[:-d].reshape(n, d), sd[:-d].reshape(n, d), mean[-d:], sd[-d:]


SCHOOLS = np.array([[28, 8, -3, 7, -1, 1, 18, 12], [15, 10, 16, 11, 9, 11, 10, 18]]) / 15


def correlated(spread):
    rng = np.random.default_rng(0)
    covariances = np.geomspace(0.02, 1, 20)[:, None, None] * np.array([[1, 0.6], [0.6, 1]])
    noise = [rng.multivariate_normal([0, 0], own) for own in covariances]
    return rng.normal(0, spread, (20, 2)) + noise, covariances


@pytest.mark.parametrize(
    ("y", "covariances"),
    [
        (SCHOOLS[0, :, None], SCHOOLS[1, :, None, None] ** 2),
        correlated([0.6, 0.3]),
        correlated([0.6, 0]),
    ],
    ids=["eight schools", "correlated", "no spread"],
)
def test_the_priors_give_the_joint_posterior(y, covariances):
    precision, d = np.linalg.inv(covariances), y.shape[1]
    sites = Site(precision, np.einsum("tij,tj->ti", precision, y))
    model = NormalModel(sites, np.ones(d))
    prior_mean, prior_sd = model.priors()
    covariance = np.linalg.inv(precision + np.eye(d) / prior_sd[:, None] ** 2)
    found = np.einsum("tij,tj->ti", covariance, sites.shift + prior_mean / prior_sd**2)
    axis = np.arange(0.005, 6, 0.01) if d == 1 else np.arange(0.025, 1.4, 0.05)
    grid = np.stack(np.meshgrid(*[axis] * d), -1).reshape(-1, d)
    mean, sd, spread, spread_se = exact_joint(y, covariances, grid)
    assert np.abs((found - mean) / sd).max() < 0.1
    np.testing.assert_allclose(np.sqrt(np.diagonal(covariance, 0, 1, 2)), sd, rtol=0.06)
    assert np.abs((model.sd - spread) / spread_se).max() < 0.15
    np.testing.assert_allclose(model.sd_se, spread_se, rtol=0.1)


@pytest.mark.parametrize(("cavity_mean", "is_even"), [(0.5, True), (6.0, False)])
def test_a_gaussian_likelihood_is_recovered_however_uneven_the_weights(cavity_mean, is_even):
    precision, peak = np.array([[4.0, 1.5], [1.5, 2.0]]), np.array([1.0, 0.0])
    covariance = np.linalg.inv(precision + np.eye(2))
    rng = np.random.default_rng(0)
    x = rng.multivariate_normal(covariance @ precision @ peak, covariance, 40_000).T
    site, was_even = site_of(x - cavity_mean, -0.5 * (x**2).sum(0), np.full(2, 0.7))
    tolerance = 0.15 if is_even else 1.5  # three standard errors, at an ESS of 20,000 or of 100
    assert was_even == is_even
    np.testing.assert_allclose(site.precision, precision, atol=tolerance)
    np.testing.assert_allclose(site.shift, precision @ (peak - cavity_mean), atol=2 * tolerance)


def estimate_of(y, se, prior_sd=5.0):
    """Estimate the population from exact draws of each target's separate posterior."""
    rng, store = np.random.default_rng(1), DrawStore()
    for key, variance in enumerate(1 / (se**-2 + prior_sd**-2)):
        x = rng.normal(variance * y[key] / se[key] ** 2, np.sqrt(variance), (1, 2000))
        store[key] = WeightedDraws(x, -0.5 * (x[0] / prior_sd) ** 2)
    return estimate_population(dict.fromkeys(range(len(y)), ("x",)), {"x": ""}, store)


def test_targets_whose_data_say_nothing_do_not_move_the_population():
    y = np.random.default_rng(0).normal(1, 0.5, 300)
    se = np.where(np.arange(300) < 40, 0.2, 1e6)
    found, alone = (estimate_of(y[:n], se[:n], 2.0).elements["x"] for n in (300, 40))
    assert alone.sd == pytest.approx(np.sqrt(y[:40].var(ddof=1) - 0.04), abs=0.5 * alone.sd_se)
    assert found.mean == pytest.approx(alone.mean, abs=0.5 * alone.mean_se)
    assert found.sd == pytest.approx(alone.sd, abs=0.5 * alone.sd_se)


def test_an_element_that_no_data_inform_is_refused():
    with pytest.raises(ValueError, match="say next to nothing about 'x'"):
        estimate_of(np.zeros(50), np.full(50, 1e6))


@pytest.mark.parametrize("size", [20, 200])
def test_outliers_are_named_although_they_hide_one_another(size):
    rng = np.random.default_rng(0)
    se = rng.uniform(0.1, 0.4, size)
    for _ in range(5):
        y = rng.normal(0, np.hypot(0.3, se))
        assert estimate_of(y, se).outliers == {}
    y[:3] = 4, 4.5, -4
    assert estimate_of(y, se).outliers == {"x": [0, 1, 2]}


def test_draws_beyond_the_allowance_go_to_a_file_and_give_the_same_estimate(monkeypatch):
    y, se = SCHOOLS
    in_memory = estimate_of(y, se)
    monkeypatch.setattr(memory, "_KEPT", 50_000)
    assert estimate_of(y, se) == in_memory
