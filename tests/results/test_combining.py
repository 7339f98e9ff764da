"""Selections and unions are whole fits."""

import copy
import itertools
import pickle
import shutil
import threading
import time

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import pymc_rivals as pmr
from pymc_rivals.storage.checkpoint.reader import CheckpointReader
from pymc_rivals.storage.netcdf.loading import SavedFit

from ..helpers import (
    ROOT,
    Autoregression,
    Breaks,
    Modes,
    assert_same_draws,
    group,
    group_names,
    standard_errors_off,
)
from .weekly import KEYS, QUIET, forecast, level_of, sampled, store, stores


def normals(keys, draws=600, **options):
    """The later a key, the wider its normal distribution, and so the larger its error."""
    targets = {key: stats.norm(0, 1 + at) for at, key in enumerate(keys)}
    return pmr.sample(targets, draws, **{"random_seed": 1, **QUIET, **options})


def broken(rng, n):
    raise RuntimeError("no draws today")


def draws_of(fit):
    return fit.summary()["draws"].to_dict()


def assert_whole(fit, tmp_path):
    """Everything that a fit can do, with the right posteriors under the right keys."""
    table = fit.estimates("level")
    for key in fit:
        assert standard_errors_off(fit[key], "level", level_of(key).mean()).max() < 4.5
        assert table.xs(key, level="target")["mean"].to_numpy() == pytest.approx(
            level_of(key).mean(), abs=0.1
        )
        assert group(fit[key]).sizes["draw"] == fit.summary().at[key, "draws"]
    assert list(fit.summary().index) == list(fit)
    assert fit.loss == pytest.approx(fit.summary()["error"].max())
    assert fit.history.groupby("target")["draws"].max().to_dict() == draws_of(fit)
    assert f"Fit of {len(fit)} targets" in repr(fit)
    assert all("predictions" in group_names(entry) for entry in forecast(fit).values())
    fit.save(tmp_path / "again.nc")
    for again in (pmr.load(tmp_path / "again.nc"), pickle.loads(pickle.dumps(fit))):
        assert_same_draws(fit, again)
        pd.testing.assert_frame_equal(fit.summary(), again.summary())
        pd.testing.assert_frame_equal(fit.history, again.history)
        assert (again.loss, again.stopped_by) == (fit.loss, fit.stopped_by)
        last = list(fit)[-1]
        assert again.select([last]).loss == pytest.approx(fit.summary().at[last, "error"])


def test_a_selection_is_a_whole_fit(stores_fit, tmp_path):
    keys = [KEYS[3], KEYS[0]]
    some = stores_fit.select(keys)
    assert list(some) == keys
    assert list(stores_fit) == KEYS
    pd.testing.assert_frame_equal(some.summary(), stores_fit.summary().loc[keys])
    assert_whole(some, tmp_path)


def test_a_union_is_a_whole_fit(stores_fit, tmp_path):
    retried = sampled("memory", None, [KEYS[3], KEYS[1]], draws=700, target_accept=0.99)
    both = stores_fit.select(KEYS[:3]) | retried
    assert list(both) == KEYS
    assert both.summary()["target_accept"].tolist() == [0.8, 0.99, 0.8, 0.99]
    assert both.summary()["structure"].tolist() == [0, 1, 0, 1]
    assert group(both[KEYS[1]], "mc_error").equals(group(retried[KEYS[1]], "mc_error"))
    assert both.stopped_by == "budget"
    assert set(both.history["target"][:4]) == set(KEYS)
    assert_whole(both, tmp_path)


def test_the_plots_of_a_union_of_unlike_runs():
    both = normals("ab") | normals("cd", criterion="jsd", chains=2, tolerance=0.1, draws=None)
    assert np.isnan(both.loss)
    assert both.stopped_by is None
    assert "runs that differ" in repr(both)
    assert "runs that differ" in both._repr_html_()
    assert both.select(["c", "d"]).stopped_by == "tolerance"
    assert "each run" in pmr.plot_history(both).get_ylabel()
    assert len(pmr.plot_history(both).lines) == 4
    assert pmr.plot_allocation(both) is not None
    plt.close("all")


@pytest.mark.parametrize("loss", ["max", "avg", 3])
def test_the_loss_is_over_the_fits_own_weighted_errors(loss, tmp_path):
    weights = {"a": 5.0, "b": 0.5, "c": 2.0}
    normals("abc", loss=loss, weights=weights).save(tmp_path / "fit.nc")
    both = pmr.load(tmp_path / "fit.nc").select(["b", "c"]) | normals("d", loss=loss)
    losses = both.summary()["error"] * [0.5, 2.0, 1.0]
    expected = {"max": losses.max(), "avg": losses.mean(), 3: (losses**3).mean() ** (1 / 3)}
    assert both.loss == pytest.approx(expected[loss])


def test_a_union_can_be_saved_over_the_file_that_it_reads(tmp_path):
    first, path = normals("ab"), tmp_path / "fit.nc"
    first.save(path)
    both = pmr.load(path) | normals("bc", 300)
    both.save(path)
    assert_same_draws(both, pmr.load(path))
    assert group(pmr.load(path)["a"]).equals(group(first["a"]))


def test_changes_so_far_are_taken_along_and_later_ones_reach_no_other_fit():
    fit = sampled("memory", None, KEYS[:2], draws=20)
    fit[KEYS[0]].posterior["twice"] = 2 * fit[KEYS[0]].posterior["level"]
    fit[KEYS[0]].posterior.attrs["notes"] = ["first"]
    ways = [
        lambda source: source.select(KEYS[:2]),
        lambda source: normals("c", 8) | source,
        lambda source: pmr.compute_log_likelihood(source, stores(KEYS[1:2]), **QUIET),
        copy.copy,
    ]

    def content(one):
        return [group(one[k], name).copy(deep=True) for k in KEYS[:2] for name in names]

    def change(one):
        one[KEYS[0]].posterior.attrs["notes"].append("more")
        for key, name in itertools.product(KEYS[:2], names):
            for x in group(one[key], name).values():
                x.values[...] = x.values + 1

    names = ["posterior", "sample_stats", "observed_data", "mc_error"]
    for source, way in itertools.product([fit, pickle.loads(pickle.dumps(fit))], ways):
        before, new = content(source), way(source)
        change(source)
        assert all(map(xr.Dataset.identical, content(new), before))
        before = content(source)
        change(new)
        assert all(map(xr.Dataset.identical, content(source), before))


def test_an_attribute_that_cannot_be_copied_is_shared():
    fit = normals("a", 8)
    lock = fit["a"].posterior.attrs["lock"] = threading.Lock()
    new = fit.select(["a"])
    new["a"].posterior["x"] += 100
    assert new["a"].posterior.attrs["lock"] is lock
    assert fit["a"].posterior["x"].max() < 50


def test_a_prior_is_added_to_a_posterior_and_never_replaces_it(stores_fit, tmp_path):
    prior = pmr.sample_prior_predictive(stores(KEYS[2:]), 7, **QUIET)
    prior.save(tmp_path / "prior.nc")
    fit = stores_fit.select(KEYS[:3])
    for right in (prior, pmr.load(tmp_path / "prior.nc")):
        both = fit | right
        assert_same_draws(both.select(KEYS[:3]), fit)
        assert ["prior" in group_names(entry) for entry in both.values()] == [0, 0, 1, 1]
        for name in ("prior", "prior_predictive"):
            assert group(both[KEYS[2]], name).equals(group(prior[KEYS[2]], name))
        assert_same_draws((right | fit).select(KEYS[:3]), fit)


def test_a_prior_hides_no_failure():
    fit = pmr.sample({"a": stats.norm(), "b": broken, "c": Breaks(300)}, random_seed=0, **QUIET)
    prior = pmr.sample_prior_predictive(dict.fromkeys("abc", store(KEYS[0])), 7, **QUIET)
    with pytest.warns(UserWarning, match="1 of 3 targets failed in the fit on the left.*'b'"):
        both = fit | prior
    assert list(both.failures) == ["b", "c"]
    assert group(both.salvaged["c"]).equals(group(fit.salvaged["c"]))
    mended = pmr.sample_prior_predictive({"a": store(KEYS[0]), "b": stats.norm()}, **QUIET) | prior
    assert [group(entry, "prior").sizes["draw"] for entry in mended.values()] == [7, 7, 7]


@pytest.mark.parametrize("place", ["file", "folder", "folder in mid-run"])
def test_a_selection_reads_no_other_target(place, tmp_path, monkeypatch):
    path = tmp_path / "run"
    fit = normals(range(30), checkpoint=path)
    if place == "file":
        fit.save(path := tmp_path / "fit.nc")
    if place == "folder in mid-run":
        monkeypatch.setattr(CheckpointReader, "read_summary", lambda self: None)
    read, (owner, method) = (
        set(),
        (SavedFit, "read") if place == "file" else (CheckpointReader, "trace"),
    )
    real = getattr(owner, method)
    monkeypatch.setattr(owner, method, lambda self, at, **k: read.add(at) or real(self, at, **k))
    some = pmr.load(path).select([7, 3]) | normals(["new"])
    assert read == set()
    assert len(some.summary()) == len(some.estimates()) == 3
    some.stack()
    some.save(tmp_path / "some.nc")
    assert read == {3, 7}


def test_a_failure_replaces_only_another_failure():
    left = pmr.sample({"a": stats.norm(), "b": broken, "c": broken}, 300, **QUIET)
    right = pmr.sample({"a": broken, "b": stats.norm(), "c": Breaks(400), "d": broken}, **QUIET)
    with pytest.warns(UserWarning, match="1 of 4 targets failed in the fit on the right.*'a'"):
        both = left | right
    assert list(both) == ["a", "b"]
    assert group(both["a"]).equals(group(left["a"]))
    assert both.select(["d"]).estimates().empty
    assert both.flagged == list(both.failures) == ["c", "d"]
    assert list(both.salvaged) == list(both.select(["c"]).salvaged) == ["c"]
    with pytest.warns(UserWarning, match="2 of 4 targets failed in the fit on the right"):
        assert list((right | left).salvaged) == ["c"]


def test_nan_is_one_key():
    both = normals([float("nan"), 1.0]) | normals([float("nan")], 300)
    assert both.summary()["draws"].tolist()[0] == 300
    assert len(both) == 2
    assert len(both.select([float("nan")]).extend(100)) == 1


def test_an_empty_selection(tmp_path):
    fit = normals("ab")
    none = fit.select(fit.flagged)
    assert (len(none), none.flagged, repr(none)) == (0, [], "Fit of 0 targets")
    assert list(none.summary()) == list(fit.summary())
    assert none.history.empty
    assert len(none.extend(100)) == 0
    assert none.estimates().empty
    assert none.estimates(tidy=True).empty
    none.save(tmp_path / "none.nc")
    assert_same_draws(pmr.load(tmp_path / "none.nc") | fit, fit)
    assert (none | fit).loss == fit.loss


@pytest.mark.parametrize(
    ("keys", "error", "words"),
    [
        (["alpha", "betta"], KeyError, "'betta'.*Did you mean 'beta'"),
        ("alpha", TypeError, r"pass \['alpha'\]"),
        (("x", 1), KeyError, r"pass \[\('x', 1\)\]"),
        ([["x", 1]], KeyError, "no target has that key"),
        (["beta", "beta"], ValueError, "more than once"),
        (np.array([True, False, True]), TypeError, "not a mask"),
    ],
)
def test_bad_keys(keys, error, words):
    with pytest.raises(error, match=words):
        normals(["alpha", "beta", ("x", 1)], 100).select(keys)


def test_what_is_no_fit():
    fit = normals("a", 100)
    for call in (lambda: fit | dict(fit), lambda: dict(fit) | fit):
        with pytest.raises(TypeError, match="must be a Fit, but one is a dict"):
            call()
    with pytest.raises(TypeError, match=r"cannot be made from a dict.*select"):
        pmr.Fit(dict(fit))


def test_the_line_that_is_shown_retries_the_flagged():
    models = {"fine": stats.norm(), "slow": Autoregression(0.9), "split": Modes(), "bad": broken}
    with pytest.warns(UserWarning, match="To retry the 3 flagged") as caught:
        fit = pmr.sample(models, 800, criterion="equal", random_seed=1, **QUIET)
    assert fit.flagged == ["slow", "split", "bad"]
    line = str(caught[0].message).splitlines()[-1]
    assert repr(fit).endswith(line)
    assert line.partition(": ")[2] in fit._repr_html_()
    scope = {
        "fit": fit,
        "pmr": pmr,
        "models": models | {"split": stats.norm(), "bad": stats.norm()},
    }
    exec(line.partition(": ")[2].removesuffix(")") + ", random_seed=1)", scope)
    assert scope["fit"].flagged == []
    assert list(scope["fit"]) == list(models)
    assert "retry" not in repr(scope["fit"])


@pytest.mark.parametrize("options", [{}, {"loss": "avg"}, {"criterion": "equal"}, {"block": 1}])
def test_a_selection_draws_as_a_run_of_its_targets_alone_would(options):
    """With fixed bins and the same pilots, the others leave no trace in its allocation."""
    targets = {"a": stats.norm(0, 5), "b": stats.norm(0, 1), "c": broken, "d": stats.norm(0, 3)}
    options |= {"bins": np.linspace(-20, 20, 81), "min_draws": 250, "random_seed": 3, **QUIET}
    alone = pmr.sample({key: targets[key] for key in "bd"}, 250, **options).extend(700)
    del targets["c"]
    fit = pmr.sample(targets, 250, **options)
    longer = fit.select(["d", "b"]).extend(700)
    assert list(longer) == ["d", "b"]
    assert_same_draws(longer.select(["b", "d"]), alone)
    assert sum(draws_of(longer).values()) == 2 * 950
    assert sum(draws_of(longer.select(["b"]).extend(50)).values()) == draws_of(longer)["b"] + 50
    assert_same_draws(fit.extend(100), pmr.sample(targets, 250, **options).extend(100))


def test_the_advice_for_a_selection_is_in_its_own_budget():
    targets = {"slow": Autoregression(0.95)} | {at: stats.norm(0, 9) for at in range(9)}
    fit = pmr.sample(targets, 300, random_seed=1, **QUIET)
    with pytest.warns(UserWarning, match=r"1 of 1 targets unconverged.*fit.extend\(") as caught:
        slow = fit.select(["slow"]).extend(10)
    further = int(str(caught[0].message).partition("fit.extend(")[2].partition(")")[0])
    assert further < 20_000
    assert slow.extend(further).flagged == []


def test_a_union_extends_each_run():
    both = normals("abc", criterion="equal") | normals("bd", 300, criterion="equal")
    longer = both.extend(200)
    assert draws_of(longer) == {"a": 800, "b": 500, "c": 800, "d": 500}
    for key, entry in both.items():
        old = entry.posterior["x"].values
        assert (longer[key].posterior["x"].values[:, : old.shape[1]] == old).all()
    assert both.extend(tolerance=0.003).loss <= 0.003


def test_the_runs_of_a_union_share_the_seconds(monkeypatch):
    both, given = normals("abc") | normals("d"), []
    run = pmr.Scheduler._run

    def noting(self, limits, **kwargs):
        given.append(limits.deadline - time.monotonic())
        return run(self, limits, **kwargs)

    monkeypatch.setattr(pmr.Scheduler, "_run", noting)
    both.extend(10, seconds=4000)
    assert given == pytest.approx([3000, 1000], rel=0.05)


def test_an_error_in_one_run_keeps_what_the_others_drew():
    later = pmr.sample({"c": Breaks(700)}, 300, on_error="raise", **QUIET)
    with pytest.raises(RuntimeError, match="the sampler broke") as caught:
        (normals("ab", criterion="equal") | later).extend(1000)
    kept = caught.value.partial_fit
    assert list(kept.summary().index) == ["a", "b", "c"]
    assert draws_of(kept)["a"] == 1600


def test_a_selection_on_a_checkpoint_adds_to_the_folder(tmp_path):
    fit = normals("abc", checkpoint=tmp_path, criterion="equal")
    fit.select(["b"]).extend(900)
    assert list(pmr.load(tmp_path)) == ["a", "b", "c"]
    assert draws_of(pmr.load(tmp_path))["b"] >= 1500
    assert_same_draws(normals("abc", checkpoint=tmp_path, criterion="equal"), fit)


def test_extend_says_what_to_do(tmp_path):
    normals("ab").save(tmp_path / "fit.nc")
    with pytest.raises(RuntimeError, match=r"'a' came from a loaded Fit.*fit.select\(keys\)"):
        (pmr.load(tmp_path / "fit.nc") | normals("bc")).extend(100)
    assert len((pmr.load(tmp_path / "fit.nc") | normals("ab")).extend(100)) == 2
    targets = {"a": stats.norm(), "b": Breaks(100, KeyboardInterrupt)}
    with pytest.raises(RuntimeError, match="only as a whole"):
        pmr.sample(targets, **QUIET).select(["b"]).extend(100)


def test_a_released_fit_can_be_taken_apart_and_merged(tmp_path):
    paths = [path for n in (1, 2) for path in (ROOT / "tests" / f"format_{n}").glob("*.nc")]
    assert len(paths) >= 2
    for path in paths:
        old = pmr.load(shutil.copy(path, tmp_path))
        both = old | normals(["new"])
        assert list(both.summary()) == list(normals(["new"]).summary())
        assert both.summary()["target_accept"].isna().all()
        assert both.select(old.summary().index).loss == pytest.approx(old.loss)
