"""The closing warning says what budget convergence needs."""

import re

import pytest
from scipy import stats

import pymc_rivals as pmr

from ..helpers import Autoregression, assert_same_draws
from ..workloads import SHORT_STEPS, weekly_series

ALIKE = [Autoregression(0.85)] * 6
CASES = {
    "alike": (ALIKE, 500, {}),
    "short pilots": (ALIKE, 150, {}),
    "one sticky": ([*ALIKE, Autoregression(0.98)], 500, {}),
    "narrow": ([*[Autoregression(0.8, 0.15)] * 2, *[stats.norm()] * 3], 500, {}),
    "avg": ([*ALIKE, Autoregression(0.95, 3)], 500, {"loss": "avg"}),
    "ess": ([*ALIKE, Autoregression(0.95)], 500, {"criterion": "ess"}),
    "equal": ([*ALIKE, Autoregression(0.95)], 500, {"criterion": "equal"}),
    "fixed minima": (ALIKE, 500, {"min_draws": 250}),
    "thinned": (ALIKE, 1000, {"thin": 4}),
}


def advised(targets, draws, **options):
    """Return the fit, and the figures in its warning: draws, further draws, and the slowest's."""
    with pytest.warns(UserWarning, match="unconverged") as caught:
        fit = pmr.sample(targets, draws, **options)
    figures = r"about draws=(\d+), so try fit\.extend\((\d+)\).*the slowest needs about (\d+)"
    found = re.search(figures, str(caught[0].message))
    assert found, caught[0].message
    return fit, *map(int, found.groups())


def has_converged(fit):
    return set(fit.summary()["status"]) == {"ok"}


@pytest.mark.parametrize("case", CASES)
def test_the_advised_budget_is_enough_and_a_quarter_of_it_is_not(case):
    """R-hat is noisy, so one seed in six may go either way."""
    targets, draws, options = CASES[case]
    enough = too_much = 0
    for seed in range(6):
        fit, budget, further, _ = advised(targets, draws, random_seed=seed, **options)
        assert draws + further == budget
        enough += has_converged(fit.extend(further))
        too_much += budget // 4 > draws and has_converged(fit.extend(budget // 4 - draws))
    assert enough >= 5
    assert too_much <= 1


@pytest.mark.claims
def test_the_advised_budget_is_enough_for_short_time_series():
    models, options = weekly_series([0.5] * 9 + [0.1]), SHORT_STEPS | {"random_seed": 0}
    fit, budget, further, _ = advised(models, 500, **options)
    longer = fit.extend(further)
    assert has_converged(longer)
    assert_same_draws(longer, pmr.sample(models, budget, **options))


def test_the_advised_minimum_is_enough_where_the_budget_would_be_vast():
    targets = [Autoregression(0.98), stats.norm()]
    options = {"weights": {0: 1e-4}, "random_seed": 0}
    _, budget, _, longest = advised(targets, 500, **options)
    assert budget > 20 * longest
    assert has_converged(pmr.sample(targets, longest, min_draws={0: longest}, **options))


@pytest.mark.parametrize("options", [{"max_draws": {0: 400}}, {"weights": {0: 0}}])
def test_no_budget_is_advised_for_a_target_that_it_would_not_reach(options):
    with pytest.warns(UserWarning, match="unconverged") as caught:
        pmr.sample([Autoregression(0.9)] * 2, 500, random_seed=0, **options)
    helped, beyond_help, _ = str(caught[0].message).splitlines()
    assert ": 1. They need a budget of about draws=" in helped
    assert ": 0. A larger budget alone may not help" in beyond_help
