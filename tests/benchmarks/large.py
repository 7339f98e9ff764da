"""Runs that outgrow memory."""

import gc
import tempfile
import threading
import time
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import psutil

import pymc_rivals as pmr

from .. import workloads
from ..helpers import samplers_in


def private_bytes():
    info = psutil.Process().memory_info()
    return info.rss - info.shared


@contextmanager
def peak_growth(figures, name):
    before, peak, over = private_bytes(), [0], threading.Event()

    def watch():
        while not over.wait(0.1):
            peak[0] = max(peak[0], private_bytes())

    (watcher := threading.Thread(target=watch)).start()
    begun = time.perf_counter()
    try:
        yield
    finally:
        figures[f"{name} seconds"] = time.perf_counter() - begun
        over.set()
        watcher.join()
        figures[f"{name} MB"] = (max(peak[0], private_bytes()) - before) / 1e6


def radon_like(count, building):
    """The counties over and over, with noise. ``building`` adds up the seconds that this takes."""
    counties, rng = list(workloads.radon_counties().values()), np.random.default_rng(0)
    for i in range(count):
        begun, rows = time.perf_counter(), counties[i % len(counties)]
        model = workloads.radon_model(rows.assign(log_radon=rng.normal(rows["log_radon"], 0.1)))
        building[0] += time.perf_counter() - begun
        yield model


def from_a_generator(count, settings):
    figures, building = {}, [0.0]
    with tempfile.TemporaryDirectory() as folder:
        with peak_growth(figures, "run"):
            fit = pmr.sample(
                radon_like(count, building), checkpoint=folder, random_seed=1, **settings
            )
        table = fit.summary()
        assert (table["status"] != "failed").all()
        row_bytes = samplers_in(fit)[0].row_bytes
        figures["draws MB"] = settings["chains"] * int(table["draws"].sum()) * row_bytes / 1e6
        figures["folder MB"] = sum(path.stat().st_size for path in Path(folder).iterdir()) / 1e6
        figures["building seconds"], figures["files"] = building[0], len([*Path(folder).iterdir()])
        del fit
        gc.collect()
        with peak_growth(figures, "open"):
            assert pmr.load(folder)[count // 2].posterior["level"].size
    return figures
