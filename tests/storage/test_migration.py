"""A checkpoint of an earlier release keeps every draw, and goes on under today's rules."""

import shutil
from contextlib import nullcontext

import numpy as np
import pytest
from scipy import stats

import pymc_rivals as pmr
from pymc_rivals.nuts.sampler import NutsSampler
from pymc_rivals.samplers.protocol import STATS
from pymc_rivals.storage.checkpoint import manifest
from pymc_rivals.storage.checkpoint.segments import SegmentFile

from .. import format_1
from ..format_2 import tight
from ..helpers import (
    ROOT,
    assert_same_draws,
    each_format,
    group,
    group_names,
    standard_errors_off,
    traces_of,
)


def assert_begins_with(later, earlier):
    for key in earlier:
        raw = "importance" if "importance" in group_names(earlier[key]) else "posterior"
        for name, x in group(earlier[key], raw).items():
            start = group(later[key], raw)[name].to_numpy()[tuple(map(slice, x.shape))]
            np.testing.assert_array_equal(start, x)


def draws_of(fit):
    return fit.summary()["draws"].tolist()


def files(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def mean_of_mu():
    """That of the target "a/b", by quadrature over its ``sd``."""
    sd, y = np.linspace(0, 8, 4001)[:, None], np.array([1.0, 2.0])
    variance = 1 + (1 + sd) ** 2
    weights = stats.norm.pdf(sd[:, 0]) * stats.norm.pdf(y, 0, variance**0.5).prod(axis=1)
    return np.average(y / variance, axis=0, weights=weights)


@each_format
def test_each_format_opens_whole_and_goes_on(here, call, stack, tmp_path):
    folder, saved = shutil.copytree(here / stack, tmp_path / "run"), pmr.load(here / f"{stack}.nc")
    with pytest.warns(match="has format 1") if here.name == "format_1" else nullcontext():
        opened = pmr.load(folder)
    assert_begins_with(opened, saved)
    assert np.isfinite(opened.summary()["error"]).all()
    assert files(folder) == files(here / stack)

    resumed = pmr.sample(call.targets(), 40, checkpoint=folder, **call.OPTIONS)
    assert draws_of(resumed) == draws_of(opened)
    assert_begins_with(resumed, opened)
    assert_same_draws(resumed, pmr.load(folder))
    assert manifest.read(folder)["format"] == manifest.FORMAT

    longer = resumed.select(["a/b", "discrete"]).extend(800)
    assert_begins_with(longer, saved.select(longer))
    assert standard_errors_off(longer["a/b"], "mu", mean_of_mu()).max() < 4
    assert standard_errors_off(longer["discrete"], "k", 3).max() < 4
    trace = traces_of(longer)[0]
    modes = trace.stored(trace.length)[STATS]["mode"]
    assert (modes[:, : draws_of(opened)[0]] == -1).all()
    assert (modes[:, -1] == 0).all()
    everything = pmr.sample(call.targets(), tolerance=0.05, checkpoint=folder, **call.OPTIONS)
    assert not everything.failures
    assert_begins_with(everything, opened)


@pytest.fixture
def go_on(tmp_path):
    """Continue a copy of a folder of format 2, with the target that runs on our NUTS."""

    def call(name, draws, **options):
        if not (folder := tmp_path / name).exists():
            shutil.copytree(ROOT / "tests/format_2/pymc6", folder)
        options |= format_1.OPTIONS
        return pmr.sample(format_1.targets(), draws, checkpoint=folder, **options)

    return call


def test_the_chains_warm_up_once_from_where_they_stood(go_on, monkeypatch):
    def draw_and_note(orders, stop):
        warmups.extend(w for order in orders if order.is_pilot for w in order.states)
        return draw(orders, stop)

    warmups, draw = [], NutsSampler.draw
    monkeypatch.setattr(NutsSampler, "draw", staticmethod(draw_and_note))
    monkeypatch.setattr(NutsSampler, "settings", lambda *_: {"metric": "renewed"})
    for draws in (40, 100):
        assert group(go_on("run", draws)["a/b"]).attrs["metric"] == "renewed"
    old = traces_of(pmr.load(ROOT / "tests/format_2/pymc6"))[0]
    last = old.stored(old.length)["posterior", "mu"][:, -1]
    assert sorted(warmup.chain for warmup in warmups) == [0, 1]
    assert all(warmup.modes for warmup in warmups)
    np.testing.assert_array_equal([np.frombuffer(x)[:2] for x in warmups[0].places], last)
    with pytest.raises(ValueError, match="modes of target"):
        go_on("run", 100, modes=False)


def test_neither_cores_nor_a_crash_in_the_conversion_change_the_draws(go_on, monkeypatch):
    def full(*_):
        raise OSError(28, "No space left on device")

    undisturbed = go_on("undisturbed", 150, cores=1)
    with monkeypatch.context() as patch:
        patch.setattr(SegmentFile, "write", full)
        with pytest.raises(OSError, match="No space"):
            go_on("crashed", 150)
    stopped = go_on("crashed", None, seconds=1e-6)
    assert stopped.stopped_by == "seconds"
    go_on("crashed", 60, cores=2)
    assert_same_draws(go_on("crashed", 150, cores=2), undisturbed)


def test_a_warm_up_that_fails_costs_no_draws(go_on, monkeypatch, caplog):
    monkeypatch.setattr(NutsSampler, "draw", staticmethod(lambda *_: 1 / 0))
    fit, old = go_on("run", None, tolerance=0.05), pmr.load(ROOT / "tests/format_2/pymc6")
    assert list(fit.failures) == ["a/b"]
    assert_begins_with(fit.salvaged, old.select(["a/b"]))
    assert "new warm-up raised" in caplog.text


def test_a_damaged_segment_can_still_be_set_aside(go_on, tmp_path):
    folder = shutil.copytree(ROOT / "tests/format_2/pymc6", tmp_path / "run")
    (folder / "segment-00000001.bin").unlink()
    (folder / "segment-00000001.bin.damaged").touch()
    left, fit = pmr.load(folder), go_on("run", 100)
    assert sum(draws_of(fit)) == 400
    assert_begins_with(fit, {key: left[key] for key in left if key not in left.failures})


def sample_tight(draws, **options):
    return pmr.sample(tight.targets(), draws, **tight.OPTIONS, **options)


def test_a_run_whose_minima_took_the_budget_keeps_their_draws_and_starves_no_more(tmp_path):
    folder, given = shutil.copytree(tight.FOLDER, tmp_path / "run"), pmr.load(tight.FOLDER)
    assert draws_of(given) == tight.GIVEN[tight.DRAWS]
    assert draws_of(sample_tight(tight.DRAWS))[0] < draws_of(given)[0]  # the rules do differ
    for draws in (400, tight.DRAWS):
        resumed = sample_tight(draws, checkpoint=folder)
        assert_same_draws(resumed, given, across_releases=True)
    longer = resumed.extend(300)
    assert_begins_with(longer, given)
    assert sum(draws_of(longer)) == 4 * 900
    assert draws_of(longer)[3] > 2 * tight.GIVEN[900][3]
    assert_same_draws(sample_tight(900, checkpoint=folder), longer)


def test_a_new_checkpoint_resumes_with_limited_minima(tmp_path):
    for draws in (600, 600, 900):
        fit = sample_tight(draws, checkpoint=tmp_path)
        assert_same_draws(fit, sample_tight(draws))
        assert draws_of(fit)[3] > 2 * tight.GIVEN[draws][3]
