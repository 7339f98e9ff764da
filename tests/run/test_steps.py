"""What a shard does with a trace by itself, and the help that a first call gets."""

import subprocess
from functools import partial

import numpy as np
import pytest

import pymc_rivals as pmr
from pymc_rivals.allocation.loss import Loss
from pymc_rivals.run import first_call
from pymc_rivals.run.looks import Scorer
from pymc_rivals.run.shard import Owned, advance
from pymc_rivals.run.steps import Goal, draw_down_to
from pymc_rivals.stats import assessment
from pymc_rivals.stats.criteria import CRITERIA
from pymc_rivals.util import jit

from ..helpers import group, location_model, samplers_in, traces_of


@pytest.fixture(scope="module")
def piloted():
    fit = pmr.sample([location_model([1.0])], 250, min_draws=250, tune=50, random_seed=0)
    return traces_of(fit)[0], samplers_in(fit)[0]


def drawn_down_to(piloted, threshold, expected, may_leap):
    (trace, sampler), scorer = piloted, Scorer(CRITERIA["grassberger"], Loss.of("max"), False, None)
    step, goal = (
        partial(draw_down_to, threshold, scorer, 600),
        Goal(expected, 10**9, True, may_leap),
    )
    owned = Owned(0, None, sampler, trace.copy())
    (advanced,) = advance(step, [owned], [goal], np.zeros(1, bool))
    assert trace.length == 250
    return advanced.outcome.result


@pytest.mark.parametrize("may_leap", [False, True])
def test_a_shard_goes_on_to_the_expected_length_and_no_further(piloted, may_leap):
    new, looks, upcoming = drawn_down_to(piloted, 1e-30, 2000, may_leap)
    assert looks.draws[-1] <= new.stop <= 2000 < upcoming[-1]


def test_a_shard_stops_at_the_first_look_below_the_threshold(piloted):
    every = drawn_down_to(piloted, 1e-30, 2000, False).looks
    threshold = every.priorities[: len(every.priorities) // 2].min()
    new, looks, _ = drawn_down_to(piloted, threshold, 2000, False)
    assert new.stop == looks.draws[-1] == every.draws[np.argmax(every.priorities <= threshold)]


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
