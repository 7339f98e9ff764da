"""Calls from several threads at once, as a web service or Dask makes them."""

import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import numpy as np
import pymc as pm
import pytest
from threadpoolctl import ThreadpoolController

import pymc_rivals as pmr
from pymc_rivals.nuts.sampler import NutsSampler
from pymc_rivals.run.workers import blas
from pymc_rivals.util import threads

from ..helpers import GAUSSIANS, Autoregression, assert_same_draws, build, group, location_models


@pytest.fixture(autouse=True)
def frequent_switches():
    interval = sys.getswitchinterval()
    sys.setswitchinterval(1e-5)
    yield
    sys.setswitchinterval(interval)


def test_each_thread_gets_its_own_posteriors():
    def counts(y):
        pm.Poisson("y", pm.Exponential("lam", 0.1), observed=y)

    def means(models):
        fit = pmr.sample(models, 20, tune=100, chains=1, random_seed=0, on_error="raise")
        return [float(group(entry)["lam"].mean()) for entry in fit.values()]

    rng, rates = np.random.default_rng(0), (3, 30)
    models = [[build(counts, rng.poisson(rate, 1000)) for _ in range(100)] for rate in rates]
    means(models[0][:2])
    with ThreadPoolExecutor(2) as threads:
        for rate, found in zip(rates, threads.map(means, models), strict=True):
            np.testing.assert_allclose(found, rate, rtol=0.1)


def test_threads_may_extend_one_fit():
    fit, budgets = pmr.sample(GAUSSIANS, random_seed=0), (5000, 9000, 7000)
    with ThreadPoolExecutor(3) as threads:
        for more, longer in zip(budgets, threads.map(fit.extend, budgets), strict=True):
            assert_same_draws(longer, pmr.sample(GAUSSIANS, 1000 + more, random_seed=0))


@pytest.fixture
def blas_threads():
    """A function that gives the threads which BLAS would use for its caller."""
    libraries = ThreadpoolController().select(user_api="blas")

    def count():
        return max((library.num_threads for library in libraries.lib_controllers), default=1)

    if count() == 1:
        pytest.skip("BLAS has one thread anyway, or cannot be limited.")
    count.libraries = libraries
    return count


class Calls(Autoregression):
    """Calls a function whenever it draws."""

    def __init__(self, function):
        super().__init__(0)
        self.function = function

    def step(self, state, rng, n):
        if n > 3:  # and so not the trial of the input
            self.function()
        return super().step(state, rng, n)


def test_blas_is_limited_for_one_thread_after_another(blas_threads):
    before, seen = blas_threads(), set()
    targets = [Calls(lambda: seen.add(blas_threads()))]
    pmr.sample(targets, 100)
    with ThreadPoolExecutor(1) as thread:
        thread.submit(pmr.sample, targets, 100).result()
    assert (seen, blas_threads()) == ({1}, before)


def test_blas_is_limited_until_the_last_call_ends(blas_threads):
    before, seen = blas_threads(), set()
    first_began, second_began = threading.Event(), threading.Event()
    with ThreadPoolExecutor(2) as threads:

        def wait_for_the_second():
            first_began.set()
            assert second_began.wait(60)

        def outlast_the_first():
            second_began.set()
            first.result(60)
            seen.add(blas_threads())

        first = threads.submit(pmr.sample, [Calls(wait_for_the_second)], 100)
        assert first_began.wait(60)
        threads.submit(pmr.sample, [Calls(outlast_the_first)], 100).result()
        assert (seen, blas_threads()) == ({1}, before)


@pytest.mark.parametrize("own_pool", [True, False], ids=["cores", "executor"])
def test_a_limit_that_is_each_threads_own_reaches_the_pools(blas_threads, own_pool, monkeypatch):
    """The libraries are made to behave as MKL does."""
    limits, seen, advance = threading.local(), set(), NutsSampler.draw
    for kind in {type(library) for library in blas_threads.libraries.lib_controllers}:
        monkeypatch.setattr(kind, "get_num_threads", lambda self: getattr(limits, self.filepath, 8))
        monkeypatch.setattr(
            kind, "set_num_threads", lambda self, n: setattr(limits, self.filepath, n)
        )

    def watched(*args):
        seen.add((threading.current_thread() is threading.main_thread(), blas_threads()))
        return advance(*args)

    monkeypatch.setattr(NutsSampler, "draw", staticmethod(watched))
    with ThreadPoolExecutor(1) as thread:
        options = {"cores": 2} if own_pool else {"executor": thread}
        pmr.sample(location_models(2), 50, tune=50, **options)
        assert seen == {(False, 1)}
        assert blas_threads() == thread.submit(blas_threads).result() == 8


def test_a_blas_that_cannot_be_limited_is_pointed_out(blas_threads, monkeypatch, caplog):
    for kind in {type(library) for library in blas_threads.libraries.lib_controllers}:
        monkeypatch.setattr(kind, "set_num_threads", lambda self, n: None)
    blas._warn_once.cache_clear()
    pmr.sample(GAUSSIANS, 100)
    assert caplog.text.count("BLAS cannot be held to one thread") == 1


@pytest.mark.parametrize(("running", "expected"), [(1, 2), (4, 6), (16, 16)])
def test_threads_that_mostly_wait_are_held_back(running, expected, monkeypatch):
    """On made-up clocks, at most so many of 16 threads can run at once."""
    now, limit = SimpleNamespace(own=0.0, wall=0.0), threads.ThreadLimit(16)
    clocks = SimpleNamespace(thread_time=lambda: now.own, perf_counter=lambda: now.wall)
    monkeypatch.setattr(threads, "time", clocks)
    for _ in range(20):
        with limit.clocking():
            now.own, now.wall = now.own + min(running / limit.size, 1), now.wall + 1
    assert running <= limit.size <= expected


def test_a_map_on_threads_keeps_the_order_and_raises_the_first_error():
    def inverse(x):
        time.sleep(0.001 * (x % 3))
        return 1 / (x - 150) + [0][x == 151]

    assert threads.thread_map(inverse, range(150), 4) == [*map(inverse, range(150))]
    with pytest.raises(ZeroDivisionError):
        threads.thread_map(inverse, range(300), 4)
