"""Split HMC and the short warm-up, against exact answers in Monte Carlo standard errors."""

import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pymc_rivals as pmr
from pymc_rivals.nuts.warmup import shortcut, tails

from ..helpers import build, group, standard_errors_off

EQUAL = {"criterion": "equal", "modes": False, "random_seed": 0}


def moves(fit):
    return [group(entry).attrs["move"] for entry in fit.values()]


def gamma(shape):
    return build(lambda: pm.Gamma("x", np.array(shape, float), 1))


@pytest.fixture
def reckless(monkeypatch):
    """Let the warm-up choose a single step, whatever its practice shows."""
    monkeypatch.setattr(shortcut, "_steps_needed", lambda *_: 1)
    monkeypatch.setattr(shortcut, "_mixes", lambda *_: True)
    monkeypatch.setattr(tails, "fewest_steps", lambda *_: 1)


@pytest.fixture
def unchecked(reckless, monkeypatch):
    monkeypatch.setattr(shortcut, "sticks", lambda stats: False)


def test_any_gaussian_gets_nearly_independent_draws_for_one_gradient():
    rng, models, truths = np.random.default_rng(0), [], []
    for size in (2, 3, 5, 8, 12, 16) * 2:
        scales = 10 ** rng.uniform(-3, 3, size)
        factor = scales[:, None] * np.linalg.qr(rng.normal(size=(size, size)))[0]
        factor *= 10 ** rng.uniform(-1, 0, size)
        mean = scales * rng.normal(0, 3, size)
        with pm.Model() as model:
            z = np.linalg.inv(factor) @ (pm.Flat("x", shape=size) - mean)
            pm.Potential("p", -0.5 * z**2)
        models.append(model)
        truths.append((mean, np.linalg.norm(factor, axis=1)))
    fit = pmr.sample(models, **EQUAL)
    assert fit.summary()[["ess_bulk", "ess_tail"]].min(axis=None) > 2800
    for entry, truth in zip(fit.values(), truths, strict=True):
        assert group(entry).attrs["split_steps"] == 1
        assert group(entry).attrs["tuning_steps"] < 330
        assert group(entry, "sample_stats")["n_steps"].mean() < 1.5
        assert standard_errors_off(entry, "x", *truth).max() < 4.5


def test_the_chain_is_exact_even_where_its_gaussian_fits_poorly(unchecked):
    fit = pmr.sample([gamma([4, 8])], 50_000, target_accept=0.8, **EQUAL)
    assert moves(fit) == ["split_hmc"]
    assert group(fit[0], "sample_stats")["acceptance_rate"].mean() < 0.9
    assert standard_errors_off(fit[0], "x", [4, 8], np.sqrt([4, 8])).max() < 4


def test_it_is_exact_with_a_summed_variable_and_in_conditional_coordinates():
    y, spread = np.array([2.8, 0.8, -0.3, 0.7, -0.1, 0.1, 1.8, 1.2]), 1.0

    def switched():
        pm.Normal("y", pm.Normal("x") + 0.5 * pm.Bernoulli("k", 0.3), 1, observed=1.0)

    def studies():
        pm.Normal("y", pm.Normal("u", 0, pm.Gamma("x", 4, 4), shape=8), spread, observed=y)

    fit = pmr.sample([build(switched), build(studies)], 10_000, **EQUAL)
    assert moves(fit) == ["split_hmc"] * 2
    assert "reparameterized" in group(fit[1]).attrs
    chances = [0.7, 0.3] * stats.norm([0, 0.5], 2**0.5).pdf(1)
    k = chances[1] / chances.sum()
    assert standard_errors_off(fit[0], "k", k).max() < 4
    assert standard_errors_off(fit[0], "x", 0.5 - k / 4, (0.5 + k * (1 - k) / 16) ** 0.5).max() < 4
    x = np.linspace(1e-4, 8, 8000)
    weights = stats.gamma(4, scale=0.25).pdf(x)
    weights *= stats.norm(0, np.hypot(x, spread)[:, None]).pdf(y).prod(axis=1)
    mean, square = (np.average(x**power, weights=weights) for power in (1, 2))
    assert standard_errors_off(fit[1], "x", mean, (square - mean**2) ** 0.5).max() < 4


@pytest.mark.parametrize("size", [2, 10, 40])
@pytest.mark.parametrize(
    "heavy",
    [lambda: pm.StudentT.dist(3), lambda: pm.NormalMixture.dist([0.99, 0.01], [0, 0], [1, 10])],
    ids=["Student's t", "a wide shelf"],
)
def test_a_heavy_tail_in_any_direction_keeps_nuts_although_the_bulk_is_gaussian(heavy, size):
    def rotated(rotation):
        z = rotation @ pm.Flat("x", shape=size)
        pm.Potential("p", pm.logp(heavy(), z[0]) - 0.5 * (z[1:] ** 2).sum())

    rotations = [np.eye(size), *stats.ortho_group(size).rvs(11, random_state=0)]
    fit = pmr.sample([build(rotated, own) for own in rotations], 100, min_draws=100, **EQUAL)
    assert set(moves(fit)) == {"nuts"}


def test_a_rejected_proposal_diverges_where_nuts_would():
    """The cliff is so far out that the warm-up and the pilot seldom come to it."""

    def cliff():
        x = pm.Normal("x", shape=2)
        pm.Potential("p", pm.math.switch(x[0] > 3.9, -1e6, 0))

    fit = pmr.sample([build(cliff)] * 12, 20_000, target_accept=0.8, **EQUAL)
    split = [entry for entry in fit.values() if group(entry).attrs["move"] == "split_hmc"]
    assert len(split) >= 4
    assert len(fit.flagged) == 12
    found = [group(entry, "sample_stats") for entry in split]
    assert sum(int((own["diverging"] & (own["tree_depth"] == 0)).sum()) for own in found) >= 10


def test_a_pilot_with_long_stays_is_drawn_again_by_nuts(reckless):
    fit = pmr.sample([gamma([1.5] * 4)] * 6, target_accept=0.8, **EQUAL)
    assert set(moves(fit)) == {"nuts"}
    assert {group(entry).attrs["tuning_steps"] for entry in fit.values()} == {400}


def test_a_higher_target_accept_takes_more_steps_and_at_last_nuts():
    def steps(accept):
        fit = pmr.sample([gamma([12] * 8)] * 10, 250, target_accept=accept, **EQUAL)
        return [group(entry).attrs.get("split_steps", np.inf) for entry in fit.values()]

    assert np.median(steps(0.6)) < np.median(steps(0.97)) < min(steps(0.99)) == np.inf


@pytest.mark.parametrize(("tune", "move"), [(200, "nuts"), (300, "split_hmc"), (900, "split_hmc")])
def test_a_given_tune_is_made_in_full(tune, move):
    attrs = group(pmr.sample([gamma([200, 300])], tune=tune, **EQUAL)[0]).attrs
    assert (attrs["tuning_steps"], attrs["move"]) == (tune, move)


def test_chains_that_start_in_different_modes_stay_there_for_r_hat_to_see():
    model = build(lambda: pm.NormalMixture("x", [0.5, 0.5], [-1, 1], sigma=0.02, initval=0))
    fit = pmr.sample([model] * 24, 300, **EQUAL)
    is_apart = [np.ptp(group(entry)["x"].mean("draw").values) > 1 for entry in fit.values()]
    assert sum(is_apart) >= 17  # of 21 that four fair coins give, with a standard error of 1.6
    assert [key in fit.flagged for key in fit] == is_apart
