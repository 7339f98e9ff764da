"""Compare the working tree with an earlier commit, in effective draws for each CPU second.

Each side is one process, which samples a model when it is asked to. The two take turns, so that a
busy spell of the machine slows both. Run as a module, this file is one side.
"""

import gc
import json
import logging
import os
import subprocess
import sys
import tempfile
import time
import warnings
from contextlib import contextmanager
from functools import cache
from pathlib import Path

import numpy as np
from scipy.stats import gmean

import pymc_rivals as pmr

from .. import workloads
from ..reparameterize.families import FAMILIES, in_both_forms
from . import hierarchies, models, series

ROOT = Path(__file__).parents[2]
SEEDS = 5


def built(makers):
    return {made.__name__: [made()] for made in makers}


def alone():
    named = workloads.posteriordb_models() | workloads.hard_posteriordb_models()
    return {name: [model] for name, model in named.items()} | built(models.OTHERS_ALONE)


def in_families():
    count, seed = hierarchies.COUNT, hierarchies.SEED
    return {f.__name__: [*in_both_forms(f, count, seed).values()] for f in FAMILIES}


WORKLOADS = {
    "regressions": cache(lambda: built(models.WITHOUT_GROUPS)),
    "alone": cache(alone),
    "series": cache(lambda: built(series.RECURRENCES + series.OTHERS)),
    "hierarchies": cache(in_families),
}
"""Each gives some named lists of models. A list's figure is the geometric mean of its models'."""


def counts(workload):
    return {name: len(found) for name, found in WORKLOADS[workload]().items()}


def effective_draws(workload, name, i, seed):
    """Sample one model with default arguments. Return its least ESS, and the CPU seconds."""
    model = WORKLOADS[workload]()[name][i]
    gc.freeze()  # or a pass over all the models' graphs would land in some call's time
    begun = time.process_time()
    summary = pmr.sample([model], cores=1, random_seed=seed, progressbar=False).summary()
    return float(summary[["ess_bulk", "ess_tail"]].min(axis=None)), time.process_time() - begun


@contextmanager
def side(source):
    """Start a process that imports pymc_rivals from ``source``. Yield a function that asks it."""
    with subprocess.Popen(
        [sys.executable, "-P", "-m", __name__],
        env=os.environ | {"PYTHONPATH": f"{source}{os.pathsep}{ROOT}"},
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        text=True,
    ) as process:

        def ask(function, *arguments):
            print(json.dumps([function.__name__, *arguments]), file=process.stdin, flush=True)
            return json.loads(process.stdout.readline())

        yield ask


@contextmanager
def both_sides(commit):
    """Yield a way to ask the working tree, and one to ask the commit."""
    with tempfile.TemporaryDirectory() as folder:
        source = subprocess.check_output(["git", "archive", commit, "pymc_rivals"], cwd=ROOT)
        subprocess.run(["tar", "-x"], input=source, cwd=folder, check=True)
        with side(ROOT) as ours, side(folder) as theirs:
            yield ours, theirs


def rates(sides, workload, name, i, seeds):
    """Return each side's ESS a second, after the same calls have compiled all that they need."""
    for _ in range(2):
        runs = [[ask(effective_draws, workload, name, i, seed) for ask in sides] for seed in seeds]
    ess, seconds = np.sum(runs, axis=0).T
    return ess / seconds


def radon_error():
    """The mean true error of the counties of four rows or more, with equal draws on fixed bins."""
    counties = workloads.radon_counties(least=4)
    targets = {key: workloads.radon_model(rows) for key, rows in counties.items()}
    bins = {name: np.arange(-80, 101) * width for name, width in workloads.RADON_WIDTHS.items()}
    fits = [pmr.sample(targets, criterion="equal", random_seed=seed) for seed in range(3)]
    errors = []
    for key, rows in counties.items():
        posterior = workloads.ExactRadon(rows)
        exact = {name: posterior.probabilities(name, edges) for name, edges in bins.items()}
        for draws in (fit[key]["posterior"] for fit in fits):
            errors.append(max(workloads.kl_divergence(draws[k], bins[k], exact[k]) for k in bins))
    return np.mean(errors)


def compare(commit):
    with both_sides(commit) as sides:
        for workload in WORKLOADS:
            ratios = []
            for name, count in sides[0](counts, workload).items():
                seeds = range(1, 1 + max(SEEDS // count, 1))
                ours, theirs = gmean([rates(sides, workload, name, i, seeds) for i in range(count)])
                ratios.append(ours / theirs)
                print(f"{name}: {ours:,.0f} against {theirs:,.0f}, {ratios[-1]:.2f} times")
            print(f"{workload}: geometric mean {gmean(ratios):.2f}, least {min(ratios):.2f}")
        ours, theirs = (ask(radon_error) for ask in sides)
        print(
            f"radon's mean true error: {ours:.5f} against {theirs:.5f}, {ours / theirs:.2f} times"
        )


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    logging.getLogger("pymc").setLevel(logging.CRITICAL)
    for line in sys.stdin:
        function, *arguments = json.loads(line)
        print(json.dumps(globals()[function](*arguments)), flush=True)
