"""Which draws to compute before they are asked for, to keep every worker busy.

The rule is a falling threshold: a target's next block is needed once the threshold passes its
lowest priority so far. A wrong guess here wastes work, but never changes a result.
"""

import heapq
from collections.abc import Callable

import numpy as np

from .allocation import UNLIMITED, Allocation

_CAUTION, _LEAP = 0.55, 2.0


class Frontier:
    def __init__(self, allocation: Allocation, parallel: Callable[[int], bool]) -> None:
        self.allocation, self.ledger, self.parallel = allocation, allocation.ledger, parallel
        self._power = 0.5 if allocation.average else 1.0
        """Errors fall as 1 / n, and gains as its square."""
        self._heap: list[tuple[float, int, int]] = []
        self._busy: dict[int, tuple[float, int]] = {}
        self._mass = self._busy_draws = 0.0
        rivals = allocation.rivals
        ahead = (self.ledger.reach - rivals["used"])[rivals["active"]].sum()
        self._planned = allocation.spent + int(ahead)
        active = np.flatnonzero(rivals["active"]).tolist()
        for target in active:
            self._offer(target)
        budget = allocation.remaining + int(rivals["used"][active].sum())
        self._draws_per_mass = budget / max(sum(map(self._mass_of, active)), 1e-300)

    def likely_need(self, target: int) -> int:
        """A length that the target is very likely to reach before the budget is spent."""
        expected = self._mass_of(target) * self._draws_per_mass
        return int(min(_CAUTION * expected, _LEAP * self.ledger.reach[target]))

    def started(self, target: int, stop: int) -> None:
        mass = self._mass_of(target)
        self._planned += stop - int(self.ledger.reach[target])
        self._busy[target] = mass, stop
        self._mass += mass
        self._busy_draws += stop

    def finished(self, target: int) -> None:
        mass, stop = self._busy.pop(target)
        self._mass = self._mass - mass if self._busy else 0.0
        self._busy_draws -= stop
        self._offer(target)

    def next(self) -> int | None:
        """The idle target that will be needed soonest, if the budget is likely to reach it."""
        allocation = self.allocation
        while self._heap:
            negated, target, reach = self._heap[0]
            if target in self._busy or reach != self.ledger.reach[target]:
                heapq.heappop(self._heap)
                continue
            horizon = allocation.remaining
            if horizon > UNLIMITED // 2:
                horizon = allocation.spent // 2
            # What the busy targets will take before their priorities fall as low as this one's.
            wanted = self._mass / max(-negated, 1e-300) ** self._power - self._busy_draws
            if (
                self._planned - allocation.spent + (0 if allocation.equal else max(wanted, 0))
                >= horizon
            ):
                return None
            return heapq.heappop(self._heap)[1]
        return None

    def _mass_of(self, target: int) -> float:
        """In proportion to the draws at which the target's priority meets a given threshold."""
        look = self.ledger.looks[self.ledger.last[target]]
        return float(look["draws"] * min(look["priority"], 1e100) ** self._power)

    def _offer(self, target: int) -> None:
        ledger, allocation = self.ledger, self.allocation
        reach, floor = int(ledger.reach[target]), float(ledger.floor[target])
        done = floor <= allocation.tolerance and not (allocation.average or allocation.equal)
        wanted = not done and reach < allocation.rivals["limit"][target]
        if wanted and ledger.goes_on(target) and self.parallel(target):
            heapq.heappush(self._heap, (-floor, target, reach))
