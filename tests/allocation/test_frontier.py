"""The draws that are made ahead. An error is ``mass / draws``, so the best guess is known."""

import numpy as np
import pytest

from pymc_rivals.allocation.allocation import UNLIMITED, Allocation
from pymc_rivals.allocation.frontier import Frontier
from pymc_rivals.allocation.ledger import GOES_ON, Ledger
from pymc_rivals.allocation.loss import Loss

PILOT = 100


def look(ledger, target, mass, draws):
    error = np.array([mass / draws])
    ledger.add(target, np.array([draws]), error, error, GOES_ON)


def frontier_of(masses, budget):
    ledger = Ledger(len(masses))
    allocation = Allocation(ledger, np.ones(len(masses)), Loss.of("max"), False, extra_share=1)
    for target, mass in enumerate(masses):
        look(ledger, target, mass, PILOT)
        allocation.admit(target, UNLIMITED)
    allocation.open(budget, None)
    return Frontier(allocation, lambda target: True)


@pytest.mark.parametrize(("budget", "aim"), [(1400, 400 + 650), (100_000, 4 * 400)])
def test_a_round_goes_far_but_neither_to_the_budget_nor_far_beyond_the_pilots(budget, aim):
    masses = np.arange(2, 6)
    frontier = frontier_of(masses, budget)
    thresholds, lengths = np.transpose([frontier.goal(target) for target in range(4)])
    np.testing.assert_allclose(lengths, aim * masses / masses.sum(), rtol=0.01)
    np.testing.assert_allclose(thresholds, masses.sum() / aim, rtol=0.01)


def test_a_deep_queue_waits_for_errors_before_it_plans_another_round():
    frontier, goals = frontier_of(np.ones(40), 40_000), {}
    while (target := frontier.next()) is not None:
        goals[target] = frontier.goal(target)
        frontier.started(target, goals[target][1])
    assert 16 < len(goals) < 40
    assert len(set(goals.values())) == 1
    for target, (_, length) in goals.items():
        look(frontier.ledger, target, 1, length)
        frontier.finished(target)
    assert frontier.goal(frontier.next())[0] < goals[0][0]


@pytest.mark.parametrize(("budget", "expected"), [(5000, None), (20_000, 1)])
def test_no_target_draws_ahead_if_a_busy_one_will_take_the_whole_budget(budget, expected):
    """The second target is needed only once the first has 10,000 draws."""
    frontier = frontier_of([100, 1], budget)
    frontier.started(frontier.next(), 2 * PILOT)
    assert frontier.next() == expected


def test_needed_targets_start_together_when_the_budget_is_planned_on_a_wrong_guess():
    frontier = frontier_of([5, 5, 5, 1], 1000)
    assert frontier.overlooked(lambda target: 300) == []
    frontier.started(3, 1000)
    assert frontier.next() is None
    assert frontier.overlooked(lambda target: 300) == [0, 1, 2]
