"""Where the time of the radon workload goes, in CPU seconds of each thread."""

import threading
import time
from collections import Counter
from functools import wraps

import numpy as np

import pymc_rivals as pmr
from pymc_rivals import sampling
from pymc_rivals.backends import binning, draws, trace
from pymc_rivals.models import grouping
from pymc_rivals.models.samplers import base
from pymc_rivals.run import scoring
from pymc_rivals.targets.nuts import chains
from pymc_rivals.targets.nuts.density import evaluate_rows
from pymc_rivals.targets.protocol import STATS
from pymc_rivals.workers import tasks

from ..helpers import samplers_in, traces_of
from . import models

PARTS = {
    "reading": [(sampling, "check_options")],
    "compiling and binding": [(grouping._Preparer, "_together"), (grouping._Preparer, "_sampler")],
    "checking the pilots": [(base.ModelSampler, "checked")],
    "warm-up kernel": [(chains, "warm_up")],
    "draw kernel": [(chains, "draw")],
    "starts and states": [(tasks.Draw, "perform")],
    "storing": [(draws, "_stack"), (trace.Trace, "append"), (trace.Trace, "portable")],
    "bins": [(binning.Binning, "choose")],
    "scoring": [(scoring.Scorer, "_looks"), (scoring, "is_stalled")],
    "errors, ESS and R-hat": [(trace.Trace, "assess")],
}


def breakdown(settings):
    events, local = [], threading.local()

    def clocked(part, function):
        @wraps(function)
        def wrapper(*args, **kwargs):
            outer, local.inner = getattr(local, "inner", 0.0), 0.0
            begun = time.thread_time()
            try:
                return function(*args, **kwargs)
            finally:
                spent = time.thread_time() - begun
                events.append((part, spent - local.inner))
                local.inner = outer + spent

        return wrapper

    for part, places in PARTS.items():
        for owner, name in places:
            setattr(owner, name, clocked(part, getattr(owner, name)))
    targets = models.radon()
    wall, cpu = time.perf_counter(), time.process_time()
    fit = pmr.sample(targets, random_seed=1, **settings)
    wall, cpu = time.perf_counter() - wall, time.process_time() - cpu
    seconds = Counter()
    for part, spent in events:
        seconds[part] += spent
    seconds["scheduling and the rest"] = cpu - seconds.total()
    gradients = sum(map(bare_gradients, traces_of(fit), samplers_in(fit)))
    # Warm-up transitions are not recorded, so theirs are taken to have the same share.
    kernels = seconds["draw kernel"] + seconds.pop("warm-up kernel")
    seconds["gradients"] = kernels * gradients / seconds.pop("draw kernel")
    seconds["the rest of NUTS, and outputs"] = kernels - seconds["gradients"]
    shares = {part: f"{s:.2f} s, {s / cpu:.1%}" for part, s in seconds.most_common()}
    return shares | {"wall": wall, "cpu": cpu, "cpu over gradients": cpu / seconds["gradients"]}


def bare_gradients(own, sampler):
    """The seconds that a target's gradients take with no sampler around them."""
    x, out = np.zeros((3000, 3)), np.zeros((3000, 4))
    evaluate_rows(sampler.density.logp(), x, out)
    begun = time.thread_time()
    evaluate_rows(sampler.density.logp(), x, out)
    return (time.thread_time() - begun) / len(x) * own.stored(own.length)[STATS]["n_steps"].sum()
