"""Stopping on precision, on time and on Ctrl-C, and going on afterwards."""

import concurrent.futures
import os
import signal
import threading
import time

import numpy as np
import pytest
from scipy import stats

import pymc_rivals as pmr
from pymc_rivals.run.workers import pools, processes, routing

from ..helpers import (
    GAUSSIANS,
    Autoregression,
    Breaks,
    Modes,
    assert_same_draws,
    count_model,
    group,
    location_models,
)


class Slow(Autoregression):
    def __init__(self, warm_up=0.0, each=0.0):
        super().__init__(0)
        self.warm_up, self.each = warm_up, each

    def init(self, rng, tune):
        time.sleep(self.warm_up if tune else 0)
        return 0.0

    def step(self, state, rng, n):
        time.sleep(n * self.each)
        return super().step(state, rng, n)


def assert_prefix(earlier, later):
    for key in earlier:
        before = group(earlier[key])
        assert before.equals(group(later[key]).isel(draw=slice(before.sizes["draw"])))


@pytest.mark.parametrize("loss", ["max", "avg", 3])
@pytest.mark.parametrize("options", [{}, {"block": 1}, {"criterion": "equal"}])
def test_tolerance(loss, options):
    targets = [*GAUSSIANS, Autoregression(0.8)]
    fit = pmr.sample(targets, tolerance=1e-3, loss=loss, random_seed=0, **options)
    assert fit.stopped_by == "tolerance"
    assert 0.7e-3 < fit.loss <= 1e-3
    assert pmr.sample(targets, 300, tolerance=1e-3, loss=loss, **options).stopped_by == "budget"


def test_until_every_model_has_an_ess():
    targets = location_models() | {"slow": Autoregression(0.95)}
    fit = pmr.sample(targets, criterion="ess", tolerance=1 / 400, random_seed=0)
    ess = fit.summary()[["ess_bulk", "ess_tail"]].min(axis=1)
    assert fit.stopped_by == "tolerance"
    assert (ess >= 400).all()
    assert ess["slow"] < 600


@pytest.mark.parametrize("loss", ["max", "avg", 3])
@pytest.mark.parametrize(
    ("first", "options", "why"),
    [
        (Modes(), {"tolerance": 1e-3}, r"\[0\] have stalled or are at max_draws"),
        (stats.norm(), {"tolerance": 1e-3, "max_draws": {0: 250}}, "max_draws"),
        (stats.norm(), {"tolerance": 1e-14}, "more than memory holds"),
    ],
)
def test_a_tolerance_out_of_reach_ends_the_run_and_says_why(loss, first, options, why):
    with pytest.warns(UserWarning, match=f"cannot be reached.*{why}"):
        fit = pmr.sample([first, stats.norm()], loss=loss, random_seed=0, **options)
    assert fit.stopped_by == "exhausted"
    assert options["tolerance"] < 1e-9 or fit.summary()["error"][1] <= 1e-3


def test_seconds_end_a_run_with_no_budget():
    fit = pmr.sample([Slow(each=1e-5)] * 2, seconds=0.5)
    assert fit.stopped_by == "seconds"
    assert pmr.sample(GAUSSIANS, 300, seconds=600).stopped_by == "budget"


def test_pilots_that_time_ran_out_on_are_named_and_can_be_finished():
    pmr.sample([Slow()], 20, seconds=600)  # loads the compiled code
    with pytest.warns(UserWarning, match="did not finish the pilot: 'late', 'last'"):
        targets = {"early": Slow(), "late": Slow(warm_up=0.6), "last": Slow()}
        fit = pmr.sample(targets, seconds=1.0, random_seed=0)
    assert (list(fit), fit.stopped_by) == (["early"], "seconds")
    assert isinstance(fit.failures["late"], TimeoutError)
    more = fit.extend(1000)
    assert more.summary()["draws"].sum() == 250 + 3000
    assert_prefix(fit, more)


def test_cost_in_seconds_favours_cheap_targets():
    targets = [Slow(), Slow(each=1e-4)]
    cheap, dear = pmr.sample(targets, loss="avg", cost="seconds").summary()["draws"]
    assert cheap > 2 * dear


def test_extend_gives_the_draws_of_a_longer_run_and_leaves_the_first_fit_alone():
    targets = location_models() | {"chain": Autoregression(0.5), "scipy": stats.norm()}
    first = pmr.sample(targets, 600, random_seed=0)
    longer, shorter = first.extend(900), first.extend(100)
    assert_same_draws(longer, pmr.sample(targets, 1500, random_seed=0))
    assert_same_draws(shorter, pmr.sample(targets, 700, random_seed=0))
    assert_same_draws(first, pmr.sample(targets, 600, random_seed=0))
    assert_prefix(first, longer)
    assert first.extend(tolerance=first.loss / 2).loss <= first.loss / 2


def test_an_interrupt_within_a_target_returns_what_is_finished():
    target = Breaks(700, KeyboardInterrupt)
    fit = pmr.sample([target, stats.norm()], 5000, random_seed=0)
    assert fit.stopped_by == "interrupt"
    assert 600 < fit.summary()["draws"][0] <= 700
    target.limit = np.inf
    assert_prefix(fit, fit.extend(100))


@pytest.mark.parametrize("pool", [pools.OwnThreads, processes.Processes])
def test_ctrl_c_returns_a_fit_and_leaves_no_worker_busy(pool, monkeypatch, interruptible):
    is_compiled = pool is pools.OwnThreads
    targets = location_models() if is_compiled else [count_model([1, 2]), count_model([0, 1])]
    first, futures, submit = pmr.sample(targets, 20, tune=20, cores=2), [], pool.submit
    monkeypatch.setattr(routing, "_STEP_METHOD_SECONDS", 0)
    monkeypatch.setattr(
        pool, "submit", lambda *a, **k: futures.append(submit(*a, **k)) or futures[-1]
    )

    def press():
        while not any(future.done() for future in futures):
            time.sleep(0.05)
        time.sleep(0.5)
        os.kill(os.getpid(), signal.SIGINT)

    threading.Thread(target=press, daemon=True).start()
    fit = first.extend(seconds=300)
    assert fit.stopped_by == "interrupt"
    assert not any(thread.name.startswith("pymc-rivals") for thread in threading.enumerate())
    assert not concurrent.futures.wait([f for f in futures if not f.cancelled()], 60).not_done
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    assert_prefix(first, fit)
    monkeypatch.undo()
    more = fit.extend(5)
    assert more.summary()["draws"].sum() == fit.summary()["draws"].sum() + 5 * len(targets)
