import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import pymc_rivals as pmr

from ..helpers import group, standard_errors_off
from ..reference import direct
from ..workloads import data_file


def one(target, draws, **options):
    return pmr.sample([target], draws, random_seed=0, **options)[0]


def shares(entry, most):
    counts = group(entry)["n_changepoints"].to_numpy().ravel()
    return np.bincount(counts, minlength=most)[:most] / counts.size


def test_coal_matches_dynamic_programming():
    years = pd.read_csv(data_file("coal.csv"))["year"]
    coal = pmr.PoissonChangepoints(years, (0, 112), expected_changepoints=2, shape=0.1, rate=0.1)
    found = shares(one(coal, 10_000_000, thin=50), 6)
    print(found.round(4))
    np.testing.assert_allclose(found, [0, 0.3418, 0.4604, 0.1522, 0.0366, 0.0074], atol=0.005)


@pytest.mark.parametrize("expected", [0.3, 4, 40])
def test_with_no_likelihood_it_returns_its_prior(expected):
    options = {"expected_changepoints": expected, "exposure": ([2], [0]), "reference_points": [3]}
    entry = one(pmr.PoissonChangepoints([], (2, 5), shape=3, rate=2, **options), 400_000, thin=100)
    assert standard_errors_off(entry, "n_changepoints", expected, expected**0.5).max() < 4
    assert standard_errors_off(entry, "intensity", 3 / 2, 3**0.5 / 2).max() < 4
    places = group(entry)["changepoints"].to_numpy()[:, ::40].ravel()
    assert stats.kstest(places[~np.isnan(places)], stats.uniform(2, 3).cdf).pvalue > 0.001


def test_ties_disorder_and_exposure_against_quadrature():
    times = np.array([9, 1, 1, 1, 10, 0, 2.5, 1.2])
    exposure = ([-1, 2, 6, 11], [2, 0.5, 1, 7])

    def evidence(n, length):
        return np.exp(special.gammaln(2 + n) - (2 + n) * np.log(1.5 + length)) * 1.5**2

    t = (np.arange(100_000) + 0.5) / 10_000
    before, length = (times < t[:, None]).sum(axis=1), np.interp(t, [0, 2, 6, 10], [0, 4, 6, 10])
    odds = (
        0.8
        * np.mean(evidence(before, length) * evidence(8 - before, 10 - length))
        / evidence(8, 10)
    )
    target = pmr.PoissonChangepoints(
        times, 10, expected_changepoints=0.8, shape=2, rate=1.5, exposure=exposure
    )
    none, single = shares(one(target, 1_000_000, thin=20), 2)
    assert single / none == pytest.approx(odds, rel=0.025)  # 4 standard errors


def test_the_cell_is_the_count_and_the_bins_and_reference_points_follow_the_draws():
    times = np.r_[np.linspace(0, 5, 10), np.linspace(5, 10, 100)]
    target = pmr.PoissonChangepoints(times, (0, 10), n_bins=20, reference_points=[2.0, 8.0])
    entry = one(target, 20_000, thin=10, autocorrelation=False)
    draws = group(entry)
    places = draws["changepoints"].to_numpy()
    np.testing.assert_array_equal((~np.isnan(places)).sum(axis=2), draws["n_changepoints"])
    assert not np.isnan(places[..., -1]).all()
    assert not (np.diff(places) < 0).any()
    rows = np.nan_to_num(places // 0.5, nan=-1).reshape(-1, places.shape[2])
    cells = np.unique(rows, axis=0, return_inverse=True)[1].reshape(4, -1)
    assert float(group(entry, "mc_error")["changepoints"]) == pytest.approx(
        direct("grassberger", cells)[0]
    )
    np.testing.assert_allclose(
        draws["nearest_changepoint"][..., 1], np.nanmin(abs(places - 8), axis=2)
    )
    np.testing.assert_allclose(draws["intensity"].mean(("chain", "draw")), [2, 20], rtol=0.15)
    plain = one(pmr.PoissonChangepoints(times, (0, 10), n_bins=20), 20_000, thin=10)
    assert group(plain)["changepoints"].equals(draws["changepoints"])


def test_sissons_criterion_goes_by_the_monitored_function():
    targets = [
        pmr.PoissonChangepoints(np.linspace(0, 1, n), 1, reference_points=9) for n in (20, 80)
    ]
    fit = pmr.sample(
        targets, 20_000, thin=10, criterion="variance", monitor="intensity", autocorrelation=False
    )
    variances = [
        float(group(e)["intensity"].var(("chain", "draw"), ddof=1).sum()) for e in fit.values()
    ]
    table = fit.summary()
    assert fit.loss == pytest.approx(max(variances / (4 * (table["draws"] // 10))))
    assert table["draws"][1] > 2 * table["draws"][0]
    assert table["worst"].tolist() == ["joint", "joint"]


def test_it_follows_the_target_protocol():
    target = pmr.PoissonChangepoints([1, 2], 3)
    rng = np.random.default_rng(0)
    assert isinstance(target, pmr.Target)
    assert target.step(target.init(rng, 10), rng, 7)[0]["n_changepoints"].shape == (7,)


def test_a_users_own_sampler_of_varying_dimension():
    class Points:
        independent, varying = True, ("points",)

        def init(self, rng, tune):
            pass

        def step(self, state, rng, n):
            return {"points": [np.sort(rng.random(k)) for k in rng.poisson(0.7, n)]}, None

    entry = one(Points(), 1000, bins=[0, 0.5, 1])
    points = group(entry)["points"].to_numpy()
    cells = (points < 0.5).sum(axis=2) * 100 + (points >= 0.5).sum(axis=2)
    assert float(pmr.divergence_error(entry)["points"]) == pytest.approx(
        direct("grassberger", cells)[0]
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"times": [1, 11]}, r"outside the window \[0, 10\], such as 11"),
        ({"times": [np.nan]}, "finite"),
        ({"times": pd.to_datetime(["2020-01-01"])}, "Convert dates"),
        ({"window": (3, 3)}, "start < end"),
        ({"shape": 0}, "shape must be a positive"),
        ({"n_bins": 0}, "n_bins"),
        ({"n_bins": True}, "n_bins"),
        ({"reference_points": True}, "reference_points"),
        ({"exposure": 2.0}, "exposure must be a pair"),
        ({"exposure": ([1], [1])}, "must cover the window"),
        ({"exposure": ([0, 0.5], [1, 0])}, "event at 1, where exposure is 0"),
        ({"reference_points": [12.0]}, "reference_points has 1 value"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        pmr.PoissonChangepoints(**{"times": [1], "window": (0, 10)} | options)
