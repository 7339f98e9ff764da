"""`Fit.save` and `pmr.load`."""

import datetime
import decimal
import os
import pickle
import signal
import subprocess
import sys
import zoneinfo
from collections import namedtuple
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import pymc_rivals as pmr
from pymc_rivals.storage.netcdf import groups as netcdf

from .. import format_1
from ..helpers import GAUSSIANS, Autoregression, Breaks, group, group_names, location_model

Pair = namedtuple("Pair", "a b")
KEYS = [
    *("a/b", "../..", ".", "", "A", "a", "東京", "nul\0", "1", 1, 2.5, 10**30, None, b"1", np.nan),
    *(np.int32(2), np.float32(0.1), np.str_("s"), np.False_, np.datetime64("2020-01-05")),
    pd.Timestamp("2024-01-01"),
    pd.Timestamp("2024-01-01 01:02:03.000000004", tz="Europe/Oslo"),
    datetime.datetime(2021, 6, 1, tzinfo=zoneinfo.ZoneInfo("Asia/Tokyo")),
    *(
        datetime.date(2024, 1, 2),
        pd.Timedelta("1D"),
        pd.Period("2024Q1"),
        pd.Interval(0, 1),
        pd.NaT,
    ),
    *(decimal.Decimal("1.10"), ("a", 1), ("a", (np.int8(1), None)), Pair(1, 2), frozenset("x")),
]


def round_trip(fit, folder):
    fit.save(folder / "fit.nc")
    assert [path.name for path in folder.iterdir()] == ["fit.nc"]
    return pmr.load(folder / "fit.nc")


def assert_same_entries(one, other):
    for key in one:
        assert group_names(one[key]) == group_names(other[key])
        for name in group_names(one[key]):
            before, after = group(one[key], name), group(other[key], name)
            xr.testing.assert_identical(before, after)
            assert [x.dtype for x in before.values()] == [after[k].dtype for k in before]


def test_saving_needs_no_attribute_that_the_oldest_xarray_lacks(tmp_path, monkeypatch):
    """In xarray 2025.1, ``xr.indexes`` is there only once it has been imported."""
    monkeypatch.delattr(xr, "indexes", raising=False)
    fit = pmr.sample(GAUSSIANS, 100)
    fit.save(tmp_path / "fit.nc")
    assert group(pmr.load(tmp_path / "fit.nc")[0]).identical(group(fit[0]))


def test_keys_come_back_as_they_were(tmp_path):
    fit = pmr.sample(dict.fromkeys(KEYS, stats.norm()), 8, chains=1)
    loaded = round_trip(fit, tmp_path)
    assert [(type(key), repr(key)) for key in loaded] == [(type(key), repr(key)) for key in KEYS]
    assert_same_entries(fit, loaded)


def test_everything_comes_back(tmp_path):
    targets = {
        "model": location_model([1.0, 2.0]),
        "breaks": Breaks(50),
        "events": pmr.PoissonChangepoints([], 1, reference_points=3),
    }
    fit = pmr.sample(targets, 200, min_draws=50, weights={"breaks": 100}, random_seed=0)
    group(fit["model"]).attrs["note"] = "kept"
    loaded = round_trip(fit, tmp_path)
    assert_same_entries(fit, loaded)
    assert_same_entries(fit.salvaged, loaded.salvaged)
    pd.testing.assert_frame_equal(fit.summary(), loaded.summary())
    pd.testing.assert_frame_equal(fit.history, loaded.history)
    assert (loaded.loss, loaded.stopped_by, repr(loaded)) == (fit.loss, "budget", repr(fit))
    assert repr(loaded.failures["breaks"]) == "RuntimeError('the sampler broke')"
    assert pmr.divergence_error(loaded["events"]).equals(pmr.divergence_error(fit["events"]))
    with pytest.raises(RuntimeError, match="checkpoint="):
        loaded.extend(10)
    with xr.open_datatree(tmp_path / "fit.nc") as tree:
        xr.testing.assert_equal(tree["target_0/posterior"].to_dataset(), group(fit["model"]))
        assert tree["target_0/sample_stats"]["diverging"].dtype == bool


@pytest.mark.parametrize(
    "labels",
    [
        ["é", "a/b"],
        [True, False],
        [("a", 1), ("b", 2)],
        [1, "one"],
        list(pd.date_range("2020", periods=2)),
        list(pd.date_range("2020", periods=2, tz="Asia/Tokyo")),
        list(pd.period_range("2020", periods=2, freq="M")),
        [datetime.date(2020, 1, 1), datetime.date(2020, 1, 2)],
        list(pd.interval_range(0, 2)),
    ],
)
def test_labels_come_back(labels, tmp_path):
    dim = "per/cent" if "a/b" in labels else "side"

    class Labelled(Autoregression):
        dims, coords = {"x": [dim]}, {dim: labels}

        def step(self, state, rng, n):
            return rng.normal(size=(n, 2)), state

    fit = pmr.sample([Labelled(0)], 8)
    assert_same_entries(fit, round_trip(fit, tmp_path))


def test_a_failed_save_leaves_the_old_file(tmp_path, monkeypatch):
    old = pmr.sample(GAUSSIANS, 8)
    old.save(tmp_path / "fit.nc")

    def full(*args):
        raise OSError("No space left on device")

    monkeypatch.setattr(netcdf, "write", full)
    with pytest.raises(OSError, match="No space"):
        pmr.sample(GAUSSIANS, 9).save(tmp_path / "fit.nc")
    assert [path.name for path in tmp_path.iterdir()] == ["fit.nc"]
    assert_same_entries(old, pmr.load(tmp_path / "fit.nc"))


def test_files_that_cannot_be_loaded(tmp_path):
    path, fit = tmp_path / "fit.nc", pmr.sample(GAUSSIANS, 50)
    with pytest.raises(FileNotFoundError):
        pmr.load(path)
    fit.save(path)
    sound = path.read_bytes()
    one_draw = group(fit[0])["x"].to_numpy()[0, :1].tobytes()
    for damaged in (sound[: len(sound) // 2], sound.replace(one_draw, bytes(8)), b"text"):
        path.write_bytes(damaged)
        with pytest.raises(ValueError, match="damaged"):
            pmr.load(path)
    path.write_bytes(sound)
    with h5py.File(path, "r+") as file:
        file.attrs["pymc_rivals_format"] = 99
    with pytest.raises(ValueError, match=r"format 99.*Upgrade"):
        pmr.load(path)
    xr.Dataset({"x": 1}).to_netcdf(path, engine="h5netcdf")
    with pytest.raises(ValueError, match=r"not written by Fit\.save"):
        pmr.load(path)


@pytest.mark.parametrize("name", ["pymc5.nc", "pymc6.nc"])
def test_format_1_from_either_stack(name):
    fit = pmr.load(Path(format_1.__file__).with_name(name))
    assert list(fit) == list(format_1.targets())
    table = fit.summary()
    assert table["draws"].sum() == 4 * 40
    assert group(fit["a/b"], "observed_data")["y"].sel(side="right") == 2
    for entry, (_, row) in zip(fit.values(), table.iterrows(), strict=True):
        assert group(entry).sizes["draw"] == row["draws"]
        errors = pmr.divergence_error(entry)
        assert max(float(x.mean()) for x in errors.values()) == pytest.approx(row["error"])


@pytest.mark.parametrize("mode", [0o600, 0o664, 0o444])
def test_overwriting_keeps_the_mode_and_the_link(mode, tmp_path, monkeypatch):
    real, link = tmp_path / "elsewhere/real.nc", tmp_path / "link.nc"
    real.parent.mkdir()
    link.symlink_to("elsewhere/real.nc")
    pmr.sample(GAUSSIANS, 8).save(link)
    real.chmod(mode)
    drafts, create = [], h5py.Group.create_group

    def watched(*args, **options):
        drafts.extend(path.stat().st_mode & 0o077 for path in real.parent.glob(".*"))
        return create(*args, **options)

    monkeypatch.setattr(h5py.Group, "create_group", watched)
    pmr.sample(GAUSSIANS, 9).save(link)
    assert (link.is_symlink(), real.stat().st_mode & 0o777, set(drafts)) == (True, mode, {0})
    assert pmr.load(real).summary()["draws"].sum() == 18


def test_only_a_regular_file_is_replaced(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    with pytest.raises(OSError, match=r"regular file.*pipe"):
        pmr.sample(GAUSSIANS, 8).save(tmp_path / "pipe")
    assert (tmp_path / "pipe").is_fifo()


WRITE_ERRORS = """
import errno, os, resource, sys
import pymc_rivals as pmr

path = sys.argv[1]
fit, size = pmr.load(path), os.path.getsize(path)
for limit in (0, 100, 3000, *range(size // 9, size, size // 9), size - 1):
    resource.setrlimit(resource.RLIMIT_FSIZE, (limit, resource.RLIM_INFINITY))
    try:
        fit.save(path)
    except OSError as error:
        assert (error.errno, error.filename) == (errno.EFBIG, path), error
    else:
        sys.exit(f"saved under a limit of {limit}")
"""


def test_write_errors_are_raised_and_python_exits_cleanly(tmp_path):
    path = tmp_path / "fit.nc"
    pmr.sample(GAUSSIANS * 5, 500).save(path)
    pmr.load(path).save(path)
    old, root = path.read_bytes(), Path(pmr.__file__).parents[1]
    command = [sys.executable, "-c", WRITE_ERRORS, str(path)]
    done = subprocess.run(command, cwd=root, capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")
    assert (list(tmp_path.iterdir()), path.read_bytes()) == ([path], old)


@pytest.mark.usefixtures("interruptible")
def test_an_interrupt_waits_until_hdf5_can_stop(tmp_path, monkeypatch):
    fit, write, written = pmr.sample(GAUSSIANS, 8), netcdf.write, []

    def interrupted(*args):
        signal.raise_signal(signal.SIGINT)
        written.append(write(*args))

    monkeypatch.setattr(netcdf, "write", interrupted)
    with pytest.raises(KeyboardInterrupt):
        fit.save(tmp_path / "fit.nc")
    assert (len(written), list(tmp_path.iterdir())) == (1, [])
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


class TwoParts(Exception):
    def __init__(self, store, why):
        super().__init__(f"{store} {why}")


@pytest.mark.parametrize("cls", [TwoParts, type("Nameless", (TwoParts,), {})])
def test_a_failure_that_cannot_be_unpickled_costs_a_pickled_fit_no_draws(cls):
    def closed(rng, n):
        raise cls("Oslo", "is closed")

    fit = pickle.loads(pickle.dumps(pmr.sample([lambda rng, n: rng.normal(size=n), closed], 50)))
    assert list(fit) == [0]
    assert str(fit.failures[1]).endswith("Oslo is closed")
