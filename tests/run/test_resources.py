"""The time that is set aside for putting a result together."""

from types import SimpleNamespace

import pytest

import pymc_rivals as pmr
from pymc_rivals.run import resources

from ..helpers import GAUSSIANS, traces_of


def reserve(monkeypatch, tick, start=0.0, waiting=0.0):
    """The reserve if diagnostics take 1 ms, on made-up clocks. A thread's moves by ``tick``."""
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
    assert reserve(monkeypatch, 1 / 64, start) == pytest.approx(resources._FINISHING * 0.001)


def test_the_reserve_leaves_out_the_wait_for_other_threads(monkeypatch):
    found = reserve(monkeypatch, 1e-12, waiting=0.02)
    assert found == pytest.approx(resources._FINISHING * 0.001)
