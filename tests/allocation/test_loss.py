"""The power mean, which lies between the average loss and the maximum."""

import math

import numpy as np
import pytest
from scipy import special, stats

import pymc_rivals as pmr

from ..helpers import GAUSSIANS, assert_same_draws

DIFFICULTIES = np.array([1.0, 3, 10])
CONSTANTS = [lambda rng, n, c=c: np.full(n, c) for c in DIFFICULTIES]


class OverN:
    """An error of exactly c / n, for a target whose draws are all c."""

    def __init__(self, unit=1.0):
        self.unit = unit

    def error(self, look):
        return self.unit * look.draws["x"][0, 0] / look.n


def power_mean(errors, p):
    return math.exp(special.logsumexp(p * np.log(errors), b=1 / len(errors)) / p)


@pytest.mark.parametrize("unit", [1, 1e-30, 1e30])
@pytest.mark.parametrize("p", [1, 1.5, 4, 1e3, 1e9])
def test_draws_go_as_in_the_optimum_however_large_the_power(p, unit):
    options = {"criterion": OverN(unit), "block": 5, "min_draws": 10, "weights": {0: 2}}
    fit = pmr.sample(CONSTANTS, 800, loss=p, **options)
    draws, weighted = fit.summary()["draws"].to_numpy(), DIFFICULTIES * [2, 1, 1]
    optimum = weighted ** (p / (p + 1))
    np.testing.assert_allclose(draws, 2400 * optimum / optimum.sum(), atol=6)
    assert fit.loss == pytest.approx(power_mean(unit * weighted / (4 * draws), p), 1e-9, 0)


@pytest.mark.parametrize("p", [1.5, 40, 1e6])
def test_a_tolerance_is_met_by_the_first_block_that_can(p):
    options = {"criterion": OverN(), "block": 5, "min_draws": 10, "loss": p}
    fit = pmr.sample(CONSTANTS, tolerance=0.0051, **options)
    draws = fit.summary()["draws"].to_numpy().copy()
    assert fit.stopped_by == "tolerance"
    assert power_mean(DIFFICULTIES / (4 * draws), p) <= 0.0051
    draws[fit.history["target"].iloc[-1]] -= 5
    assert power_mean(DIFFICULTIES / (4 * draws), p) > 0.0051


@pytest.mark.parametrize(("p", "name"), [(1, "avg"), (np.inf, "max")])
def test_the_two_ends_are_the_named_losses(p, name, tmp_path):
    named = pmr.sample(GAUSSIANS, loss=name, random_seed=0, checkpoint=tmp_path)
    assert_same_draws(named, pmr.sample(GAUSSIANS, loss=p, random_seed=0))
    assert pmr.sample(GAUSSIANS, loss=p, random_seed=0, checkpoint=tmp_path).loss == named.loss


def test_the_power_lasts_through_a_checkpoint_a_file_and_a_selection(tmp_path):
    targets, options = [*GAUSSIANS, stats.expon()], {"loss": np.float32(2.5), "random_seed": 0}
    pmr.sample(targets, 600, checkpoint=tmp_path / "run", **options)
    fit = pmr.sample(targets, 1500, checkpoint=tmp_path / "run", **options)
    assert_same_draws(fit, pmr.sample(targets, 1500, **options))
    with pytest.raises(ValueError, match=r"loss \(was 2.5, now 3.0\)"):
        pmr.sample(targets, checkpoint=tmp_path / "run", loss=3, random_seed=0)
    fit.save(tmp_path / "fit.nc")
    errors = fit.summary()["error"].to_numpy()
    for own in (fit, pmr.load(tmp_path / "fit.nc"), pmr.load(tmp_path / "run")):
        assert "(power 2.5, grassberger)" in repr(own)
        assert own.loss == pytest.approx(power_mean(errors, 2.5))
        assert own.select([0, 2]).loss == pytest.approx(power_mean(errors[::2], 2.5))
