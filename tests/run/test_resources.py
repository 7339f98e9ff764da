"""The time that is set aside for putting a result together."""

from types import SimpleNamespace

import pytest

import pymc_rivals as pmr
from pymc_rivals.run import resources

from ..helpers import GAUSSIANS, traces_of


def reserve(monkeypatch, tick, start=0.0, waiting=0.0):
    """The reserve if diagnostics take 1 ms, on made-up clocks. A thread's moves by ``tick``."""
    monkeypatch.undo()
    trace, now = traces_of(pmr.sample(GAUSSIANS, 100))[0], SimpleNamespace(own=start, wall=start)

    def diagnose(draws):
        now.own += 0.001
        now.wall += 0.001 + waiting

    clocks = SimpleNamespace(
        thread_time=lambda: now.own // tick * tick, perf_counter=lambda: now.wall
    )
    monkeypatch.setattr(resources, "diagnose", diagnose)
    monkeypatch.setattr(resources, "time", clocks)
    return resources.FinishingTime(1).after(trace.nbytes, trace, [trace])


@pytest.mark.parametrize("start", [0, 0.014], ids=["within a tick", "across a tick"])
def test_the_reserve_on_a_clock_as_coarse_as_that_of_windows(monkeypatch, start):
    fine = reserve(monkeypatch, 1e-12)
    assert reserve(monkeypatch, 1 / 64, start) == pytest.approx(fine)
    assert fine > 0.001


def test_the_reserve_leaves_out_the_wait_for_other_threads(monkeypatch):
    assert reserve(monkeypatch, 1e-12, waiting=0.02) == pytest.approx(reserve(monkeypatch, 1e-12))


def test_a_byte_of_a_long_trace_is_reserved_more_time_than_one_of_a_short_trace(monkeypatch):
    monkeypatch.setattr(resources, "_time_diagnostics", lambda trace: 1e-6)
    fits = (pmr.sample(GAUSSIANS[:1], n, max_draws=n) for n in (500, 2000, 64_000))
    reserves = [resources.FinishingTime(1).after(10**6, x, [x]) for (x,) in map(traces_of, fits)]
    assert reserves[0] <= reserves[1] < reserves[2] / 2


def test_a_run_against_the_clock_stops_early_by_its_reserve(monkeypatch):
    monkeypatch.setattr(resources.FinishingTime, "after", lambda *args: 1e9)
    fit = pmr.sample(GAUSSIANS, 100_000, seconds=600)
    assert (fit.stopped_by, fit.summary()["draws"].sum() < 100_000) == ("seconds", True)
