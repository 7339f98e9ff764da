"""Totals, against the truth of simulated series whose forecasts are known without sampling."""

import pickle
from functools import partial

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal

import pymc_rivals as pmr
from pymc_rivals.results.derived import prior_record
from pymc_rivals.results.entry import BuiltEntry
from pymc_rivals.stats import coupling

from ..helpers import group

WEEKS = pd.date_range("2020-01-06", periods=3000, freq="7D")


def draws(values, weeks):
    coords = {"chain": [0], "draw": range(len(values)), "week": weeks}
    return xr.Dataset({"y": (list(coords), values[None])}, coords)


def fit_of(entries, names=None):
    built = {key: BuiltEntry(partial(dict, own)) for key, own in entries.items()}
    return pmr.Fit(prior_record(list(entries), built, {}, 1000, names))


def series(shock, persistence=0.0, mean=20, count=150, past=104, untidy=False, seed=0):
    """Return Poisson-gamma series' entries with their right marginal forecasts, and later sales."""
    rng = np.random.default_rng(seed)
    noise = rng.normal(size=len(WEEKS)) * (1 - persistence**2) ** 0.5
    common = signal.lfilter([1], [1, -persistence], noise)
    entries, later = {}, 0
    for i, level in enumerate(mean * rng.lognormal(0, 0.5, count)):

        def sales(common, level=level):
            return rng.poisson(level * np.exp(shock * common) * rng.gamma(20, 0.05, common.shape))

        sold, rows = sales(common), np.arange(past)
        if untidy:  # a late start, gaps, a repeated date, and no order
            rows = rng.permutation(rows[rng.integers(past // 2) :])[5:]
            rows = np.r_[rows, rows[0]]
        entries[i] = {
            "observed_data": xr.Dataset({"y": ("week", sold[rows])}, {"week": WEEKS[rows]}),
            "posterior_predictive": draws(sales(rng.normal(size=(200, rows.size))), WEEKS[rows]),
            "predictions": draws(sales(rng.normal(size=(1000, 4))), WEEKS[past : past + 4]),
        }
        later = later + sold[past:]
    return entries, later


def forecast(total, key="total"):
    return group(total[key], "predictions")["y"].to_numpy()[0]


def coverage(values, truth):
    low, high = np.quantile(values, [0.03, 0.97])
    return np.mean((low <= truth) & (truth <= high))


@pytest.mark.parametrize(
    "case",
    [{}, {"untidy": True}, {"persistence": 0.7}, {"mean": 0.4, "shock": 0.3}],
    ids=["plain", "untidy", "persistent", "rare counts"],
)
def test_the_total_covers_single_weeks_and_months_under_a_shared_shock(case):
    entries, later = series(**{"shock": 0.08} | case)
    fit, months = fit_of(entries), later.reshape(-1, 4).sum(axis=1)
    coupled, apart = forecast(fit.total("y")), forecast(fit.total("y", independent=True))
    assert coverage(apart, later) < 0.7
    assert 0.88 <= coverage(coupled, later) < 0.985
    assert 0.88 <= coverage(coupled.sum(axis=1), months) < 0.99
    np.testing.assert_allclose(coupled.mean(axis=0), apart.mean(axis=0))


@pytest.mark.parametrize("count", [2, 6])
def test_targets_that_take_from_one_another_have_a_narrower_total(count):
    rng, entries = np.random.default_rng(0), {}
    noise = rng.normal(size=(count, 300))
    sold = noise - 0.7 * noise.mean(axis=0)
    for i, own in enumerate(sold):
        entries[i] = {
            "observed_data": xr.Dataset({"y": ("week", own)}, {"week": WEEKS[:300]}),
            "posterior_predictive": draws(rng.normal(0, own.std(), (200, 300)), WEEKS[:300]),
            "predictions": draws(rng.normal(0, own.std(), (2000, 2)), WEEKS[300:302]),
        }
    found = forecast(fit_of(entries).total("y")).std(axis=0)
    np.testing.assert_allclose(found, sold.sum(axis=0).std(), rtol=0.15)


def test_without_a_shock_the_total_is_the_independent_one():
    fit = fit_of(series(0, count=60)[0])
    total = fit.total("y")
    assert group(total["total"], "predictions").attrs["correlation"] == 0
    stacked = group(fit.stack("y", group="predictions"), "predictions")["y"]
    np.testing.assert_array_equal(forecast(total), stacked.sum("target")[0])


@given(st.floats(0.01, 0.9), st.integers(0, 1000))
def test_coupling_keeps_each_element_and_the_walk_and_gives_the_correlation(correlation, seed):
    rng = np.random.default_rng(seed)
    walks = rng.normal(size=(2, 4000, 3)).cumsum(axis=2)
    factor = rng.normal(size=(4000, 3))
    one, other = (coupling.coupled(walk, factor, correlation, rng) for walk in walks)
    np.testing.assert_array_equal(np.sort(one, axis=0), np.sort(walks[0], axis=0))
    np.testing.assert_allclose(np.corrcoef(one.T), np.corrcoef(walks[0].T), atol=0.06)
    assert np.corrcoef(one.sum(axis=1), other.sum(axis=1))[0, 1] == pytest.approx(
        correlation, abs=0.07
    )


def test_totals_by_region_share_only_the_shocks_that_their_regions_shared():
    north, south = (series(0.15, count=30, seed=seed)[0] for seed in (1, 2))
    entries = {("north" if i < 15 else "west", i): own for i, own in north.items()}
    entries |= {("south", i): own for i, own in south.items()}
    total = fit_of(entries, ("region", "store")).total("y", by="region")
    assert total.estimates(group="predictions").index.names == ["region", "variable"]
    found = np.corrcoef([forecast(total, key)[:, 0] for key in ("north", "west", "south")])
    assert found[0, 1] > 0.35
    assert abs(found[0, 2]) < 0.2


def test_a_total_is_a_fit_like_any_other(tmp_path):
    entries = series(0.1, count=5, past=30)[0]
    total = fit_of(entries).total("y")
    total.save(tmp_path / "total.nc")
    for copy in (pmr.load(tmp_path / "total.nc"), pickle.loads(pickle.dumps(total))):
        np.testing.assert_array_equal(forecast(copy), forecast(total))
        assert repr(copy).startswith("Fit of 1 total")
    observed = sum(own["observed_data"]["y"] for own in entries.values())
    np.testing.assert_array_equal(group(total["total"], "observed_data")["y"], observed)
    assert len(pmr.plot_predictions(total, "y")[0].lines) > 0


def test_elements_are_matched_by_label_and_those_that_some_lack_are_left_out():
    entries = series(0, count=3, past=10)[0]
    whole = forecast(fit_of(entries).total("y", independent=True))
    entries[1]["predictions"] = entries[1]["predictions"].isel(week=[3, 1, 2])
    with pytest.warns(UserWarning, match="1 of 3 targets lack labels of 'y'"):
        total = fit_of(entries).total("y", independent=True)
    np.testing.assert_array_equal(forecast(total), whole[:, 1:])


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda own: own.pop("posterior_predictive"), {}, "Target 1 has no posterior_predictive"),
        (lambda own: own.pop("predictions"), {}, "Target 1 has no 'y'"),
        (lambda own: None, {"by": "regoin"}, "levels \\['target'\\]"),
        (
            lambda own: own.update(predictions=own["predictions"].assign_coords(week=WEEKS[:4])),
            {},
            "cannot be matched",
        ),
        (
            lambda own: own.update(
                {k: x.isel(week=slice(3)) for k, x in own.items() if k != "predictions"}
            ),
            {},
            "fewer than 5 labels in common",
        ),
    ],
)
def test_what_cannot_be_summed_is_refused(change, options, message):
    entries = series(0, count=2, past=10)[0]
    change(entries[1])
    with pytest.raises(ValueError, match=message):
        fit_of(entries).total("y", **options)
