"""Runs that outgrow memory, or one machine."""

import gc
import subprocess
import sys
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
from . import models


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


def on_dask(settings):
    """CPU seconds of this process, in a first call and in three with the structures compiled."""
    targets, options, figures = models.radon(), settings | {"draws": 4000, "random_seed": 1}, {}

    def cpu(name, calls, **more):
        figures[name] = []
        for _ in range(calls):
            gc.collect()  # or the last run's garbage would be charged to this one
            begun = time.process_time()
            errors = pmr.sample(targets, **options, **more).summary()["error"]
            figures[name].append(round(time.process_time() - begun, 2))
        return errors

    with cluster() as (client, scheduler):
        cpu("client, first call", 1, executor=client)
        before = sum(scheduler.cpu_times()[:2])
        there = cpu("client", 3, executor=client)
        figures["scheduler"] = (sum(scheduler.cpu_times()[:2]) - before) / 3
    assert there.equals(cpu("local", 3))
    return figures | {"ratio": sum(figures["client"]) / sum(figures["local"])}


@contextmanager
def cluster():
    """A scheduler and two workers on this machine, each in a process of its own."""
    from distributed import Client

    with tempfile.TemporaryDirectory() as folder:
        file = f"{folder}/scheduler.json"
        common = ["--host", "127.0.0.1", "--scheduler-file", file, "--no-dashboard"]
        commands = [
            ["scheduler", "--port", "0", "--dashboard-address", "127.0.0.1:0"],
            *[["worker", "--nthreads", "1", "--no-nanny", "--local-directory", folder]] * 2,
        ]
        quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
        parts = [
            psutil.Popen([sys.executable, "-m", "dask", *c, *common], **quiet) for c in commands
        ]
        try:
            with Client(scheduler_file=file, timeout=120) as client:
                client.wait_for_workers(2)
                yield client, parts[0]
        finally:
            for part in parts:
                part.kill()
                part.wait()
