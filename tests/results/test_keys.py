"""Keys that pandas reads as missing, as ``groupby(dropna=False)`` gives them."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import pymc_rivals as pmr

from ..helpers import Breaks, group, location_model
from ..predictive.peers import entry_of, fit_from

NEW_NAN = {
    "float": lambda: float("nan"),
    "numpy": lambda: np.float64("nan"),
    "time": lambda: np.datetime64("NaT", "s"),
    "in a tuple": lambda: ("north", float("nan")),
}


@pytest.fixture(params=NEW_NAN)
def nan(request):
    """A function that makes the key anew."""
    return NEW_NAN[request.param]


def test_any_nan_finds_its_target(nan, tmp_path):
    targets = {nan(): stats.norm(10), 2.0: stats.norm()}
    fit = pmr.sample(targets, 100, thin={nan(): 2}, checkpoint=tmp_path / "run")
    fit.save(tmp_path / "fit.nc")
    loaded = [pmr.load(tmp_path / name) for name in ("fit.nc", "run")]
    for each in (fit, *loaded, pickle.loads(pickle.dumps(fit))):
        assert nan() in each
        assert group(each[nan()])["x"].mean() > 5
        assert each.summary()["thin"].tolist() == [2, 1]
        assert each.get(3.0) is None


def test_any_nan_finds_its_failure(nan):
    fit = pmr.sample({nan(): Breaks(300), 2.0: stats.norm()}, random_seed=0)
    assert isinstance(fit.failures[nan()], RuntimeError)
    assert fit.salvaged.get(nan()) is not None
    with pytest.raises(KeyError, match="the sampler broke"):
        fit[nan()]


def test_models_and_candidates_are_matched_by_any_nan(nan):
    model, mu = location_model([1.0, 2.0]), np.random.default_rng(0).normal(size=(2, 100))
    fits = [fit_from({nan(): entry_of(model, mu=mu)}) for _ in range(2)]
    fits = [pmr.compute_log_likelihood(fit, {nan(): model}) for fit in fits]
    assert pmr.compare(dict(enumerate(fits)))["elpd_diff"].tolist() == [0, 0]
    tables = {i: fit.loo(pointwise=True) for i, fit in enumerate(fits)}
    assert pmr.compare(tables)["elpd_diff"].tolist() == [0, 0]


def test_two_nans_are_one_key(nan):
    with pytest.raises(ValueError, match="more than once"):
        pmr.sample([(nan(), stats.norm()), (nan(), stats.norm())])


@pytest.mark.parametrize(
    "keys", [[pd.NA, pd.NaT, None, "a"], [("a", pd.NA), ("a", None), ("b", None)]]
)
def test_the_tables_tell_missing_values_apart(keys):
    fit = pmr.sample({key: stats.norm(10 * i) for i, key in enumerate(keys)}, 100)
    means = fit.estimates()["mean"]
    for index in (means.index.get_level_values("target"), fit.summary().index):
        assert repr(index.tolist()) == repr(keys)
    np.testing.assert_allclose(means.unstack()["x"], 10 * np.arange(len(keys)), atol=1)


def test_one_missing_key_can_be_selected():
    table = pmr.sample({None: stats.norm(10), "a": stats.norm()}, 100).estimates()
    assert table.loc[(None, "x"), "mean"] > 5
