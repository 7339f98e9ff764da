"""Guess which draws the allocation will ask for, so that workers can make them ahead of time.

The paper's rule is the same as lowering one threshold: a target needs its next block once the
threshold passes its lowest priority so far. So the work is planned in *rounds*. Each has a
threshold that the budget is very likely to pass, and targets draw down to it without asking again.
A wrong guess wastes work, but never changes a result.
"""

import heapq
import math
from collections.abc import Callable

import numpy as np

from .allocation import UNLIMITED, Allocation
from .ledger import GOES_ON

_SHARE, _GROWTH = 0.65, 4.0
"""A round plans `_SHARE` of the budget that is left, but at most `_GROWTH` times the draws made."""
_ROUND_END = 0.7
"""Errors may fall more slowly than expected, so a round ends once this much of it is planned."""
_MANY, _UNSEEN = 16, 0.25
"""No round begins while over `_MANY` targets are busy and over `_UNSEEN` of the draws unscored."""
_LOWEST = 1e-300
"""The lowest priority that can be divided by."""


class Frontier:
    """The draws that are planned beyond an allocation, for the targets that may work ``ahead``."""

    def __init__(self, allocation: Allocation, ahead: Callable[[int], bool]) -> None:
        self.allocation, self.ledger, self.ahead = allocation, allocation.ledger, ahead
        self._power = allocation.objective.growth
        self._heap: list[tuple[float, int, int]] = []
        self._busy: dict[int, tuple[float, int, int]] = {}
        """Each busy target's mass, and the lengths from and to which it is drawing."""
        self._mass = self._busy_draws = self._unseen = 0.0
        rivals = allocation.rivals
        unused = (self.ledger.reach - rivals["used"])[rivals["active"]].sum()
        self._planned = allocation.spent + int(unused)
        self._threshold, self._round_end = math.inf, 0.0
        self._is_alone = allocation.size == 1
        """True if the whole budget goes to one target, so that there is nothing to guess."""
        for target in np.flatnonzero(rivals["active"]).tolist():
            self._offer(target)

    def goal(self, target: int) -> tuple[float, int]:
        """Return the priority down to which a target may draw, and its expected length there.

        The priority is infinite if the target should draw only one stretch.
        """
        if self._is_alone:
            return _LOWEST, UNLIMITED
        if self._planned >= self._round_end and not self._is_blind:
            self._begin_round()
        if self.ledger.floor[target] <= self._threshold:
            return math.inf, 0
        return self._threshold, int(self._mass_of(target) / self._threshold**self._power)

    def started(self, target: int, stop: int) -> None:
        mass, start = self._mass_of(target), int(self.ledger.reach[target])
        self._planned += stop - start
        self._unseen += stop - start
        self._busy[target] = mass, start, stop
        self._mass += mass
        self._busy_draws += stop

    def finished(self, target: int) -> None:
        mass, start, stop = self._busy.pop(target)
        self._unseen -= stop - start
        self._mass = self._mass - mass if self._busy else 0.0
        self._busy_draws -= stop
        self._planned += int(self.ledger.reach[target]) - stop
        self._offer(target)

    def next(self) -> int | None:
        """Return the idle target that is needed soonest, if the budget is likely to reach it."""
        allocation = self.allocation
        while self._heap:
            negated, target, reach = self._heap[0]
            if target in self._busy or reach != self.ledger.reach[target]:
                heapq.heappop(self._heap)
                continue
            if self._is_blind and self._planned >= self._round_end:
                return None
            horizon = allocation.remaining
            if horizon > UNLIMITED // 2:
                horizon = allocation.spent // 2
            # What the busy targets will take before their priorities fall as low as this one's.
            wanted = self._mass / max(-negated, _LOWEST) ** self._power - self._busy_draws
            wanted = 0 if allocation.equal else max(wanted, 0)
            if self._planned - allocation.spent + wanted >= horizon:
                return None
            return heapq.heappop(self._heap)[1]
        return None

    def overlooked(self, next_look: Callable[[int], int]) -> list[int]:
        """Return the idle targets that are needed although the whole budget is planned.

        Some of the draws made ahead will never be used, and the allocation would ask for their
        substitutes one after another.
        """
        if self._planned - self.allocation.spent < self.allocation.remaining:
            return []
        awaited = self.allocation.awaited(next_look)
        return [target for target in awaited if target not in self._busy and self.ahead(target)]

    @property
    def _is_blind(self) -> bool:
        """Whether so many draws are still queued that a new threshold would be far too low."""
        return len(self._busy) > _MANY and self._unseen > _UNSEEN * self._planned

    def _begin_round(self) -> None:
        """Find by bisection the threshold at which the round's share of the budget is spent."""
        ledger, rivals = self.ledger, self.allocation.rivals
        reach = ledger.reach.copy()
        for target, (*_, stop) in self._busy.items():
            reach[target] = stop
        active = np.flatnonzero(rivals["active"])
        reach, looks = reach[active], ledger.looks.take(ledger.last[active])
        limits = np.where(
            looks["fate"] == GOES_ON, np.maximum(rivals["limit"][active], reach), reach
        )
        masses = self._masses(looks)
        have, budget = reach.sum(), self.allocation.remaining + rivals["used"][active].sum()
        aim = min(have + _SHARE * (budget - have), _GROWTH * have)
        if aim <= have or not masses.max() > 0:
            self._threshold = self._round_end = math.inf
            return
        low, high = 1 / masses.max(), aim / masses.max()
        for _ in range(16):
            middle = math.sqrt(low) * math.sqrt(high)
            is_short = np.clip(masses * middle, reach, limits).sum() < aim
            low, high = (middle, high) if is_short else (low, middle)
        self._threshold = max(low ** (-1 / self._power), _LOWEST)
        self._round_end = self._planned + _ROUND_END * (aim - have)

    def _mass_of(self, target: int) -> float:
        return float(self._masses(self.ledger.looks[self.ledger.last[target]]))

    def _masses(self, looks: np.ndarray) -> np.ndarray:
        """Return each look's *mass*: at a threshold t, its target has ``mass / t**power`` draws."""
        return looks["draws"] * np.minimum(looks["priority"], 1e100) ** self._power

    def _offer(self, target: int) -> None:
        ledger, allocation = self.ledger, self.allocation
        reach, floor = int(ledger.reach[target]), float(ledger.floor[target])
        is_error = allocation.objective.is_max and not allocation.equal
        done = is_error and floor <= allocation.tolerance
        wanted = not done and reach < allocation.rivals["limit"][target]
        if wanted and ledger.goes_on(target) and self.ahead(target):
            heapq.heappush(self._heap, (-floor, target, reach))
