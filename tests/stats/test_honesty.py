"""Reported errors against true ones, and targets that more draws cannot mend."""

import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pymc_rivals as pmr

from ..helpers import Autoregression, Modes, Sticky, group
from ..workloads import kl_divergence


def reported_over_true(fit, name, edges, truth):
    probabilities = np.maximum(np.diff(np.r_[0, truth.cdf(edges), 1]), 1e-300)
    true = [kl_divergence(group(entry)[name], edges, probabilities) for entry in fit.values()]
    return fit.summary()["error"].mean() / np.mean(true)


@pytest.mark.parametrize(
    ("chain", "least"),
    [
        (Autoregression(0), 0.7),
        (Autoregression(-0.5), 0.7),
        (Autoregression(0.9), 0.7),
        (Autoregression(0.99), 0.7),
        (Sticky(0.8), 0.7),
        (Sticky(0.95), 0.6),
    ],
)
def test_the_error_of_a_dependent_chain_is_near_the_truth(chain, least):
    """Over 150 runs the ratio has a standard error of at most 0.03."""
    edges = np.arange(-30, 31) * 0.2
    fit = pmr.sample([chain] * 150, criterion="equal", min_draws=1000, bins=edges, random_seed=0)
    ratio = reported_over_true(fit, "x", edges, stats.norm())
    print(f"reported over true: {ratio:.2f}")
    assert least < ratio < 1.3


@pytest.mark.slow
def test_the_error_of_metropolis_on_a_skewed_target_is_near_the_truth():
    with pm.Model() as model:
        pm.Gamma("x", 2, 1)
    edges = np.arange(60) * 0.25
    options = {"criterion": "equal", "bins": edges, "tune": 300, "random_seed": 0}
    fit = pmr.sample([model] * 24, step=pm.Metropolis, **options)
    ratio = reported_over_true(fit, "x", edges, stats.gamma(2))
    print(f"reported over true: {ratio:.2f}")
    assert 0.7 < ratio < 1.3


def test_without_the_correction_a_sticky_chain_looks_best():
    targets = [Autoregression(0), Sticky(0.95)]
    plain, corrected = (
        pmr.sample(targets, criterion="equal", autocorrelation=on, random_seed=0).summary()["error"]
        for on in (False, True)
    )
    assert plain[1] < 1.2 * plain[0]
    assert corrected[1] > 10 * corrected[0]


@pytest.mark.parametrize("loss", ["max", "avg"])
def test_chains_in_separate_modes_stop_competing_and_are_reported(loss):
    targets = {i: Autoregression(0.2) for i in range(19)} | {"modes": Modes()}
    with pytest.warns(UserWarning, match="1 of 20 targets stalled.*'modes'") as caught:
        table = pmr.sample(targets, loss=loss, random_seed=0).summary()
    assert len(caught) == 1
    assert caught[0].filename == __file__
    assert table["draws"].sum() == 20_000
    assert table.loc["modes", "draws"] <= 5000
    assert table.index[table["status"] == "stalled"].tolist() == ["modes"]


def test_a_bimodal_model_is_stalled():
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("x", 0, 10) ** 2, 1, observed=100.0)
    starts = [{"x": x} for x in (-10.0, 10.0, 10.0, 10.0)]
    fit = pmr.sample([model], 5000, initvals=starts, modes=False, random_seed=0)
    assert fit.summary()["status"][0] == "stalled"
    assert fit.stopped_by == "exhausted"


def test_a_chain_that_never_moves_is_stalled_and_has_no_small_error():
    fit = pmr.sample([Sticky(1), Autoregression(0)], random_seed=0)
    assert fit.summary().loc[0, ["draws", "error", "status"]].tolist() == [250, np.inf, "stalled"]
    assert pmr.divergence_error(fit[0])["x"] == np.inf


def test_a_chain_that_wanders_for_ever_is_stalled():
    class Walk(Autoregression):
        def step(self, state, rng, n):
            x = state + rng.normal(size=n).cumsum()
            return x, x[-1]

    table = pmr.sample([Walk(0)] + [Autoregression(0)] * 19, random_seed=0).summary()
    assert table["status"][0] == "stalled"


@pytest.mark.parametrize("slow", [Autoregression(0.99), Autoregression(0.998), Sticky(0.99)])
def test_an_error_that_falls_slowly_is_not_stalled(slow):
    for seed in range(10):
        table = pmr.sample([slow] + [Autoregression(0)] * 19, random_seed=seed).summary()
        assert table["status"][0] != "stalled"
        assert table["draws"][0] > 5000


def test_automatic_thinning_follows_the_autocorrelation():
    targets = [stats.norm(), Autoregression(0), Autoregression(0.8)]
    fit = pmr.sample(targets, 4000, thin="auto", min_draws=1000, random_seed=0)
    table = fit.summary()
    assert table["thin"][:2].tolist() == [1, 1]
    assert 6 <= table["thin"][2] <= 13  # (1 + 0.8) / (1 - 0.8) = 9
    x = group(fit[2])["x"].to_numpy()
    assert x.shape[1] == table["draws"][2] // table["thin"][2]
    assert np.corrcoef(x[:, 1:].ravel(), x[:, :-1].ravel())[0, 1] < 0.3


def test_a_sound_run_is_silent(recwarn, capsys):
    pmr.sample([stats.norm(), Autoregression(0)], random_seed=0)
    assert not recwarn.list
    assert capsys.readouterr() == ("", "")
