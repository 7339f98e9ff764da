"""Where the time of the radon workload goes, and how much of it a further core can take over."""

import gc
import sys
import threading
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from functools import wraps
from unittest import mock

import numba
import numpy as np

import pymc_rivals as pmr
from pymc_rivals.api import sampling
from pymc_rivals.convergence import prefix
from pymc_rivals.nuts import batch_of_chains
from pymc_rivals.nuts import sampler as nuts
from pymc_rivals.nuts.warmup import stages, warming
from pymc_rivals.run import looks, prepare_models, run_state
from pymc_rivals.storage import binning, trace

from . import models
from .timing import timed

SERIAL = {
    "reading": [(sampling, "check_options")],
    "compiling and binding": [
        (prepare_models.ModelPreparer, "_together"),
        (prepare_models.ModelPreparer, "_sampler"),
    ],
    "bins": [(binning.Binning, "choose"), (run_state.RunState, "fix_bins")],
    "the summary and the warning": [(sampling.Scheduler, "_conclude")],
}
PARTS = SERIAL | {
    "warm-up": [(warming.Warming, "run")],
    "trying new coordinates": [(stages, "_choose")],
    "drawing": [(batch_of_chains, "draw")],
    "starts, states and buffers": [(nuts.NutsSampler, "draw")],
    "checking the pilots": [(nuts.NutsSampler, "passes_quickly")],
    "storing": [(trace.Trace, "append"), (trace.Trace, "portable")],
    "scoring": [(looks.Scorer, "_score_alike")],
    "errors, ESS and R-hat": [(prefix, "_assess_together")],
}
FREE = "without the GIL"


@contextmanager
def clocking(parts):
    """Yield a list that gets each part's name and CPU seconds, less those of parts within it."""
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

    with ExitStack() as stack:
        for part, places in parts.items():
            for owner, name in places:
                wrapper = clocked(part, getattr(owner, name))
                is_static = isinstance(vars(owner).get(name), staticmethod)
                patch = staticmethod(wrapper) if is_static else wrapper
                stack.enter_context(mock.patch.object(owner, name, patch))
        yield events


def cpu_by_part(parts, call):
    with clocking(parts) as events:
        begun = time.process_time()
        call()
        cpu = time.process_time() - begun
    seconds = Counter()
    for part, spent in events:
        seconds[part] += spent
    seconds["scheduling and the rest"] = cpu - seconds.total()
    return seconds


def sampler(settings):
    """A function that samples radon on so many cores. It has been called once."""
    targets = models.radon()

    def call(cores):
        return pmr.sample(targets, random_seed=1, **settings | {"cores": cores}).summary()

    call(2)
    return call


def breakdown(settings):
    call, seconds = sampler(settings), Counter()
    for _ in range(5):
        gc.collect()
        seconds += cpu_by_part(PARTS, lambda: call(1))
    cpu = seconds.total()
    return {part: f"{s / cpu:.1%}" for part, s in seconds.most_common()} | {"CPU seconds": cpu / 5}


def kernels_without_the_gil():
    modules = [module for name, module in sys.modules.items() if name.startswith("pymc_rivals.")]
    return [
        (module, name)
        for module in modules
        for name, thing in vars(module).items()
        if numba.extending.is_jitted(thing) and thing.targetoptions.get("nogil")
    ]


def cores(settings, pairs=8):
    """Whole calls on one core and on two, beside a bare loop that shows what the machine gives.

    All that is not in one of our kernels counts as holding the GIL, although NumPy lets go of it.
    """
    spin = numba.njit(
        lambda n: sum([np.sin(np.arange(1000.0) + i).sum() for i in range(n)]), nogil=True
    )
    spin(1)
    call, seconds, cpu = sampler(settings), {1: np.zeros(2), 2: np.zeros(2)}, Counter()
    for n in [1, 2, 2, 1] * (pairs // 2):
        gc.collect()  # or the last run's garbage would be charged to this one
        seconds[n][0] += timed(call, n)[0]
        with ThreadPoolExecutor(n) as threads:
            seconds[n][1] += timed(lambda: list(threads.map(spin, [5000] * 20)))[0]
    for _ in range(3):
        gc.collect()
        cpu += cpu_by_part(SERIAL | {FREE: kernels_without_the_gil()}, lambda: call(1))
    serial, held = sum(cpu[part] for part in SERIAL) / cpu.total(), 1 - cpu[FREE] / cpu.total()
    ours, bare = seconds[1] / seconds[2]
    return {
        "seconds on one core and on two": [seconds[n][0] / pairs for n in (1, 2)],
        "two cores over one": ours,
        "the same for the bare loop": bare,
        "share that holds the GIL": held,
        "share in which no worker runs": serial,
        "estimated gain at most": {n: 1 / max(held, serial + (1 - serial) / n) for n in (2, 8, 32)},
    }
