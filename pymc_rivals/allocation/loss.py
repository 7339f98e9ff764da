"""The loss that a run makes small: a power mean of its targets' weighted errors."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

NAMED = {"max": math.inf, "avg": 1.0}
"""The powers that the option ``loss`` has a name for."""


def weighted(weights: np.ndarray, errors: np.ndarray) -> np.ndarray:
    """Return each target's loss. A weight of 0 gives 0, even if the error is infinite."""
    return weights * np.where(weights > 0, errors, 0)


class Loss(NamedTuple):
    power: float
    """At least 1, which gives the mean. Infinity gives the maximum."""

    @classmethod
    def of(cls, option: str | float) -> Loss:
        return cls(NAMED[option] if isinstance(option, str) else option)

    @property
    def is_max(self) -> bool:
        return self.power == math.inf

    @property
    def growth(self) -> float:
        """The power of a target's difficulty in proportion to which it gets draws.

        If errors fall as 1 / n, priorities fall as n to the power of ``-1 / growth``.
        """
        return 1 / (1 + 1 / self.power)

    def overall(self, losses: np.ndarray) -> float:
        """Return the power mean of the targets' `weighted` errors."""
        if not losses.size:
            return np.nan
        if self.power == 1:
            return float(losses.mean())
        largest = float(losses.max())
        if self.is_max or not 0 < largest < math.inf:
            return largest
        return largest * float(((losses / largest) ** self.power).mean()) ** (1 / self.power)

    def priorities(self, errors: np.ndarray, gains: np.ndarray) -> np.ndarray:
        """Return what ranks targets of weight 1. ``gains`` are the errors' falls for a unit cost.

        A draw lowers ``error ** power`` in proportion to ``error ** (power - 1) * gain``. This is
        the ``power``-th root of that, which has the same order, and neither under- nor overflows.
        """
        errors, gains = np.clip(errors, 0, 1e200), np.clip(gains, 0, 1e200)
        return errors ** (1 - 1 / self.power) * gains ** (1 / self.power)
