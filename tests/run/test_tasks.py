"""What a worker does with a trace by itself, and the help that a first call gets."""

import subprocess

import numpy as np
import pytest

import pymc_rivals as pmr
from pymc_rivals.allocation.loss import Loss
from pymc_rivals.run import first_call
from pymc_rivals.run.looks import Scorer
from pymc_rivals.run.tasks import DrawAndScore, next_span
from pymc_rivals.stats import assessment
from pymc_rivals.stats.criteria import CRITERIA
from pymc_rivals.util import jit

from ..helpers import group, location_model, samplers_in, traces_of


@pytest.fixture(scope="module")
def piloted():
    fit = pmr.sample([location_model([1.0])], 250, min_draws=250, tune=50, random_seed=0)
    return traces_of(fit)[0], samplers_in(fit)[0]


@pytest.mark.parametrize("may_leap", [False, True])
def test_a_worker_goes_on_to_the_expected_length_and_no_further(piloted, may_leap, monkeypatch):
    monkeypatch.setattr("pymc_rivals.run.tasks._LONGEST", 600)
    (trace, sampler), scorer = piloted, Scorer(CRITERIA["grassberger"], Loss.of("max"), False, None)
    span = next_span(trace, may_leap, 2000)
    assert span.stop == (450 if may_leap else trace.stretch_end)
    task = DrawAndScore(0, trace.copy(), scorer, span, 1e-30, 2000, may_leap)
    spans, looks, upcoming = task.perform([(sampler, task)], np.zeros(1, bool))[0].result
    assert looks.draws[-1] <= spans[-1].stop <= 2000 < upcoming[-1]
    assert trace.length == 250


@pytest.mark.parametrize("cores", [1, 2])
def test_with_empty_caches_a_second_core_compiles_the_kernels_that_score(cores, monkeypatch):
    children, start = [], subprocess.Popen

    def watched(command, **options):
        child = start(command, **options)
        children.extend([child] * (first_call._EXERCISE in command))
        return child

    monkeypatch.setattr(jit, "awaits_compiling", lambda module: True)
    monkeypatch.setattr(subprocess, "Popen", watched)
    pmr.sample([location_model([1.0])], 20, tune=20, cores=cores)
    assert [child.returncode for child in children] == [0] * (cores - 1)


def test_a_lone_target_is_assessed_once_and_keeps_the_draws_of_single_steps(monkeypatch):
    options = {"tune": 50, "cores": 1, "random_seed": 0}
    calls, assess = [], assessment._assess_alike
    monkeypatch.setattr(assessment, "_assess_alike", lambda own: calls.append(1) or assess(own))
    fit = pmr.sample([location_model([1.0])], **options)
    assert len(calls) == 1
    scheduler = pmr.Scheduler([location_model([1.0])], **options)
    for _ in range(4):
        scheduler.step()
    stepped = group(scheduler.result()[0])["mu"].values
    np.testing.assert_array_equal(group(fit[0])["mu"].values[:, : stepped.shape[1]], stepped)
