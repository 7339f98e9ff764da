"""Scores of draws, against their definitions."""

import numpy as np
from scipy import special

from pymc_rivals.stats.scores import distances, log_mean_likelihood, pooled


def test_distances_are_those_of_the_draws_own_distribution():
    rng = np.random.default_rng(0)
    draws = np.r_[rng.standard_t(2, (20, 50)), rng.poisson(1, (20, 50))]
    observed = np.r_[rng.normal(0, 2, 20), rng.poisson(1, 20)]
    pairs = abs(draws[:, None] - draws[..., None]).mean(axis=(1, 2))
    lower, median, upper = np.quantile(draws, [0.2, 0.5, 0.8], axis=1)
    expected = [
        abs(draws - observed[:, None]).mean(axis=1) - pairs / 2,
        abs(median - observed),
        (lower <= observed) & (observed <= upper),
        *(lower, median, upper),
    ]
    np.testing.assert_allclose(distances(draws, observed, 0.6), expected, atol=1e-12)


def test_draws_that_are_not_finite():
    draws = np.array([[0, 1, 2, 3, np.inf], [0, 1, 2, 3, np.nan]])
    expected = [[np.inf, np.nan], [1, np.nan], [1, np.nan], [1, np.nan], [2, np.nan], [3, np.nan]]
    np.testing.assert_array_equal(distances(draws, np.ones(2), 0.5), expected)


def test_the_log_of_the_mean_likelihood():
    terms = np.array([[-2000.0, -2000, -3000], [0, 1, 2], [-np.inf, -np.inf, 0], [-np.inf] * 3])
    terms = np.r_[terms, [[0, np.nan, 0], [0, np.inf, 0]]]
    found, effective = log_mean_likelihood(terms)
    np.testing.assert_allclose(found, special.logsumexp(terms, axis=1) - np.log(3))
    np.testing.assert_allclose(effective[[0, 2, 3]], [2, 1, np.nan])


def test_pieces_of_the_draws_pool_to_what_all_give():
    terms = np.random.default_rng(0).normal(-900, 3, (5, 12))
    terms[1, :5], terms[2], terms[3, 7] = -np.inf, -np.inf, np.nan
    pieces = np.array([log_mean_likelihood(x) for x in np.split(terms, [5, 6], axis=1)])
    found = pooled(pieces[:, 0], pieces[:, 1], np.array([5, 1, 6]))
    np.testing.assert_allclose(found, log_mean_likelihood(terms))
