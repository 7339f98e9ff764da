"""The allocation with wanting looks, against a plain slow version, on made-up looks."""

from typing import NamedTuple

import numpy as np
import pytest

from pymc_rivals.allocation import greedy
from pymc_rivals.allocation.allocation import UNLIMITED, Allocation
from pymc_rivals.allocation.ledger import ENDS, SATISFIED, UNJUDGED, WANTING, Ledger
from pymc_rivals.allocation.loss import Loss

PILOT = 20


class Course(NamedTuple):
    """All of one target's looks."""

    draws: np.ndarray
    priorities: np.ndarray
    wanting: np.ndarray


def made_up(rng):
    """Priorities rise now and then, in some runs they tie, and a converged target may relapse."""
    courses, noise, ties = [], rng.choice([0, 0.1, 0.5]), rng.random() < 0.3
    for _ in range(rng.integers(2, 9)):
        draws = PILOT + np.r_[0, rng.integers(1, 10, rng.integers(3, 40)).cumsum()]
        priorities = rng.lognormal(0, 1) * rng.lognormal(0, noise, draws.size) * PILOT / draws
        wanting = rng.random(draws.size) < np.where(draws < rng.exponential(40), 0.9, 0.15)
        courses.append(Course(draws, priorities.round(1) if ties else priorities, wanting))
    return courses


def one_block_at_a_time(courses, total, share):
    """Each target's draws. Every look is judged, and the bare rule is run afresh at each turn."""

    def going(at):
        return [t for t, course in enumerate(courses) if at[t] + 1 < len(course.draws)]

    def leader(at):
        return max(going(at), key=lambda t: courses[t].priorities[at[t]], default=None)

    def lengths(at):
        return np.array([course.draws[i] for course, i in zip(courses, at, strict=True)])

    at = [0] * len(courses)
    while lengths(at).sum() < total:
        bare = [0] * len(courses)
        while bare[t := leader(bare)] < at[t]:
            bare[t] += 1
        extra, spent = (lengths(at) - lengths(bare)).sum(), (lengths(at) - PILOT).sum()
        wanting = [t for t in going(at) if courses[t].wanting[at[t]] and extra <= share * spent]
        last = min(wanting, key=lambda t: lengths(at)[t]) if wanting else leader(at)
        at[last] += 1
    draws = lengths(at)
    draws[last] -= draws.sum() - total
    return draws


def pilots_of(courses, share):
    ledger = Ledger(len(courses))
    ledger.rising[:] = True
    allocation = Allocation(ledger, np.ones(len(courses)), Loss.of("max"), False, share)
    for target, (draws, priorities, _) in enumerate(courses):
        ledger.add(target, draws, priorities, priorities, ENDS)
        allocation.admit(target, UNLIMITED)
    return allocation


def spend(allocation, courses, total):
    """Judge only the deciding looks, and allocate again until none of them is found wanting."""
    truth = np.where(np.concatenate([course.wanting for course in courses]), WANTING, SATISFIED)
    opening, need = allocation.copy(), allocation.ledger.looks["need"]
    while True:
        allocation.open(total, None)
        assert allocation.advance()[0] == greedy.BUDGET
        looks = allocation.deciding_looks()
        looks = looks[need[looks] == UNJUDGED]
        need[looks] = truth[looks]
        if WANTING not in truth[looks]:
            return allocation.rivals["used"].tolist()
        allocation.rewind(opening)


@pytest.mark.parametrize("share", [0.05, 0.2, 0.5, 1])
def test_judging_the_deciding_looks_gives_the_plain_rule_at_once_and_in_instalments(share):
    for seed in range(150):
        rng = np.random.default_rng(seed)
        courses = made_up(rng)
        least, most = PILOT * len(courses), sum(course.draws[-1] for course in courses)
        extended = pilots_of(courses, share)
        for total in np.sort(rng.integers(least + 1, most, 3)).tolist():
            expected = one_block_at_a_time(courses, total, share).tolist()
            assert spend(pilots_of(courses, share), courses, total) == expected, seed
            assert spend(extended, courses, total) == expected, seed


def test_a_look_that_the_threshold_passes_can_use_up_the_share_for_good():
    """The first target's second look does so, before the bare rule takes a block that frees it."""
    courses = [
        Course(PILOT + np.array([0, 1, 7, 9, 40]), np.array([1, 50, 5, 4, 1]), np.arange(5) < 2),
        Course(PILOT + np.array([0, 20, 40, 60]), np.array([99, 3, 2, 1]), np.arange(4) == 1),
    ]
    expected = one_block_at_a_time(courses, 89, 0.2).tolist()
    assert spend(pilots_of(courses, 0.2), courses, 89) == expected == [49, 40]


def test_with_draws_to_spare_few_looks_are_judged():
    draws = np.arange(PILOT, 1000, 10)
    courses = [Course(draws, mass / draws, draws < 50) for mass in (0.001, 1, 2, 3)]
    allocation = pilots_of(courses, 0.2)
    assert spend(allocation, courses, 1500)[0] == 50
    judged = allocation.history["need"] != UNJUDGED
    assert judged.sum() < 0.2 * judged.size
