"""Priors that a transform restricts, and counts that no integer holds, against closed forms."""

import numpy as np
import pymc as pm
import pytest
from pymc.distributions import transforms
from scipy import stats

import pymc_rivals as pmr

from ..helpers import build, group
from .peers import entry_of, fit_from

pytestmark = pytest.mark.filterwarnings(r"error:\d+ of \d+ targets")
DRAWS = 2000


def prior_of(body, name="prior"):
    return group(pmr.sample_prior_predictive([build(body)], DRAWS, random_seed=1)[0], name)


def assert_follows(draws, cdf):
    assert stats.kstest(np.ravel(draws), cdf).pvalue > 1e-4


def test_values_that_are_alike_have_the_distributions_of_order_statistics():
    def body():
        scale = pm.LogNormal("scale")
        pm.Normal("cuts", np.zeros(12), scale, shape=(3, 12), transform=transforms.ordered)
        pm.HalfNormal("falling", shape=9, transform=transforms.Ordered(ascending=False))

    prior = prior_of(body)
    assert_follows(prior["scale"], stats.lognorm(1).cdf)
    assert_follows(stats.norm.cdf(prior["cuts"][..., 3] / prior["scale"]), stats.beta(4, 9).cdf)
    assert_follows(stats.halfnorm.cdf(prior["falling"][..., 0]), stats.beta(9, 1).cdf)


def test_unlike_values_are_given_their_order_and_so_are_their_parents():
    """The gap is N(mu, 1) given that it is positive, which makes mu a skew normal."""

    def body():
        means = pm.Normal("mu") * np.array([0, 1])
        cuts = pm.Normal("cuts", means, 0.5**0.5, transform=transforms.ordered)
        pm.Deterministic("gap", cuts[1] - cuts[0])

    prior = prior_of(body)
    assert_follows(prior["gap"], stats.halfnorm(0, 2**0.5).cdf)
    assert_follows(prior["mu"], stats.skewnorm(1).cdf)


def test_an_ordinal_outcome_is_drawn_from_cutpoints_in_order():
    def body():
        cuts = pm.Logistic("cuts", 0, 1, shape=3, transform=transforms.ordered)
        pm.OrderedLogistic("y", eta=0, cutpoints=cuts, observed=0, compute_p=False)

    counts = np.bincount(prior_of(body, "prior_predictive")["y"].to_numpy().ravel())
    assert len(counts) == 4
    assert stats.chisquare(counts).pvalue > 1e-4


def test_a_new_variable_keeps_to_its_transform_in_each_draw_of_a_posterior():
    def body():
        new = pm.Normal("new", pm.Normal("mu"), transform=transforms.Interval(0, None))
        pm.Normal("y", new, 1e-9, observed=[1.0])

    mu = np.repeat([[-2.0], [1.0]], DRAWS, axis=1)
    fit = fit_from({0: entry_of(build(body), mu=mu)})
    new = pmr.sample_posterior_predictive(fit, [build(body)], random_seed=1)
    for draws, mean in zip(group(new[0], "posterior_predictive")["y"], [-2, 1], strict=True):
        assert_follows(draws, stats.truncnorm(-mean, np.inf, mean).cdf)


def test_a_constraint_that_draws_hardly_ever_meet_is_named():
    with pytest.raises(ValueError, match=r"Target 0.*\['cuts'\].*transform.*cumulative sum"):
        prior_of(lambda: pm.Normal("cuts", [9.0, -9.0], transform=transforms.ordered))


COUNTS = {
    "poisson": lambda mean: pm.Poisson("y", mean),
    "negative binomial": lambda mean: pm.NegativeBinomial("y", mu=mean, alpha=5),
    "inflated": lambda mean: pm.ZeroInflatedPoisson("y", 1 - 1e-12, mean),
}


@pytest.mark.parametrize("count", COUNTS.values(), ids=COUNTS)
def test_a_few_counts_that_overflow_cost_no_other_draw(count):
    with pytest.warns(UserWarning, match="^1 of 1 targets have counts too large.*'y'[^\n]*$"):
        prior = prior_of(lambda: count(pm.math.exp(pm.Normal("log_mean", 40, 10))))
    log_mean, y = prior["log_mean"].to_numpy(), prior["y"].to_numpy()
    assert (y[log_mean > 48] > 8.9e18).all()
    held = (log_mean > 10) & (log_mean < 41)
    np.testing.assert_allclose((y / np.exp(log_mean))[held].mean(), 1, atol=4.5 * 0.45 / 30)
