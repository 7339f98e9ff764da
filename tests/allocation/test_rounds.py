"""The draws that are made ahead. An error is ``mass / draws``, so the best guess is known."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pymc_rivals as pmr
from pymc_rivals.allocation.allocation import UNLIMITED, Allocation
from pymc_rivals.allocation.ledger import GOES_ON, Ledger
from pymc_rivals.allocation.loss import Loss
from pymc_rivals.allocation.rounds import plan_round
from pymc_rivals.run import loop

from ..helpers import location_models, traces_of

PILOT = 100


def round_of(masses, budget, ahead=None, is_fixed=True):
    ledger = Ledger(len(masses))
    allocation = Allocation(ledger, np.ones(len(masses)), Loss.of("max"), False, extra_share=1)
    for target, mass in enumerate(masses):
        error = np.array([mass / PILOT])
        ledger.add(target, np.array([PILOT]), error, error, GOES_ON)
        ledger.reach[target], ledger.due[target] = PILOT, PILOT + 1
        allocation.admit(target, UNLIMITED)
    allocation.open(budget, None)
    ahead = np.ones(len(masses), bool) if ahead is None else np.array(ahead)
    return plan_round(allocation, int(np.argmax(masses)), ahead, is_fixed)


@settings(max_examples=50, derandomize=True, deadline=None)
@given(st.lists(st.floats(1, 1000), min_size=2, max_size=20), st.integers(2, 500), st.booleans())
def test_a_round_plans_no_draw_that_the_rule_would_not_make(masses, times, is_fixed):
    """In the end the rule gives each target ``mass / threshold`` draws, or leaves it its pilot."""
    budget = times * PILOT * len(masses)
    lengths, threshold = round_of(masses, budget, is_fixed=is_fixed)
    best = np.maximum(np.array(masses) / threshold, PILOT)
    assert PILOT * len(masses) < best.sum() < budget
    planned = [lengths.get(target, PILOT) for target in range(len(masses))]
    assert planned == pytest.approx(best, abs=1)


def test_only_the_awaited_target_and_those_that_may_draw_ahead_are_planned():
    assert round_of([5, 4, 4, 4], 10_000, [False, True, False, True]).lengths.keys() == {0, 1, 3}


def test_a_run_takes_few_rounds_and_wastes_few_draws(monkeypatch):
    rounds = []
    monkeypatch.setattr(loop, "plan_round", lambda *a: rounds.append(1) or plan_round(*a))
    fit = pmr.sample(location_models(100), 2000, random_seed=0)
    assert len(rounds) < 30
    assert sum(trace.length for trace in traces_of(fit)) < 1.05 * 100 * 2000
