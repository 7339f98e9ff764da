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
from pymc_rivals.run.workers import pools, processes, routing, shipping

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


def test_spawned_processes_get_each_program_once_and_many_targets_in_a_task(alone, monkeypatch):
    programs, tasks, message = [], [], pools.Remote.message

    def watched(self, worker, task, whole):
        sent = message(self, worker, task, whole)
        programs.extend(token for token, content in sent.programs.items() if content)
        tasks.append(len(task.args[-1]))
        return sent

    monkeypatch.setattr(pools.Remote, "message", watched)
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
        fit = pmr.sample(mixture(), executor=process, **OPTIONS)
    assert_same_draws(alone, fit)
    assert isinstance(fit.failures["breaks"], RuntimeError)
    assert len(programs) == len(set(programs)) >= 2
    assert np.mean(tasks) > 4


def test_our_own_processes(alone, monkeypatch):
    monkeypatch.setattr(routing, "_STEP_METHOD_SECONDS", 0)
    used, reply = [], processes.Processes.reply
    monkeypatch.setattr(processes.Processes, "reply", lambda *a: used.append(1) or reply(*a))
    assert_same_draws(alone, pmr.sample(mixture(), cores=2, **OPTIONS))
    assert used


def test_a_daemon_that_may_not_start_processes_goes_on_by_itself(monkeypatch, caplog):
    """A worker of a ``multiprocessing.Pool`` is one."""
    targets = [count_model([1.0, 2.0])]
    expected = pmr.sample(targets, cores=1, **OPTIONS)
    monkeypatch.setattr(routing, "_STEP_METHOD_SECONDS", 0)
    monkeypatch.setattr(processes, "_processes", [])
    monkeypatch.setattr(multiprocessing.current_process(), "daemon", True)
    assert_same_draws(expected, pmr.sample(targets, cores=2, **OPTIONS))
    assert caplog.text.count("Worker processes cannot be used") == 1


def test_processes_need_no_main_guard(tmp_path):
    script = tmp_path / "unguarded.py"
    script.write_text(
        "import multiprocessing, pymc as pm, pymc_rivals as pmr\n"
        "multiprocessing.set_start_method('spawn')\n"
        "pmr.run.workers.routing._STEP_METHOD_SECONDS = 0\n"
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


def test_a_target_that_cannot_be_pickled_stays_in_the_caller(caplog):
    lock = threading.Lock()
    targets = {"ok": stats.norm(), "locked": lambda rng, n: rng.normal(lock.locked(), size=n)}
    with ProcessPoolExecutor(1) as pool:
        fit = pmr.sample(targets, executor=pool, random_seed=0)
    assert caplog.text.count("'locked' runs in this process: it cannot be pickled") == 1
    assert_same_draws(fit, pmr.sample(targets, random_seed=0))


def test_a_class_of_the_users_script_travels_by_value(monkeypatch):
    """Plain pickle would send its name, which means nothing to a worker."""
    local = type("Local", (), {"__module__": "__main__", "value": 3})
    monkeypatch.setattr("__main__.Local", local, raising=False)
    message = shipping.Parcel.of([local(), np.arange(3)]).content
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
