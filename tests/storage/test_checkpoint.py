import copy
import errno
import json
import os
import shutil
import signal
import subprocess
import sys
import time
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pymc_rivals as pmr
from pymc_rivals.samplers.protocol import Sampler
from pymc_rivals.storage.checkpoint.contents import chunk_blobs
from pymc_rivals.storage.checkpoint.folder import Folder

from ..helpers import (
    GAUSSIANS,
    ROOT,
    Autoregression,
    assert_same_draws,
    count_model,
    group,
    location_model,
    location_models,
)


@dataclass
class Position:
    x: float


class Counted:
    """Counts its transitions, and has a state of the user's own class."""

    transitions = 0

    def init(self, rng, tune):
        return Position(0.0)

    def step(self, state, rng, n):
        Counted.transitions += n
        x, state.x = Autoregression(0.5).step(state.x, rng, n)
        return x, state


def mixture():
    return location_models(3) | {
        "steps": count_model([1.0, 2.0]),
        "events": pmr.PoissonChangepoints([1, 2, 2.1, 2.2], 10, reference_points=2),
        "own": Counted(),
        "function": lambda rng, n: {"a": rng.normal(size=n), "b": rng.random(n)},
    }


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir() if path.name != "lock"}


def test_a_larger_budget_extends_a_checkpoint_without_repeating_work(tmp_path):
    options = {"tune": 50, "min_draws": 60, "thin": "auto", "random_seed": 0}
    first = pmr.sample(mixture(), 150, checkpoint=tmp_path, **options)
    stored, Counted.transitions = contents(tmp_path), 0
    assert_same_draws(first, pmr.sample(mixture(), 150, checkpoint=tmp_path, **options))
    assert Counted.transitions < 60  # only the trial draws that identify it
    longer = pmr.sample(mixture(), 300, checkpoint=tmp_path, **options)
    assert_same_draws(longer, pmr.sample(mixture(), 300, **options))
    assert stored.items() < contents(tmp_path).items()
    assert_same_draws(first.extend(200), pmr.sample(mixture(), 350, checkpoint=tmp_path, **options))


def test_a_run_with_no_seed_resumes_and_keeps_its_pilots(tmp_path):
    first = pmr.sample(GAUSSIANS, 100, checkpoint=tmp_path)
    twin = tmp_path.parent / "twin"
    shutil.copytree(tmp_path, twin)
    longer = pmr.sample(GAUSSIANS, 1000, checkpoint=tmp_path)
    assert longer.history["draws"][0] == 50
    assert_same_draws(longer, first.extend(900))
    assert_same_draws(longer, pmr.sample(GAUSSIANS, 1000, checkpoint=twin))


def test_what_is_written_is_in_proportion_to_the_new_draws(tmp_path):
    sizes = []
    for draws in (50_000, 60_000):
        pmr.sample(GAUSSIANS, draws, checkpoint=tmp_path, random_seed=0)
        sizes.append(sum(map(len, contents(tmp_path).values())))
    assert sizes[0] < 1.2 * 50_000 * 2 * 4 * 8
    assert sizes[1] - sizes[0] < 0.35 * sizes[0]


KILLED = """
import sys, time
import pymc_rivals as pmr
from pymc_rivals.storage import memory
from pymc_rivals.storage.checkpoint import contents, folder, segments
from pymc_rivals.run import run_state
from tests.storage.test_checkpoint import KILLED_OPTIONS, mixture

folder._SOONEST = folder._LATEST = 0.02
memory._KEPT = 0
record, write = run_state.RunState.record_draws, segments.SegmentFile.write
run_state.RunState.record_draws = lambda *args: time.sleep(0.1) or record(*args)

def write_and_tell_of_draws(*args):
    segment = write(*args)
    if any(label.kind == segments.Kind.POSTERIOR for label in segment.parts):  # not only bins
        print(flush=True)
    return segment

segments.SegmentFile.write = write_and_tell_of_draws
pmr.sample(mixture(), int(sys.argv[2]), checkpoint=sys.argv[1], **KILLED_OPTIONS)
"""
KILLED_OPTIONS = {"tune": 50, "min_draws": 40, "chains": 2, "random_seed": 0}


@pytest.mark.parametrize("kills", [2, pytest.param(10, marks=pytest.mark.slow)])
def test_a_run_that_is_killed_ends_with_the_draws_of_an_undisturbed_one(kills, tmp_path):
    draws = 375 * kills**2  # the run must outlast them all, and its spans lengthen
    undisturbed = pmr.sample(mixture(), draws, **KILLED_OPTIONS)
    rng, root, finished = np.random.default_rng(0), ROOT, 0
    for _ in range(kills):
        command = [sys.executable, "-c", KILLED, str(tmp_path), str(draws)]
        with subprocess.Popen(command, cwd=root, stdout=subprocess.PIPE) as child:
            child.stdout.readline()
            time.sleep(rng.uniform(0, 0.6 / kills))
            child.kill()
        assert child.returncode == -signal.SIGKILL
        before, finished = finished, pmr.load(tmp_path).summary()["draws"]
        assert (finished >= before).all()
        assert (finished > before).any()
    resumed = pmr.sample(mixture(), draws, checkpoint=tmp_path, **KILLED_OPTIONS)
    assert_same_draws(undisturbed, resumed)


@pytest.mark.parametrize(
    ("targets", "options", "message"),
    [
        ({"model": lambda: location_model([1.0, 2.001])}, {}, "model or data of target 'model'"),
        ({"model": lambda: location_model([1.0, 2.0], 3.001)}, {}, "target 'model'"),
        ({"scipy": lambda: stats.norm(0, 1.001)}, {}, "target 'scipy'"),
        ({"new": stats.norm}, {}, r"keys \(missing \[\], new \['new'\]\)"),
        ({}, {"random_seed": 1}, "random_seed"),
        ({}, {"loss": "avg"}, r"loss \(was 'max', now 'avg'\)"),
        ({}, {"thin": {"scipy": 2}}, "thin of target 'scipy'"),
        ({}, {"step": pm.Slice}, "step of target 'model'"),
        ({}, {"bins": [0, 1]}, "bins"),
    ],
)
def test_another_run_is_refused_by_name(targets, options, message, tmp_path):
    original = {"model": location_model([1.0, 2.0]), "scipy": stats.norm()}
    pmr.sample(original, 40, checkpoint=tmp_path, random_seed=0)
    stored, changed = contents(tmp_path), {key: make() for key, make in targets.items()}
    with pytest.raises(ValueError, match=f"belongs to another run.*{message}"):
        pmr.sample(original | changed, 80, checkpoint=tmp_path, **{"random_seed": 0} | options)
    assert contents(tmp_path) == stored


def flip(path):
    content = bytearray(path.read_bytes())
    content[len(content) // 2] ^= 1
    path.write_bytes(content)


def newer(path):
    path.write_text(json.dumps({"format": 99}))


@pytest.mark.parametrize(
    ("name", "harm", "message"),
    [
        ("segment-00000000.bin", flip, "segment-00000000.bin is damaged"),
        ("segment-00000001.bin", lambda path: path.write_bytes(b""), "00000001.bin is damaged"),
        ("segment-00000000.bin", Path.unlink, "is missing"),
        ("manifest.json", flip, "manifest.json is damaged"),
        ("manifest.json", Path.unlink, "is missing"),
        ("manifest.json", newer, "format 99.*Upgrade"),
    ],
)
def test_a_damaged_or_newer_checkpoint_is_refused_and_left_alone(name, harm, message, tmp_path):
    pmr.sample(GAUSSIANS, checkpoint=tmp_path).extend(1000)
    harm(tmp_path / name)
    stored = contents(tmp_path)
    with pytest.raises(ValueError, match=message):
        pmr.sample(GAUSSIANS, 3000, checkpoint=tmp_path)
    assert contents(tmp_path) == stored


def test_a_full_disk_harms_nothing_and_loses_no_draws(tmp_path, monkeypatch):
    pmr.sample(GAUSSIANS, checkpoint=tmp_path, random_seed=0)
    stored = contents(tmp_path)

    def full(descriptor):
        raise OSError(errno.ENOSPC, "No space left on device")

    with (
        monkeypatch.context() as patch,
        pytest.raises(OSError, match=r"checkpoint.*No space") as caught,
    ):
        patch.setattr(os, "fsync", full)
        pmr.sample(GAUSSIANS, 2000, checkpoint=tmp_path, random_seed=0)
    assert contents(tmp_path) == stored
    assert caught.value.partial_fit.summary()["draws"].sum() > 2000
    again = pmr.sample(GAUSSIANS, 2000, checkpoint=tmp_path, random_seed=0)
    assert_same_draws(again, pmr.sample(GAUSSIANS, 2000, random_seed=0))


def test_a_second_run_on_the_folder_is_refused(tmp_path):
    def intruder(rng, n):
        if n > 100:
            pmr.sample([intruder], checkpoint=tmp_path)
        return rng.normal(size=n)

    with pytest.raises(RuntimeError, match="Another run is using the checkpoint"):
        pmr.sample([intruder], checkpoint=tmp_path)


@pytest.mark.parametrize("code", [errno.ENOLCK, errno.EOPNOTSUPP])
def test_a_file_system_without_locks_is_named(code, tmp_path, monkeypatch):
    def refuse(*args):
        raise OSError(code, os.strerror(code))

    fit = pmr.sample(GAUSSIANS, 100, checkpoint=tmp_path, random_seed=0)
    monkeypatch.setattr(pytest.importorskip("fcntl"), "flock", refuse)
    with pytest.raises(
        OSError, match=r"offers no locks.*checkpoint= a folder on a local"
    ) as caught:
        pmr.sample(GAUSSIANS, 200, checkpoint=tmp_path, random_seed=0)
    assert (str(tmp_path) in str(caught.value), caught.value.errno) == (True, code)
    assert_same_draws(pmr.load(tmp_path), fit)


def test_a_state_that_cannot_be_stored_is_refused(tmp_path):
    class Opaque(Counted):
        def init(self, rng, tune):
            return Position(0.0), object()

        def step(self, state, rng, n):
            return rng.normal(size=n), state

    with pytest.raises(TypeError, match="state of target 'odd'"):
        pmr.sample({"odd": Opaque()}, checkpoint=tmp_path)


def test_what_the_pilot_says_of_the_warm_up_outlasts_the_call(tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(Sampler, "settings", lambda *_: {"tuning_steps": 77})
        first = pmr.sample([Counted()], 50, checkpoint=tmp_path)
    for fit in (first, pmr.sample([Counted()], 90, checkpoint=tmp_path), pmr.load(tmp_path)):
        assert group(fit[0]).attrs["tuning_steps"] == 77


def test_ctrl_c_again_and_again_during_the_last_write_loses_nothing(
    tmp_path, monkeypatch, interruptible
):
    def packed_after_two_presses(trace, start):
        for _ in range(2 * bool(start)):  # the pilots have been written before
            signal.raise_signal(signal.SIGINT)
        return chunk_blobs(trace, start)

    monkeypatch.setattr(
        "pymc_rivals.storage.checkpoint.contents.chunk_blobs", packed_after_two_presses
    )
    monkeypatch.setattr(Folder, "due", False)
    with suppress(KeyboardInterrupt):
        pmr.sample(GAUSSIANS, 300, checkpoint=tmp_path, random_seed=0)
    assert pmr.load(tmp_path).summary()["draws"].sum() == 600


def test_a_copy_of_a_fit_needs_no_folder(tmp_path):
    fit = pmr.sample(GAUSSIANS, 50, checkpoint=tmp_path, random_seed=0)
    twin = copy.copy(pmr.load(tmp_path))
    shutil.rmtree(tmp_path)
    assert_same_draws(twin, fit)
