"""End the warm-up early if a target's first chain has settled, and choose NUTS or split HMC.

The chain *practises*: it makes short rounds of transitions under a fixed metric, which is fitted
again between them. If it mixes well, its tuning becomes a `Lesson`. The target's other chains then
need only reach the same region, and take that tuning over.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ...samplers.protocol import USUAL_ACCEPT
from .warming import Lesson, Round, Warming

LEAST_TUNE = 300
"""The shortest warm-up that has room for the rounds of practice."""
_ROUND, _MOST_ROUNDS = 40, 3
_FIRST_STEPS, _MOST_STEPS = 3, 12
_REJECTED = 0.05
"""The share of its proposals that split HMC may reject at the usual ``target_accept``. It goes as
the square root of the share that NUTS may reject."""
_ONE_STEP = 1.5
"""How many times more a single step rejects than the usual inverse square of the steps predicts."""
_SETTLED, _SPLIT_MIXES = 0.45, 0.25
"""The most that an element's draws may be correlated with the next, beyond chance: for the warm-up
to end early, and for split HMC to be used."""
_APPROACH, _BURN_IN = 8, 16
"""The transitions that a chain makes after taking over a `Lesson`: by NUTS, then by its move."""
_LONG_STAY, _LEAST_ACCEPTED = 6, 0.88
"""The rejections in a row, and the acceptance rate, at which a pilot gives up split HMC."""


def lessons_of(
    warming: Warming, target_accepts: Mapping[int, float], may_end_early: bool, stop: np.ndarray
) -> dict[int, Lesson]:
    """Test the paused chains under fixed metrics, and return a `Lesson` for each that mixes well.

    Unless the warm-up ``may_end_early``, only a lesson that chooses split HMC is worth passing on.
    """
    rounds = _settled_under_nuts(warming, [*target_accepts], _ROUND, stop)
    most = {i: min(round(own.steps), _MOST_STEPS) for i, own in rounds.items()}
    chosen = _split_steps(warming, most, target_accepts, stop)
    if may_end_early:
        others = [i for i in rounds if i not in chosen]
        chosen |= dict.fromkeys(_settled_under_nuts(warming, others, 2 * _ROUND, stop), 0)
    return warming.lessons(chosen)


def follow(warming: Warming, lessons: Mapping[int, Lesson], until: int, stop: np.ndarray) -> None:
    """Give each chain the tuning in its `Lesson`, and run it until it has forgotten its start.

    The chains must be within the lessons' reach. They run at least ``until`` that transition.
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
    """Make ``count`` NUTS transitions, and return the `Round` of each chain that mixed well."""
    warming.refit(at)
    return {
        i: own
        for i, own in warming.practise(dict.fromkeys(at, 0), count, stop).items()
        if not own.has_diverged and _mixes(warming, i, count, _SETTLED)
    }


def _split_steps(
    warming: Warming, most: Mapping[int, int], target_accepts: Mapping[int, float], stop: np.ndarray
) -> dict[int, int]:
    """Return the steps of split HMC that each chain needs, if at ``most`` that many are safe."""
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
    """Extrapolate the safe steps of split HMC from the share ``rejected`` of those ``tried``."""
    allowed = _REJECTED * math.sqrt((1 - target_accept) / (1 - USUAL_ACCEPT))
    squared = rejected / allowed * tried**2 / (_ONE_STEP if tried == 1 else 1)
    return 1 if squared * _ONE_STEP <= 1 else max(math.ceil(math.sqrt(squared)), 2)


def _mixes(warming: Warming, chain: int, count: int, most: float) -> bool:
    """Tell whether no element's latest draws have an autocorrelation surely above ``most``."""
    draws = warming.latest(chain, count)[0][:, warming.workspace.unsummed]
    by_chance = math.sqrt((1 - most**2) * 2 * math.log(1 + draws.shape[1]) / count)
    mean_squared_jumps = (np.diff(draws, axis=0) ** 2).mean(axis=0)
    return bool((mean_squared_jumps > 2 * (1 - most - by_chance) * draws.var(axis=0)).all())
