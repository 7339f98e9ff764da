"""The same draws wherever they are made."""

import multiprocessing
import os
import signal
import subprocess
import sys
import threading
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest
from scipy import stats

import pymc_rivals as pmr
from pymc_rivals.run.workers import dispatcher, pools, shipping

from ..helpers import Autoregression, Breaks, assert_same_draws, count_model, location_models

OPTIONS = {"draws": 200, "tune": 50, "random_seed": 0}


def mixture():
    return location_models(60) | {
        "steps": count_model([1.0, 2.0]),
        "events": pmr.PoissonChangepoints([1, 2, 2.1, 2.2], 10),
        "function": lambda rng, n: rng.normal(size=n),
        "breaks": Breaks(50),
    }


@pytest.fixture(scope="module")
def alone():
    return pmr.sample(mixture(), cores=1, **OPTIONS)


def test_threads(alone):
    with ThreadPoolExecutor(3) as threads:
        assert_same_draws(alone, pmr.sample(mixture(), executor=threads, **OPTIONS))


def test_spawned_processes_get_each_program_once_and_tasks_in_batches(alone, monkeypatch):
    sent, pack = [], shipping.Shipper.pack

    def watched(self, job, lacks):
        sent.append((len(job), lacks))
        return pack(self, job, lacks)

    monkeypatch.setattr(shipping.Shipper, "pack", watched)
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
        fit = pmr.sample(mixture(), executor=process, **OPTIONS)
    assert_same_draws(alone, fit)
    assert isinstance(fit.failures["breaks"], RuntimeError)
    assert sum(bool(lacks) for _, lacks in sent) <= 4  # two programs, two jobs in flight
    assert np.mean([size for size, _ in sent]) > 4


def test_our_own_processes(alone, monkeypatch):
    monkeypatch.setattr(dispatcher, "_WORTH_PROCESSES", 0)
    used, receive = [], pools.ProcessPool.receive
    monkeypatch.setattr(pools.ProcessPool, "receive", lambda *a: used.append(1) or receive(*a))
    assert_same_draws(alone, pmr.sample(mixture(), cores=2, **OPTIONS))
    assert used


def test_a_daemon_that_may_not_start_processes_goes_on_by_itself(monkeypatch, caplog):
    """A worker of a ``multiprocessing.Pool`` is one."""
    targets = [count_model([1.0, 2.0])]
    expected = pmr.sample(targets, cores=1, **OPTIONS)
    monkeypatch.setattr(dispatcher, "_WORTH_PROCESSES", 0)
    monkeypatch.setattr(multiprocessing.current_process(), "daemon", True)
    assert_same_draws(expected, pmr.sample(targets, cores=2, **OPTIONS))
    assert caplog.text.count("No worker processes could be started") == 1


def test_processes_need_no_main_guard(tmp_path):
    script = tmp_path / "unguarded.py"
    script.write_text(
        "import multiprocessing, pymc as pm, pymc_rivals as pmr\n"
        "multiprocessing.set_start_method('spawn')\n"
        "pmr.run.workers.dispatcher._WORTH_PROCESSES = 0\n"
        "with pm.Model() as model:\n"
        "    pm.Poisson('k', 3.0)\n"
        "print(pmr.sample([model], 20, tune=10, cores=2).summary()['draws'][0])\n"
    )
    done = subprocess.run([sys.executable, script], capture_output=True, text=True, check=True)
    assert done.stdout == "20\n"


class Assassin(Autoregression):
    """Kills the first worker that takes it beyond its pilot."""

    def __init__(self, marker):
        super().__init__(0.5, 10)
        self.marker, self.home = marker, os.getpid()

    def step(self, state, rng, n):
        if os.getpid() != self.home and n < 100 and not self.marker.exists():
            self.marker.touch()
            os.kill(os.getpid(), signal.SIGKILL)
        return super().step(state, rng, n)


def test_a_dask_cluster_also_when_a_worker_is_killed(alone, tmp_path):
    from distributed import Client, LocalCluster

    local = {"host": "127.0.0.1", "dashboard_address": None, "local_directory": tmp_path}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **local) as cluster,
        Client(cluster) as client,
    ):
        assert_same_draws(alone, pmr.sample(mixture(), executor=client, **OPTIONS))
        targets = location_models(30) | {"assassin": Assassin(tmp_path / "killed")}
        options = OPTIONS | {"weights": {"assassin": 10}}
        fit = pmr.sample(targets, executor=client, **options)
    assert (tmp_path / "killed").exists()
    assert_same_draws(fit, pmr.sample(targets, **options))


def test_a_target_that_cannot_travel_is_refused():
    lock = threading.Lock()
    targets = {"ok": stats.norm(), "locked": lambda rng, n: rng.normal(lock.locked(), size=n)}
    with (
        ProcessPoolExecutor(1) as pool,
        pytest.raises(TypeError, match="'locked' cannot be pickled"),
    ):
        pmr.sample(targets, executor=pool)


def test_a_class_of_the_users_script_travels_by_value(monkeypatch):
    """Plain pickle would send its name, which means nothing to a worker."""
    local = type("Local", (), {"__module__": "__main__", "value": 3})
    monkeypatch.setattr("__main__.Local", local, raising=False)
    message = shipping.dumps([local(), np.arange(3)])
    code = "import pickle, sys; print(pickle.load(sys.stdin.buffer)[0].value)"
    assert subprocess.check_output([sys.executable, "-c", code], input=message).strip() == b"3"


@pytest.mark.parametrize("kind", [ThreadPoolExecutor, ProcessPoolExecutor])
def test_a_closed_executor_is_refused_but_its_fit_goes_on_here(kind, caplog):
    targets, options = [stats.norm(), stats.norm(0, 3)], {"random_seed": 0, "min_draws": 50}
    with kind(1) as executor:
        scheduler = pmr.Scheduler(targets, executor=executor, **options)
    assert_same_draws(scheduler.run(100).extend(100), pmr.sample(targets, 200, **options))
    assert "executor is closed, so the run goes on" in caplog.text
    with pytest.raises(ValueError, match="executor is closed"):
        pmr.sample(targets, executor=executor)
