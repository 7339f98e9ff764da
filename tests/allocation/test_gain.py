"""The default allocation against equal shares, and against the rule with minima that stay put."""

from functools import partial

import numpy as np
import pytest
from scipy import stats

import pymc_rivals as pmr

from ..helpers import Autoregression
from ..workloads import (
    RADON_WIDTHS,
    SHORT_STEPS,
    ExactRadon,
    kl_divergence,
    radon_counties,
    radon_model,
    weekly_series,
)

LOSSES = {"max": np.max, "avg": np.mean, 3: partial(stats.pmean, p=3)}
ONE_STICKY = [*[Autoregression(0.85)] * 20, Autoregression(0.985)]
SOME_WIDE = [*[Autoregression(0.85, 0.3)] * 12, *[Autoregression(0.3, 2)] * 3]


def divergence_errors(table):
    return table["error"]


def inverse_ess(table):
    return 1 / table[["ess_bulk", "ess_tail"]].min(axis=1)


def assert_gain(
    targets, draws, alike, seeds, criterion="grassberger", losses=("max", "avg"), **options
):
    """Compare the losses, as means over the seeds. One seed gives all the rules the same chains."""
    errors_of = inverse_ess if criterion == "ess" else divergence_errors

    def errors(**rule):
        fits = [pmr.sample(targets, draws, random_seed=s, **options, **rule) for s in range(seeds)]
        return [errors_of(fit.summary()) for fit in fits]

    by_equal = errors(criterion="equal")
    for loss in losses:
        overall, rule = LOSSES[loss], {"loss": loss, "criterion": criterion}
        default, bare, equal = (
            overall(found, axis=1).mean()
            for found in (errors(**rule), errors(min_draws=250, **rule), by_equal)
        )
        print(f"{loss}: {default / bare:.2f} of the bare rule's, {default / equal:.2f} of equal's")
        assert default <= 1.5 * bare, loss
        assert default < (1.1 if alike else 1) * equal, loss


@pytest.mark.parametrize("criterion", ["grassberger", "ess"])
def test_many_nearly_converged_targets_do_not_starve_the_worst(criterion):
    assert_gain(ONE_STICKY, 1000, alike=False, seeds=2, criterion=criterion)


@pytest.mark.parametrize(
    "draws",
    [
        *(pytest.param(draws, marks=pytest.mark.claims) for draws in (500, 2000)),
        *(pytest.param(draws, marks=pytest.mark.slow) for draws in (1000, 5000)),
    ],
)
@pytest.mark.parametrize(
    ("targets", "criterion", "alike"),
    [
        pytest.param(ONE_STICKY, "grassberger", False, id="one sticky"),
        pytest.param(ONE_STICKY, "ess", False, id="one sticky, by ESS"),
        pytest.param(SOME_WIDE, "grassberger", False, id="some wide"),
        pytest.param([Autoregression(0.5)] * 10, "grassberger", True, id="all quick"),
        pytest.param([Autoregression(0.95)] * 10, "grassberger", True, id="all slow"),
        pytest.param([Autoregression(0.85)] * 10, "ess", True, id="all alike, by ESS"),
    ],
)
def test_the_gain_on_tight_and_ample_budgets(targets, criterion, alike, draws):
    assert_gain(targets, draws, alike, seeds=3, criterion=criterion, losses=LOSSES, cores=1)


@pytest.mark.claims
@pytest.mark.parametrize(
    ("drifts", "draws", "alike"),
    [
        pytest.param([0.3] * 29 + [0.1], 500, False, id="one mixes badly, tight"),
        pytest.param([0.5] * 14 + [0.1], 2000, False, id="one mixes badly, ample"),
        pytest.param([0.5] * 15, 700, True, id="alike"),
    ],
)
def test_the_gain_on_short_time_series(drifts, draws, alike):
    assert_gain(weekly_series(drifts), draws, alike, seeds=2, **SHORT_STEPS)


RULES = {"equal": {"criterion": "equal"}, "max": {}, "avg": {"loss": "avg"}}


def true_errors_of_radon(seeds, rules=tuple(RULES), **options):
    """By allocation, each county's divergence from its exact posterior, as a mean over seeds."""
    counties = radon_counties(least=4)
    models = {key: radon_model(rows) for key, rows in counties.items()}
    exact, known = {key: ExactRadon(rows) for key, rows in counties.items()}, {}

    def true_errors(key, entry):
        """Read plain arrays, since labelling them would take nearly as long as sampling."""
        draws, grids = entry.group("posterior").arrays, entry.group("mc_error").arrays
        for name in RADON_WIDTHS:
            if "bins" in options:
                edges = options["bins"][name]
            else:
                start, width, count = grids[f"{name}__grid"]
                edges = start + width * np.arange(count + 1)
            if (at := (key, name, edges[0])) not in known:
                known[at] = exact[key].probabilities(name, edges)
            yield kl_divergence(draws[name], edges, known[at])

    errors = {}
    for name in rules:
        rule = RULES[name]
        fits = (pmr.sample(models, random_seed=seed, **options, **rule) for seed in range(seeds))
        found = [[[*true_errors(*item)] for item in fit._record.entries.items()] for fit in fits]
        errors[name] = np.mean(found, axis=0).max(axis=1)
        print(f"{name}: worst {errors[name].max():.4f}, mean {errors[name].mean():.5f}")
    return errors


@pytest.mark.claims
def test_the_defaults_lower_the_worst_true_error_of_radon():
    errors = true_errors_of_radon(seeds=8, rules=["equal", "max"])
    assert errors["max"].max() <= 0.75 * errors["equal"].max()


@pytest.mark.slow
def test_the_average_loss_lowers_the_mean_true_error_of_radon():
    errors = true_errors_of_radon(seeds=8, rules=["equal", "avg"])
    assert errors["avg"].mean() <= errors["equal"].mean()


@pytest.mark.slow
def test_on_fixed_bins_the_worst_true_error_of_radon_is_halved():
    """The rule alone, with the bins and the sampler held fixed.

    The largest of 342 level errors is overstated by their noise, so this needs many seeds.
    """
    bins = {name: np.arange(-80, 101) * width for name, width in RADON_WIDTHS.items()}
    errors = true_errors_of_radon(seeds=24, bins=bins, target_accept=0.8, reparameterize=False)
    assert errors["max"].max() <= errors["equal"].max() / 2
    assert errors["avg"].mean() <= errors["equal"].mean()
