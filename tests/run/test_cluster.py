"""Dask as people run it. The workers are threads of this process, unless they have to be wrong."""

import io
import pickle
import platform
import subprocess
import sys
import threading
import time
from collections import Counter
from importlib import metadata

import cloudpickle
import pytest
from distributed import Client, Future, LocalCluster, get_worker

import pymc_rivals as pmr
from pymc_rivals.run import looks as scoring
from pymc_rivals.run import shard
from pymc_rivals.run.workers import cluster
from pymc_rivals.stats import assessment

from ..helpers import Autoregression, assert_same_draws, location_models

DRAWN_BY = Counter()


class Slow(Autoregression):
    def step(self, state, rng, n):
        if "Dask" in threading.current_thread().name:
            DRAWN_BY[get_worker().address] += n
            time.sleep(n / 12_000)
        return super().step(state, rng, n)


@pytest.fixture
def client(tmp_path):
    """Its cluster has no worker yet."""
    local = {"host": "127.0.0.1", "dashboard_address": None, "local_directory": tmp_path}
    DRAWN_BY.clear()
    with (
        LocalCluster(
            n_workers=0, threads_per_worker=1, processes=False, protocol="tcp", **local
        ) as local_cluster,
        Client(local_cluster) as client,
    ):
        yield client


def join_later(client, monkeypatch):
    """Have the next call find no worker at its first look, as if they all joined after that."""
    looks, nthreads = [{}], client.nthreads
    monkeypatch.setattr(client, "nthreads", lambda: looks.pop() if looks else nthreads())


def test_workers_draw_score_and_assess_and_the_folder_is_the_clients(client, tmp_path, monkeypatch):
    targets, options = location_models(12), {"draws": 1500, "tune": 50, "random_seed": 0}
    alone, on_client = pmr.sample(targets, **options), Counter()

    def watch(owner, name):
        function = getattr(owner, name)
        is_main = lambda: threading.current_thread() is threading.main_thread()  # noqa: E731
        monkeypatch.setattr(
            owner, name, lambda *a: on_client.update([(name, is_main())]) or function(*a)
        )

    watch(scoring.Scorer, "_due")
    watch(assessment, "Assessment")
    client.cluster.scale(2)
    client.wait_for_workers(2)
    fit = pmr.sample(targets, executor=client, checkpoint=tmp_path / "run", **options)
    assert_same_draws(alone, fit)
    assert on_client["_due", True] < on_client["_due", False] / 3  # mostly the pilots'
    assert (on_client["Assessment", True], on_client["Assessment", False] >= 12) == (0, True)


@pytest.mark.parametrize("room", ["_MOST_RUNS", "_TRACE_BYTES"])
def test_a_worker_that_forgets_costs_only_time(client, monkeypatch, room):
    monkeypatch.setattr(shard, room, 0)
    client.cluster.scale(1)
    targets = [Autoregression(rho) for rho in (0, 0.3, 0.6, 0.8)]
    there = pmr.sample(targets, executor=client, random_seed=0)
    assert_same_draws(there, pmr.sample(targets, random_seed=0))


def test_an_adaptive_cluster_starts_from_no_worker(client):
    client.cluster.adapt(minimum=0, maximum=2, interval="100 ms")
    targets = [Slow(0.5) for _ in range(4)]
    there = pmr.sample(targets, 400, executor=client, random_seed=0)
    assert DRAWN_BY.total() >= 4 * 4 * 400
    assert_same_draws(there, pmr.sample(targets, 400, random_seed=0))


def test_a_worker_that_joins_later_takes_its_share(client):
    def join():
        while DRAWN_BY.total() < 4 * 20 * 250:  # the pilots are over, and each target has a worker
            time.sleep(0.05)
        client.cluster.scale(2)

    client.cluster.scale(1)
    threading.Thread(target=join, daemon=True).start()
    targets = [Slow(0.5) for _ in range(20)]
    there = pmr.sample(targets, 1500, executor=client, random_seed=0)
    assert len(DRAWN_BY) == 2
    assert min(DRAWN_BY.values()) > DRAWN_BY.total() / 5
    assert_same_draws(there, pmr.sample(targets, 1500, random_seed=0))


@pytest.mark.parametrize("noticed", [True, False], ids=["before a fetch", "during a fetch"])
def test_the_tasks_and_answers_of_a_lost_worker_are_redone(client, monkeypatch, noticed):
    result, reply, replaced = Future.result, cluster.Cluster.reply, []

    def replace_worker(future):
        if not replaced and any(client.processing().values()):  # other tasks are waiting
            replaced.append(True)
            client.cluster.scale(0)
            while future.status == "finished":
                time.sleep(0.05)
            client.cluster.scale(1)

    if noticed:
        spy = lambda pool, future: replace_worker(future) or reply(pool, future)  # noqa: E731
        monkeypatch.setattr(cluster.Cluster, "reply", spy)
    else:
        monkeypatch.setattr(cluster, "_PATIENCE", 1.0)
        monkeypatch.setattr(Future, "result", lambda f, *a: replace_worker(f) or result(f, *a))
    client.cluster.scale(1)
    client.wait_for_workers(1)
    targets = [Slow(0.5) for _ in range(8)]
    there = pmr.sample(targets, 1500, seconds=60, executor=client, random_seed=0)
    assert (there.stopped_by, len(DRAWN_BY)) == ("budget", 2)
    assert_same_draws(there, pmr.sample(targets, 1500, random_seed=0))


def test_a_worker_that_lacks_the_package_is_named(client, tmp_path, monkeypatch, caplog):
    client.cluster.scale(1)
    client.wait_for_workers(1)
    good, targets = set(client.nthreads()), [Slow(0.5) for _ in range(8)]
    command = [sys.executable, "-m", "dask", "worker", client.scheduler.address, "--no-nanny"]
    command += ["--host", "127.0.0.1", "--no-dashboard", "--local-directory", tmp_path]
    command += ["--preload", "import sys; sys.modules['pymc_rivals'] = None"]
    with subprocess.Popen(command, stderr=subprocess.DEVNULL) as process:
        try:
            client.wait_for_workers(2, timeout=120)
            (wrong,) = set(client.nthreads()) - good
            with pytest.raises(RuntimeError, match=f"{wrong} cannot import pymc_rivals.*Install"):
                pmr.sample(targets, executor=client)
            assert not DRAWN_BY
            join_later(client, monkeypatch)
            there = pmr.sample(targets, 400, executor=client, random_seed=0)
            assert f"{wrong} cannot import pymc_rivals" in caplog.text
            assert process.poll() is None
        finally:
            process.kill()
    assert_same_draws(there, pmr.sample(targets, 400, random_seed=0))


@pytest.mark.parametrize("late", [False, True], ids=["at the start", "joins later"])
@pytest.mark.parametrize("name", ["Python", "pymc"])
def test_a_worker_with_another_version_is_named(client, monkeypatch, name, late):
    from pymc_rivals.run.workers import on_dask

    def versions():
        is_client = threading.current_thread() is threading.main_thread()
        return real | {name: "4.0.0"} if is_client else real

    client.cluster.scale(1)
    client.wait_for_workers(1)
    real = on_dask.own_versions()
    monkeypatch.setattr(on_dask, "own_versions", versions)
    if late:
        join_later(client, monkeypatch)
    theirs = platform.python_version() if name == "Python" else metadata.version(name)
    with pytest.raises(RuntimeError, match=rf"has {name} {theirs}, and the client has 4\.0\.0"):
        pmr.sample([Slow(0.5)], executor=client)
    assert not DRAWN_BY


def test_dask_is_sent_no_bytecode_and_nothing_that_needs_this_package(client, monkeypatch):
    """Bytecode crashes a worker on another Python, and the scheduler may lack the package."""
    sent = []

    def watch(name):
        method = getattr(client, name)
        monkeypatch.setattr(client, name, lambda *a, **k: sent.append(a) or method(*a, **k))

    client.cluster.scale(1)
    client.wait_for_workers(1)
    watch("run")
    watch("submit")
    pmr.sample([lambda rng, n: rng.normal(size=n)], 100, executor=client)

    class Reader(pickle.Unpickler):
        def find_class(self, module, name):
            assert module.partition(".")[0] in {*sys.stdlib_module_names, "toolz"}
            assert name != "loads"  # which would hide a pickle from this reader
            return super().find_class(module, name)

    assert len(sent) > 2
    for call in sent:
        Reader(io.BytesIO(cloudpickle.dumps(call))).load()


def test_a_client_that_is_closed_during_the_run_costs_no_draws(client):
    def close():
        while sum(DRAWN_BY.values()) < 20_000:
            time.sleep(0.05)
        client.close()

    client.cluster.scale(1)
    threading.Thread(target=close, daemon=True).start()
    with pytest.raises(RuntimeError, match="closed during the run") as caught:
        pmr.sample([Slow(0.5)] * 2, 50_000, tune=0, executor=client)
    fit = caught.value.partial_fit
    assert fit.extend(10).summary()["draws"].sum() == fit.summary()["draws"].sum() + 20
