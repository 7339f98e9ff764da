"""The record of every *look*: a target's error and priority at some number of draws."""

import numpy as np

GOES_ON, ENDS, FAILS = range(3)
"""A target's fate after a look. It ends at its cap, or when it has stalled."""
UNJUDGED, SATISFIED, WANTING = range(3)
"""A target's need at a look. It is *wanting* if it needs more draws to converge."""
NONE = -1

LOOK = np.dtype(
    [
        ("target", "i4"),
        ("fate", "i2"),
        ("need", "i1"),
        ("hopeless", "?"),  # more draws would hardly lower the error, so no tolerance waits for it
        ("draws", "i8"),
        ("error", "f8"),
        ("priority", "f8"),
        ("next", "i8"),
    ]
)


class Ledger:
    """All looks, allocated or not. Each target's form a linked list in one growing array."""

    def __init__(self, size: int) -> None:
        self.looks = np.empty(4 * size, LOOK)
        self.count = 0
        self.first = np.full(size, NONE)
        self.last = np.full(size, NONE)
        self.rising = np.zeros(size, bool)
        """A mask of the targets whose minimum may rise, so that their looks can be wanting."""
        self.reach = np.zeros(size, np.int64)
        """Each target's transitions so far, which may be beyond the last look."""
        self.due = np.zeros(size, np.int64)
        """The length that each target must reach before its next looks can be taken."""
        self.floor = np.full(size, np.inf)
        """Each target's lowest priority so far. A threshold below it calls for the next look."""

    def add(
        self,
        target: int,
        draws: np.ndarray,
        errors: np.ndarray,
        priorities: np.ndarray,
        fate: int,
        hopeless: np.ndarray | bool = False,
    ) -> None:
        start, self.count = self.count, self.count + len(draws)
        if self.count > len(self.looks):
            grown = np.empty(2 * self.count, LOOK)
            grown[:start].view(np.uint8)[:] = self.looks[:start].view(np.uint8)
            self.looks = grown
        new = self.looks[start : self.count]
        new["target"], new["fate"], new["next"] = target, GOES_ON, np.arange(start, self.count) + 1
        new["draws"], new["error"], new["priority"] = draws, errors, priorities
        new["hopeless"] = hopeless
        new["need"] = UNJUDGED if self.rising[target] else SATISFIED
        new["fate"][-1], new["next"][-1] = fate, NONE
        if self.first[target] == NONE:
            self.first[target] = start
        else:
            self.looks["next"][self.last[target]] = start
        self.last[target] = self.count - 1
        self.reach[target] = max(self.reach[target], draws[-1])
        self.floor[target] = min(self.floor[target], priorities.min())

    def fail(self, target: int) -> None:
        """Record that the target cannot draw beyond its present reach."""
        self.add(target, self.reach[[target]], np.array([np.nan]), np.zeros(1), FAILS)

    def goes_on(self, target: int) -> bool:
        return self.last[target] != NONE and self.looks["fate"][self.last[target]] == GOES_ON
