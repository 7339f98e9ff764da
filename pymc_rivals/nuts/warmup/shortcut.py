"""Find out whether the first chain of a target has settled early, and which move suits it.

The chain practises in short rounds, between which its Gaussian is fitted again. If it mixes well,
it leaves a `Lesson`, and the target's other chains need only get to where it is.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ...samplers.protocol import USUAL_ACCEPT
from .warming import Lesson, Round, Warming

LEAST_TUNE = 300
"""A shorter warm-up has no room for the practice."""
_ROUND, _MOST_ROUNDS = 40, 3
_FIRST_STEPS, _MOST_STEPS = 3, 12
_REJECTED = 0.05
"""The share of its proposals that split HMC may reject at the usual ``target_accept``. It goes as
the square root of the share that NUTS may reject."""
_ONE_STEP = 1.5
"""Rejections fall as the square of the steps, but a single step has this many times more."""
_SETTLED, _SPLIT_MIXES = 0.45, 0.25
"""The most that an element's draws may be correlated with the next, beyond chance: for the warm-up
to end early, and for split HMC to be used."""
_APPROACH, _BURN_IN = 8, 16
"""The transitions of a chain that has taken a lesson: by NUTS, and then by the lesson's move."""
_LONG_STAY, _LEAST_ACCEPTED = 6, 0.88
"""Split HMC is given up if a pilot has so many rejections in a row, or a lower acceptance rate."""


def lessons_of(
    warming: Warming, target_accepts: Mapping[int, float], may_end_early: bool, stop: np.ndarray
) -> dict[int, Lesson]:
    """Have those paused chains practise, and return the lessons of the ones that have settled.

    Unless the warm-up ``may_end_early``, only a lesson of split HMC is worth passing on.
    """
    rounds = _settled_under_nuts(warming, [*target_accepts], _ROUND, stop)
    most = {i: min(round(own.steps), _MOST_STEPS) for i, own in rounds.items()}
    chosen = _split_steps(warming, most, target_accepts, stop)
    if may_end_early:
        others = [i for i in rounds if i not in chosen]
        chosen |= dict.fromkeys(_settled_under_nuts(warming, others, 2 * _ROUND, stop), 0)
    return warming.lessons(chosen)


def follow(warming: Warming, lessons: Mapping[int, Lesson], until: int, stop: np.ndarray) -> None:
    """Give their lessons to chains that have come within reach, and let them forget their starts.

    They go on at least ``until`` that transition.
    """
    warming.teach(lessons)
    warming.practise(dict.fromkeys(lessons, 0), _APPROACH, stop)
    warming.practise({i: own.split_steps for i, own in lessons.items()}, _BURN_IN, stop, until)


def sticks(stats: np.ndarray) -> bool:
    """Tell from a pilot's `chain.STATS` (chain, draw) if split HMC does worse than is safe."""
    if stats.shape[1] < _LONG_STAY:
        return False
    stayed = (stats["energy_error"] == 0) & (stats["acceptance_rate"] < 1)
    has_long_stay = sliding_window_view(stayed, _LONG_STAY, axis=1).all(axis=2).any()
    return bool(has_long_stay or stats["acceptance_rate"].mean() < _LEAST_ACCEPTED)


def _settled_under_nuts(
    warming: Warming, at: Sequence[int], count: int, stop: np.ndarray
) -> dict[int, Round]:
    """Make a round of ``count`` transitions, and return it for the chains that mixed well."""
    warming.refit(at)
    return {
        i: own
        for i, own in warming.practise(dict.fromkeys(at, 0), count, stop).items()
        if not own.has_diverged and _mixes(warming, i, count, _SETTLED)
    }


def _split_steps(
    warming: Warming, most: Mapping[int, int], target_accepts: Mapping[int, float], stop: np.ndarray
) -> dict[int, int]:
    """Return the steps of each chain for which split HMC is safe with at ``most`` so many."""
    fewest = {i: warming.fewest_steps(i) for i in most}
    trying, chosen = {i: _FIRST_STEPS for i in most if fewest[i] <= most[i]}, {}
    for count in range(1, _MOST_ROUNDS + 1):
        warming.refit([*trying], is_thorough=count == 1)
        tried, trying = trying, {}
        for i, own in warming.practise(tried, _ROUND, stop).items():
            needed = int(max(_steps_needed(tried[i], own.rejected, target_accepts[i]), fewest[i]))
            if own.has_diverged or needed > most[i] * (2 if count == 1 else 1):
                continue
            if count == 1 or (needed != tried[i] and count < _MOST_ROUNDS):
                trying[i] = min(needed, most[i])
            elif _mixes(warming, i, count * _ROUND, _SPLIT_MIXES):
                chosen[i] = max(needed, tried[i])
    return chosen


def _steps_needed(tried: int, rejected: float, target_accept: float) -> int:
    """Return the steps that are safe, if those ``tried`` had that share ``rejected``."""
    allowed = _REJECTED * math.sqrt((1 - target_accept) / (1 - USUAL_ACCEPT))
    squared = rejected / allowed * tried**2 / (_ONE_STEP if tried == 1 else 1)
    return 1 if squared * _ONE_STEP <= 1 else max(math.ceil(math.sqrt(squared)), 2)


def _mixes(warming: Warming, chain: int, count: int, most: float) -> bool:
    """Tell whether no element's latest draws have an autocorrelation surely above ``most``."""
    draws = warming.latest(chain, count)[0][:, warming.workspace.unsummed]
    by_chance = math.sqrt((1 - most**2) * 2 * math.log(1 + draws.shape[1]) / count)
    mean_squared_jumps = (np.diff(draws, axis=0) ** 2).mean(axis=0)
    return bool((mean_squared_jumps > 2 * (1 - most - by_chance) * draws.var(axis=0)).all())
