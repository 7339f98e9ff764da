"""Worker processes build, sample and assess the models of a `Models`, and no draw depends on it."""

import colorsys
import gc
import importlib
import multiprocessing
import os
import signal
import threading
import time
from collections import Counter
from functools import partial

import numpy as np
import pandas as pd
import pymc as pm
import pytest

import pymc_rivals as pmr
from pymc_rivals.run.workers import processes, routing

from ..helpers import assert_same_draws, group

OPTIONS = {"draws": 600, "tune": 100, "chains": 2, "random_seed": 0}
BUILT = Counter()


def table(groups=48):
    """Unsorted rows, with a group of one row, and one whose x are all zero."""
    rng = np.random.default_rng(0)
    keys = np.repeat(np.arange(groups), np.r_[1, rng.integers(2, 12, groups - 1)])
    rows = pd.DataFrame({"key": keys, "x": rng.normal(size=len(keys)) * (keys != 7)})
    return rows.assign(y=rng.normal(rows["x"])).sample(frac=1, random_state=0)


def regression(rows):
    BUILT[os.getpid()] += 1
    with pm.Model() as model:
        mean = pm.Normal("a") + pm.Normal("b") * rows["x"].to_numpy()
        pm.Normal("y", mean, 1, observed=rows["y"].to_numpy())
    return model


def untidy(rows):
    """One model cannot be built, one cannot start, and one has a structure of its own."""
    key = rows["key"].iloc[0]
    if key == 20:
        raise ZeroDivisionError("no such store")
    model = regression(rows.assign(y=np.inf) if key == 21 else rows)
    if key == 22:
        with model:
            pm.Normal("more")
    return model


@pytest.fixture
def replies(monkeypatch):
    """Have a call on two cores use processes, however small. This lists their replies."""
    found, reply = [], processes.Processes.reply

    def expect(workers, *estimates, **more):
        if workers._may_use_processes:
            workers.use_processes("thread", 2)

    monkeypatch.setattr(routing, "cpu_count", lambda: 2)
    monkeypatch.setattr(routing.Workers, "expect", expect)
    monkeypatch.setattr(
        processes.Processes, "reply", lambda *a: found.append(reply(*a)) or found[-1]
    )
    return found


@pytest.fixture(scope="module")
def models():
    return pmr.Models(regression, table(), "key")


@pytest.fixture(scope="module")
def alone(models):
    return pmr.sample(models, cores=1, **OPTIONS)


def test_the_caller_builds_few_models_and_the_draws_are_the_same(models, alone, replies):
    BUILT.clear()
    fit = pmr.sample(models, cores=2, **OPTIONS)
    assert len({reply.worker for reply in replies}) == 2
    assert BUILT[os.getpid()] < len(models) / 2
    assert_same_draws(alone, fit)
    assert_same_draws(alone, pmr.sample(dict(models), cores=2, **OPTIONS))
    assert fit.history.equals(alone.history)
    for key in (0, 7, 30):
        assert group(fit[key], "observed_data").equals(group(alone[key], "observed_data"))
    assert_same_draws(fit.extend(200), pmr.sample(models, cores=1, **OPTIONS | {"draws": 800}))


def test_models_that_fail_or_differ_fare_as_they_do_in_the_caller(replies):
    models = pmr.Models(untidy, table(), "key")
    here, there = (pmr.sample(models, cores=cores, **OPTIONS) for cores in (1, 2))
    assert replies
    assert_same_draws(here, there)
    assert list(there.failures) == [20, 21]
    assert [*map(str, there.failures.values())] == [*map(str, here.failures.values())]


def test_a_checkpoint_of_processes_goes_on_in_the_caller(models, alone, replies, tmp_path):
    pmr.sample(models, cores=2, checkpoint=tmp_path, **OPTIONS)
    assert replies
    assert_same_draws(alone, pmr.load(tmp_path))
    longer = pmr.sample(models, cores=1, checkpoint=tmp_path, **OPTIONS | {"draws": 700})
    assert_same_draws(longer, alone.extend(100))


@pytest.mark.parametrize("name", ["prior", "posterior_predictive", "log_likelihood"])
def test_processes_add_the_same_group_as_the_caller(alone, replies, name):
    models = pmr.Models(untidy, table(), "key")
    call = {
        "prior": partial(pmr.sample_prior_predictive, random_seed=0),
        "posterior_predictive": partial(pmr.sample_posterior_predictive, alone, random_seed=0),
        "log_likelihood": partial(pmr.compute_log_likelihood, alone),
    }[name]
    if name == "log_likelihood":  # which cannot be had of a variable that was not fitted
        models = pmr.Models(untidy, table().query("key != 22"), "key")
    with pytest.warns(UserWarning, match="no such store") as caught:
        here, there = (call(models, cores=cores) for cores in (1, 2))
    assert replies
    assert str(caught[0].message) == str(caught[1].message)
    assert list(here) == list(there)
    for key in set(models) - {20}:
        assert group(here[key], name).equals(group(there[key], name))


def test_processes_give_the_same_scores_and_refusals(models, alone, replies):
    score = partial(pmr.score, alone, models, pointwise=True, random_seed=0)
    assert score(cores=2).equals(score(cores=1))
    assert replies
    with pytest.raises(ValueError, match="sample_vars names 'c'"):
        pmr.sample_posterior_predictive(alone, models, var_names="y", sample_vars="c", cores=2)


def test_a_missing_key_comes_back_from_processes(replies):
    rows = table().assign(shop=lambda rows: rows["key"].where(rows["key"] != 9), region="north")
    models = pmr.Models(regression, rows, ["region", "shop"])
    fit, found = pmr.sample(models, cores=2, **OPTIONS), []
    for cores in (1, 2):
        options = {"cores": cores, "random_seed": 0}
        both = pmr.sample_posterior_predictive(fit, models, **options)
        prior = pmr.sample_prior_predictive(models, **options)
        estimates = both.estimates(group="posterior_predictive"), prior.estimates(group="prior")
        found.append([*estimates, pmr.score(fit, models, **options)])
    assert all(here.equals(there) for here, there in zip(*found, strict=True))


def test_processes_pool_as_the_caller_does(alone, replies):
    models = pmr.Models(untidy, table().query("key != 22"), "key")
    with pytest.raises(ValueError, match="Target 21: Its model observes other values"):
        pmr.pool(alone, models, "a", cores=2, **OPTIONS)
    first = alone.select([key for key in alone if key != 21])
    with pytest.warns(UserWarning, match="no such store") as caught:
        here, there = (pmr.pool(first, models, "a", cores=cores, **OPTIONS) for cores in (1, 2))
    assert {warning.filename for warning in caught if "no such" in str(warning.message)} == {
        __file__
    }
    assert any(isinstance(reply.result[0][0], dict) for reply in replies if reply.result)
    assert here.population.equals(there.population)
    assert_same_draws(here, there)


@pytest.mark.parametrize("after", [1, 12], ids=["while building", "while sampling"])
def test_a_process_that_is_killed_changes_no_draw(models, alone, replies, monkeypatch, after):
    submit, killed = processes.Processes.submit, []

    def killing(pool, worker, task, whole):
        future = submit(pool, worker, task, whole)
        if len(replies) >= after and not killed:
            killed.extend(worker.executor._processes)
            os.kill(killed[0], signal.SIGKILL)
        return future

    monkeypatch.setattr(processes.Processes, "submit", killing)
    assert_same_draws(alone, pmr.sample(models, cores=2, **OPTIONS))
    assert killed


def test_a_build_that_a_worker_cannot_repeat_stays_in_the_caller(alone, replies, caplog):
    home = os.getpid()

    def build(rows):
        return regression(rows.assign(y=rows["y"] + (os.getpid() != home)))

    models = pmr.Models(build, table(), "key")
    assert_same_draws(alone, pmr.sample(models, cores=2, **OPTIONS))
    score = partial(pmr.score, alone, models, random_seed=0)
    assert score(cores=2).equals(score(cores=1))
    assert caplog.text.count("a worker built another model") == 2


SHOP = """
import functools
import pymc as pm
import {name}_settings as settings

@functools.cache
def cached(key):
    return settings.SHIFTS.get(key, 0)

def importing(key):
    from {name}_settings import SHIFTS
    return SHIFTS.get(key, 0)

def of_a_class(key):
    return settings.Shop.shifts.get(key, 0)

def build(rows):
    with pm.Model() as model:
        mean = pm.Normal("a") + pm.Normal("b") * rows["x"].to_numpy()
        pm.Normal("y", mean, 1, observed=rows["y"].to_numpy() + {name}(rows["key"].iloc[0]))
    return model
"""


@pytest.mark.parametrize("name", ["cached", "importing", "of_a_class"])
def test_workers_see_a_setting_that_was_changed_for_one_group(
    name, replies, tmp_path, monkeypatch, caplog
):
    (tmp_path / f"{name}_shop.py").write_text(SHOP.format(name=name))
    (tmp_path / f"{name}_settings.py").write_text("SHIFTS = {}\nclass Shop: shifts = SHIFTS")
    before = processes._surroundings()
    monkeypatch.setattr(processes, "_surroundings", lambda: before)  # which spares a restart
    monkeypatch.syspath_prepend(tmp_path)
    shop = importlib.import_module(f"{name}_shop")
    shop.settings.SHIFTS[29] = 50
    models = pmr.Models(shop.build, table(), "key")
    fit = pmr.sample(models, cores=2, **OPTIONS)
    assert group(fit[29], "observed_data")["y"].min() > 40
    assert pmr.score(fit, models, cores=2)["mae"][29] < 40
    stays = 2 * (name == "importing")
    assert caplog.text.count("this process alone") == caplog.text.count("move that import") == stays


def test_a_build_that_cannot_be_pickled_stays_in_the_caller(alone, replies, caplog):
    lock = threading.Lock()
    models = pmr.Models(lambda rows: lock.locked() or regression(rows), table(), "key")
    assert_same_draws(alone, pmr.sample(models, cores=2, **OPTIONS))
    assert "cannot be pickled" in caplog.text


def test_processes_are_kept_for_later_calls_until_a_module_is_reloaded(models, replies):
    def workers_of_a_call():
        replies.clear()
        pmr.sample(models, cores=2, **OPTIONS)
        return {reply.worker for reply in replies}

    first = workers_of_a_call()
    child = multiprocessing.get_context("fork").Process(target=gc.collect)  # as pm.sample forks
    child.start()
    child.join()
    assert workers_of_a_call() == first
    assert processes.running_processes() == 2
    importlib.reload(colorsys)
    assert processes.running_processes() == 0


def grow(stop):
    """Hold more memory than loky allows by default, for longer than it takes to notice."""
    BUILT["held"] = np.ones(400 << 17)
    time.sleep(1.2)
    return os.getpid()


def test_a_process_is_not_replaced_as_its_shard_grows():
    pool = processes.Processes(1)
    (worker,) = pool.threads()
    tasks = (lambda stop: os.getpid(), grow, lambda stop: os.getpid())
    assert len({pool.reply(pool.submit(worker, task, True)).result for task in tasks}) == 1
    worker.kill()


def test_a_series_of_small_calls_starts_processes_in_the_end(monkeypatch):
    monkeypatch.setattr(processes, "_missed", [])
    starts = [processes.pays_to_start(0.1) for _ in range(1000)]
    assert not starts[0]
    assert 1 < sum(starts) < 100
    assert processes.pays_to_start(100)
