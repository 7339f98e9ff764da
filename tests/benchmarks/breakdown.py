"""Where the time of the radon workload goes."""

import gc
import threading
import time
from collections import Counter
from contextlib import ExitStack, contextmanager
from functools import wraps
from unittest import mock

import pymc_rivals as pmr
from pymc_rivals.api import sampling
from pymc_rivals.convergence import prefix
from pymc_rivals.nuts import batch_of_chains
from pymc_rivals.nuts import sampler as nuts
from pymc_rivals.nuts.warmup import stages, warming
from pymc_rivals.run import looks, prepare_models, run_state
from pymc_rivals.storage import binning, trace

from . import models

PARTS = {
    "reading": [(sampling, "check_options")],
    "compiling and binding": [
        (prepare_models.ModelPreparer, "_together"),
        (prepare_models.ModelPreparer, "_sampler"),
    ],
    "bins": [(binning.Binning, "choose"), (run_state.RunState, "fix_bins")],
    "the summary and the warning": [(sampling.Scheduler, "_conclude")],
    "warm-up": [(warming.Warming, "run")],
    "trying new coordinates": [(stages, "_choose")],
    "drawing": [(batch_of_chains, "draw")],
    "starts, states and buffers": [(nuts.NutsSampler, "draw")],
    "checking the pilots": [(nuts.NutsSampler, "passes_quickly")],
    "storing": [(trace.Trace, "append"), (trace.Trace, "portable")],
    "scoring": [(looks.Scorer, "_score_alike")],
    "errors, ESS and R-hat": [(prefix, "_assess_together")],
}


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


def breakdown(settings):
    targets, seconds = models.radon(), Counter()

    def call():
        return pmr.sample(targets, random_seed=1, **settings | {"cores": 1}).summary()

    call()
    for _ in range(5):
        gc.collect()
        seconds += cpu_by_part(PARTS, call)
    cpu = seconds.total()
    return {part: f"{s / cpu:.1%}" for part, s in seconds.most_common()} | {"CPU seconds": cpu / 5}
