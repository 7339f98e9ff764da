"""How a run from a `Models` gains from a second core, and what is left for the calling process."""

import gc
import subprocess
import sys
import tempfile
import time
from collections import defaultdict
from contextlib import contextmanager

import numpy as np
import pandas as pd
import psutil

import pymc_rivals as pmr

from .. import workloads


def radon_like(times):
    """The counties so many times over, with noise."""
    rows = pd.concat(workloads.radon_counties().values())[["county", "floor", "log_radon"]]
    rows = pd.concat([rows.assign(copy=copy) for copy in range(times)])
    rows["log_radon"] = np.random.default_rng(0).normal(rows["log_radon"], 0.1)
    return pmr.Models(workloads.radon_model, rows, ["copy", "county"])


def clocked(call, *arguments, **options):
    """Return a call's result, its seconds, and the CPU seconds of this process and its children."""

    def clocks():
        children = [sum(p.cpu_times()[:2]) for p in psutil.Process().children(recursive=True)]
        return np.array([time.perf_counter(), time.process_time(), sum(children)])

    gc.collect()  # or the last run's garbage would be charged to this one
    before = clocks()
    result = call(*arguments, **options)
    return result, clocks() - before


def figures_of(runs):
    seconds, caller, others = np.mean(runs, axis=0)
    return {"seconds": round(seconds, 1), "caller's share": round(caller / (caller + others), 3)}


def on_cores(times, settings):
    """Second calls, in an order that cancels a drift in the machine's speed."""
    models, runs = radon_like(times), defaultdict(list)

    def sample(**options):
        return pmr.sample(models, random_seed=1, **settings | options)

    runs["first call"].append(clocked(sample)[1])
    cases = ["1", "2", "2, with a checkpoint", "16"]
    for case in [*cases, *cases[::-1]]:
        with tempfile.TemporaryDirectory() as folder:
            more = {"checkpoint": folder} if "checkpoint" in case else {}
            runs[f"cores={case}"].append(clocked(sample, cores=int(case.split(",")[0]), **more)[1])
    return {case: figures_of(own) for case, own in runs.items()}


def after_sampling(times, settings):
    models, runs = radon_like(times), defaultdict(list)
    fit = pmr.sample(models, random_seed=1, **settings)
    calls = {
        "predictions": lambda cores: pmr.sample_posterior_predictive(fit, models, cores=cores),
        "scores": lambda cores: pmr.score(fit, models, cores=cores),
    }
    for name, call in calls.items():
        for cores in (1, 2, 2, 1):
            runs[f"{name}, cores={cores}"].append(clocked(call, cores)[1])
    return {case: figures_of(own) for case, own in runs.items()}


def pooling(times):
    """The seconds of `pool` over those of the separate fits, on one core and on two."""
    models, names, figures = radon_like(times), ["level", "floor_effect", "sigma"], {}
    pmr.pool(pmr.sample(models), models, names)
    for cores in (1, 2):
        seconds = np.zeros(2)
        for seed in range(2):
            options = {"cores": cores, "random_seed": seed}
            fit, first = clocked(pmr.sample, models, **options)
            seconds += first[0] / 2, clocked(pmr.pool, fit, models, names, **options)[1][0] / 2
        figures[f"cores={cores}"] = [*seconds.round(1), round(seconds[1] / seconds[0], 2)]
    return figures


def on_dask(times, settings):
    models, options = radon_like(times), settings | {"random_seed": 1}
    with cluster() as client:
        runs = [clocked(pmr.sample, models, executor=client, **options)[1] for _ in range(2)]
    return {"first call": figures_of(runs[:1]), "second call": figures_of(runs[1:])}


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
                yield client
        finally:
            for part in parts:
                part.kill()
                part.wait()
