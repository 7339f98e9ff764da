"""Draws that live on disk. The memory that is set aside for them is none here."""

import gc
import pickle
import shutil
import tracemalloc
import weakref

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats

import pymc_rivals as pmr
from pymc_rivals.predictive import reading
from pymc_rivals.results.entry import SpilledGroup
from pymc_rivals.samplers.pymc import crosscheck
from pymc_rivals.storage import memory
from pymc_rivals.storage.blobs import Blob, InMemory
from pymc_rivals.storage.checkpoint import writer
from pymc_rivals.storage.checkpoint.folder import Folder
from pymc_rivals.storage.netcdf import sealed

from ..helpers import (
    GAUSSIANS,
    Autoregression,
    Breaks,
    assert_same_draws,
    group,
    group_names,
    location_model,
    location_models,
    traces_of,
)
from .test_checkpoint import Counted, contents, mixture

OPTIONS = {"draws": 150, "tune": 50, "random_seed": 0}


@pytest.fixture(autouse=True)
def nothing_kept(monkeypatch):
    monkeypatch.setattr(memory, "_KEPT", 0)
    monkeypatch.setattr(sealed, "_SMALL", 0)
    monkeypatch.setattr(writer, "_SEGMENT_BYTES", 1 << 19)


def assert_same_fit(one, other):
    pd.testing.assert_frame_equal(one.summary(), other.summary())
    pd.testing.assert_frame_equal(one.history, other.history)
    assert (one.loss, one.stopped_by, list(one)) == (other.loss, other.stopped_by, list(other))
    assert list(map(str, one.failures.values())) == list(map(str, other.failures.values()))
    pairs = [(one[k], other[k]) for k in one]
    for a, b in pairs + [(one.salvaged[k], other.salvaged[k]) for k in one.salvaged]:
        assert group_names(a) == group_names(b)
        for name in group_names(a):
            assert group(a, name).identical(group(b, name)), name


def labelled(sides=("left", "right")):
    coords = {"day": pd.date_range("2024-01-01", periods=2), "side": sides}
    with pm.Model(coords=coords) as model:
        mu = pm.Normal("mu", dims="side")
        pm.Normal("y", mu + pm.Data("x", [0.5, 1], dims="day"), observed=[1, 2], dims="day")
    return model


def test_a_folder_opens_as_the_fit_that_its_run_returned_and_is_not_changed(tmp_path):
    targets = mixture() | {("a", 1): labelled(), "breaks": Breaks(80)}
    fit = pmr.sample(targets, checkpoint=tmp_path, weights={"breaks": 50}, **OPTIONS)
    assert list(fit.salvaged) == ["breaks"]
    (tmp_path / "lock").unlink(missing_ok=True)
    before = contents(tmp_path)
    assert_same_fit(pmr.load(tmp_path), fit)
    assert (contents(tmp_path), (tmp_path / "lock").exists()) == (before, False)
    assert_same_draws(fit, pmr.sample(targets, weights={"breaks": 50}, **OPTIONS))


def test_a_folder_takes_the_labels_of_the_last_call(tmp_path):
    pmr.sample([labelled()], checkpoint=tmp_path, **OPTIONS)
    fit = pmr.sample([labelled(["port", "starboard"])], checkpoint=tmp_path, **OPTIONS)
    assert list(group(fit[0])["side"]) == ["port", "starboard"]
    assert_same_fit(pmr.load(tmp_path), fit)
    before = contents(tmp_path)
    pmr.sample([labelled(["port", "starboard"])], checkpoint=tmp_path, **OPTIONS)
    assert contents(tmp_path) == before


def test_a_folder_keeps_the_tail_that_arviz_had_when_it_began(tmp_path, monkeypatch):
    targets, options = [Autoregression(r) for r in (0, 0.5, 0.9)], OPTIONS | {"criterion": "ess"}
    fit = pmr.sample(targets, checkpoint=tmp_path, **options | {"draws": 1000})
    monkeypatch.setattr("pymc_rivals.api.arguments.sample_options.tail_probability", lambda: 0.005)
    again, fresh = (
        pmr.sample(targets, checkpoint=where, **options | {"draws": 1000}).summary()
        for where in (tmp_path, None)
    )
    pd.testing.assert_frame_equal(again, fit.summary())
    assert not fresh["ess_tail"].equals(again["ess_tail"])


def test_a_folder_opens_while_its_run_writes(tmp_path, monkeypatch):
    monkeypatch.setattr(Folder, "due", True)
    seen = []

    def watcher(rng, n):
        if any(tmp_path.glob("segment-*")):
            seen.append(pmr.load(tmp_path))
        return rng.normal(size=n)

    targets = [Autoregression(0.5)] * 3 + [watcher]
    fit = pmr.sample(targets, 400, checkpoint=tmp_path, chains=1, random_seed=0)
    first, last = seen[0], seen[-1]
    fit = fit.extend(2000)  # a folder also shows the draws that the budget did not pay for
    assert isinstance(first.failures[3], InterruptedError)  # and the bins are not yet fixed
    assert not last.failures
    for early in (first, last):
        table = early.summary()
        assert (early.stopped_by, early.loss) == (None, table["error"].max())
        for key, entry in early.items():
            x = group(entry)["x"]
            assert x.equals(group(fit[key])["x"][:, : table["draws"][key]])
            assert pmr.divergence_error(entry)["x"] == table["error"][key]
    assert_same_fit(pickle.loads(pickle.dumps(last)), last)


def test_labels_that_cannot_be_stored_are_stored_as_text(tmp_path):
    target = Autoregression(0)
    target.step = lambda state, rng, n: (rng.normal(size=(n, 2)), state)
    target.dims, target.coords = {"x": ["kind"]}, {"kind": [int, float]}
    pmr.sample([target], 20, checkpoint=tmp_path)
    assert list(group(pmr.load(tmp_path)[0])["kind"]) == [str(int), str(float)]


def test_a_fit_whose_folder_is_gone_says_so(tmp_path, monkeypatch):
    fits = [pmr.sample(GAUSSIANS, checkpoint=tmp_path / "run"), pmr.load(tmp_path / "run")]
    monkeypatch.setattr(memory, "_KEPT", 1 << 20)
    small = pmr.sample(GAUSSIANS, checkpoint=tmp_path / "run")
    shutil.rmtree(tmp_path / "run")
    for fit in fits:
        assert fit.summary()["draws"].sum() == 2000
        for use in (lambda: fit[0], fit.estimates, lambda: fit.save(tmp_path / "fit.nc")):  # noqa: B023
            with pytest.raises(FileNotFoundError, match="run is gone"):
                use()
    assert len(small.estimates()) == 2
    with pytest.raises(FileNotFoundError, match="run is gone"):
        small.extend(10)
    assert not (tmp_path / "run").exists()
    pmr.sample(GAUSSIANS, checkpoint=tmp_path / "run")
    with pytest.raises(FileNotFoundError, match="another run has taken its place"):
        fits[1][0]
    with pytest.raises(ValueError, match="no checkpoint"):
        pmr.load(tmp_path)


def test_a_fit_never_writes_to_the_folder_of_a_run_with_the_same_seed(tmp_path):
    first = pmr.sample([stats.norm(0)], checkpoint=tmp_path, **OPTIONS)
    shutil.rmtree(tmp_path)
    pmr.sample([stats.norm(9)], checkpoint=tmp_path, **OPTIONS)
    before = contents(tmp_path)
    with pytest.raises(FileNotFoundError, match="another run has taken its place"):
        first.extend(100)
    assert contents(tmp_path) == before


def test_a_loaded_fit_survives_its_file(tmp_path):
    path, fit = tmp_path / "fit.nc", pmr.sample(GAUSSIANS, 50)
    fit.save(path)
    loaded = pmr.load(path)
    pmr.sample(GAUSSIANS, 60).save(path)
    loaded.save(path)
    again = pmr.load(path)
    path.unlink()
    assert_same_fit(loaded, fit)
    assert_same_fit(again, fit)


def peak_of(work):
    tracemalloc.start()
    try:
        return work(), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def test_memory_holds_a_small_part_of_the_draws(tmp_path):
    def target(rng, n):
        return {"x": rng.normal(size=n), "wide": np.zeros((n, 200))}

    options, whole = (
        {"monitor": "x", "checkpoint": tmp_path / "run", "cores": 1},
        40 * 402 * 8 * 500,
    )
    pmr.sample([target], 9).estimates()
    fit, peak = peak_of(lambda: pmr.sample([target] * 40, 250, chains=4, **options))
    assert fit.summary()["draws"].sum() * 4 * 201 * 8 == whole
    assert peak < whole / 3
    assert peak_of(lambda: fit.estimates("x"))[1] < whole / 3
    assert peak_of(lambda: fit.stack("x"))[1] < whole / 3
    assert peak_of(lambda: fit.save(tmp_path / "fit.nc"))[1] < whole / 3
    gc.collect()
    loaded = pmr.load(tmp_path / "fit.nc")
    assert peak_of(lambda: [len(loaded[key].posterior) for key in loaded])[1] < whole / 3


def test_a_run_too_large_for_memory_is_pointed_to_a_checkpoint(tmp_path, monkeypatch):
    monkeypatch.setattr(memory, "room_for_draws", lambda: 1e5)
    with pytest.raises(MemoryError, match="Pass `checkpoint=`"):
        pmr.sample([stats.norm()] * 10)
    assert pmr.sample([stats.norm()] * 10, checkpoint=tmp_path).stopped_by == "budget"


def first_draw(entry):
    return group(entry)["x"].to_numpy()[0, :1]


CHANGES = {
    "a value": lambda entry: first_draw(entry).fill(7),
    "an attribute": lambda entry: entry.posterior.attrs.update(note=1),
    "the entry's attribute": lambda entry: entry.attrs.update(note=1),
    "a variable's attribute": lambda entry: entry.posterior["x"].attrs.update(note=1),
    "a variable": lambda entry: entry.posterior.__setitem__("y", entry.posterior["x"] * 2),
    "a group": lambda entry: entry.__setitem__("more", group(entry)),
}
HANDLES = [
    lambda entry: entry,
    lambda entry: entry.posterior,
    lambda entry: entry.posterior.attrs,
    lambda entry: entry.posterior["x"],
    first_draw,
]


def test_an_entry_is_let_go_unless_it_is_changed_or_held(tmp_path):
    fit = pmr.sample([stats.norm()] * 30, 20, checkpoint=tmp_path)
    for key, change in enumerate(CHANGES.values()):
        change(fit[key])
    held = [handle(fit[10 + key]) for key, handle in enumerate(HANDLES)]
    assert repr(fit[20]) + repr(fit[20].posterior["x"].mean())  # reading changes nothing
    kept, read = (
        [weakref.ref(fit[key]) for key in (*range(6), *range(10, 15))],
        weakref.ref(fit[20]),
    )
    for key in [*range(21, 30)] * 2:
        gc.collect(1)
        fit[key]
    gc.collect()
    assert read() is None
    assert [ref() is not None for ref in kept] == [True] * 11
    held[-1].fill(8)
    assert (first_draw(fit[0]), first_draw(fit[14])) == (7, 8)


def test_a_generators_models_are_let_go_as_they_are_read(tmp_path, monkeypatch):
    alive, compared, agrees = [], [], crosscheck.agrees

    def generate():
        for n in (5, 2, 9, 4, 3):
            gc.collect()
            assert sum(ref() is not None for ref in alive) <= 1
            model = location_model(np.arange(n) if n != 4 else [np.inf] * n)
            alive.extend([weakref.ref(model)])
            yield model
            del model

    def watched(snapshot, sampler):
        compared.append(len(snapshot.model.rvs_to_values[snapshot.model["y"]].data))
        return agrees(snapshot, sampler)

    monkeypatch.setattr("pymc_rivals.run.prepare_models.agrees", watched)
    fit = pmr.sample(generate(), checkpoint=tmp_path, **OPTIONS)
    gc.collect()
    assert not any(ref() for ref in alive)
    assert ({2, 9} <= set(compared), list(fit.failures)) == (True, [3])
    listed = [location_model(np.arange(n) if n != 4 else [np.inf] * n) for n in (5, 2, 9, 4, 3)]
    plain = pmr.sample(listed, **OPTIONS)
    assert_same_draws(fit, plain)
    assert str(fit.failures[3]) == str(plain.failures[3])
    assert_same_draws(fit, pmr.sample(listed, checkpoint=tmp_path, **OPTIONS))


def test_predictions_and_loo_go_through_a_large_fit_in_batches(tmp_path, monkeypatch):
    models = location_models(5)
    fits = [pmr.sample(models, checkpoint=where, **OPTIONS) for where in (None, tmp_path)]
    monkeypatch.setattr(reading, "_MOST_MODELS", 2)
    monkeypatch.setattr(memory, "_KEPT", 20_000)
    fits = [pmr.compute_log_likelihood(fit, iter(models.items())) for fit in fits]
    plain, large = (pmr.sample_posterior_predictive(f, models, random_seed=1) for f in fits)
    assert isinstance(large._record.entries[[*models][4]].changes["log_likelihood"], SpilledGroup)
    pd.testing.assert_frame_equal(large.loo(), plain.loo())
    for key in models:
        assert group(large[key], "posterior_predictive").equals(
            group(plain[key], "posterior_predictive")
        )
    with pytest.raises(ValueError, match="var_names names 'z'"):
        pmr.sample_posterior_predictive(large, models, var_names=["y", "z"])


def flipped(content, at):
    changed = bytearray(content)
    changed[at // 8] ^= 1 << at % 8
    return changed


@pytest.mark.parametrize("flips", [40, pytest.param(2000, marks=pytest.mark.slow)])
@pytest.mark.parametrize("kind", ["file", "folder"])
def test_a_flipped_bit_gives_a_clear_error_or_the_same_content(kind, flips, tmp_path):
    folder, rng = tmp_path / "run", np.random.default_rng(0)
    fit = pmr.sample({"a": labelled()}, 20, tune=20, chains=2, checkpoint=folder, random_seed=0)
    fit.save(tmp_path / "fit.nc")
    files = (
        [tmp_path / "fit.nc"] if kind == "file" else [folder / name for name in contents(folder)]
    )
    sound, refused = pickle.loads(pickle.dumps(fit)), 0
    for flip in range(flips):
        content = (path := files[flip % len(files)]).read_bytes()
        bits = 8 * len(content)
        path.write_bytes(flipped(content, rng.integers(bits - 400 if flip % 4 == 0 else 0, bits)))
        try:
            assert_same_fit(pmr.load(path if kind == "file" else folder), sound)
        except ValueError as error:
            assert "is damaged" in str(error) or "Upgrade" in str(error)
            refused += 1
        path.write_bytes(content)
    assert refused > flips / 2


@pytest.mark.parametrize("share", [0.3, 1.0], ids=["a blob", "the index"])
def test_only_what_a_damaged_file_lost_is_drawn_again(share, tmp_path):
    targets = [Counted() for _ in range(8)]
    for draws in (1000, 1200, 3000):
        fit = pmr.sample(targets, draws, checkpoint=tmp_path, random_seed=0)
    whole = pickle.loads(pickle.dumps(fit))
    path = sorted(tmp_path.glob("segment-*"))[3]  # after the pilots, their draws and a summary
    content = path.read_bytes()
    path.write_bytes(flipped(content, int(share * 8 * len(content)) - 300))
    with pytest.raises(ValueError, match=r"damaged.*add \.damaged to its name"):
        pmr.sample(targets, 3000, checkpoint=tmp_path, random_seed=0)
    path.rename(f"{path}.damaged")
    assert pmr.load(tmp_path).summary()["draws"].sum() < 8 * 3000
    Counted.transitions = 0
    assert_same_draws(pmr.sample(targets, 3000, checkpoint=tmp_path, random_seed=0), whole)
    assert Counted.transitions < 4 * 8 * (400 if share == 1 else 100)
    assert_same_draws(pmr.load(tmp_path), whole)


@pytest.mark.parametrize(("kept", "in_memory"), [(4e5, True), (1e5, False)])
def test_a_run_keeps_some_draws_in_memory_until_it_has_far_outgrown_it(
    kept, in_memory, tmp_path, monkeypatch
):
    monkeypatch.setattr(memory, "_KEPT", kept)
    fit = pmr.sample([stats.norm()] * 20, 1000, chains=4, checkpoint=tmp_path, random_seed=0)
    chunks = [chunk for trace in traces_of(fit) for chunk in trace.chunks]
    assert sum(isinstance(chunk.posterior, Blob) for chunk in chunks) > 0
    assert any(isinstance(chunk.posterior, InMemory) for chunk in chunks) is in_memory
    assert_same_draws(fit, pmr.sample([stats.norm()] * 20, 1000, chains=4, random_seed=0))
