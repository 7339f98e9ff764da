"""The numbers that change with the scales: factors, such as ``tau``, and their products."""

from __future__ import annotations

import numpy as np

ONE = 0
"""The slot that holds the number 1."""


class Products:
    """A growing list of products and quotients of the factors. Each is known by its *slot*.

    Slot `ONE` is followed by the ``factors`` (factor, draw), and those by the products in the order
    in which they were asked for.
    """

    def __init__(self, factors: np.ndarray) -> None:
        self.first = 1 + len(factors)
        """The slot of the first product."""
        self.values = np.concatenate([np.ones((1, factors.shape[1])), factors])
        """(slot, draw): the value of each slot at some draws."""
        self._slots: dict[tuple[int, int, bool], int] = {}

    def of_factors(self) -> tuple[np.ndarray, np.ndarray]:
        """Return each factor as a coefficient and a slot, with as few slots in use as can be.

        A factor that is the same at all draws, such as a zero of a triangular matrix, is all
        coefficient. Factors that are equal at all draws share a slot.
        """
        factors = self.values[1 : self.first]
        is_fixed = (factors == factors[:, :1]).all(axis=1)
        digest = (factors * np.linspace(1, 2, factors.shape[1])).sum(axis=1)
        _, first, alike = np.unique(digest, return_index=True, return_inverse=True)
        return np.where(is_fixed, factors[:, 0], 1.0), np.where(is_fixed, ONE, 1 + first[alike])

    def times(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """Return the slots of the products of two equally long arrays of slots."""
        low, slots = np.minimum(left, right), np.maximum(left, right)
        if (new := low != ONE).any():
            slots[new] = self._find(low[new], slots[new], False)
        return slots

    def reciprocal(self, slots: np.ndarray) -> np.ndarray:
        slots = np.array(slots)
        if (new := slots != ONE).any():
            slots[new] = self._find(np.full(new.sum(), ONE), slots[new], True)
        return slots

    def recipe(self, used: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the steps that compute the slots ``used``, and the new number of every slot.

        A step is a row of two slots, and 1 to divide or 0 to multiply. It fills the next slot.
        """
        steps = list(self._slots)
        is_needed = np.arange(len(self.values)) < self.first
        is_needed[used] = True
        for at in reversed(range(len(steps))):
            if is_needed[self.first + at]:
                left, right, _ = steps[at]
                is_needed[left] = is_needed[right] = True
        numbers = np.cumsum(is_needed) - 1
        kept = np.array(steps, np.int64).reshape(-1, 3)[is_needed[self.first :]]
        kept[:, :2] = numbers[kept[:, :2]]
        return kept, numbers

    def _find(self, left: np.ndarray, right: np.ndarray, divide: bool) -> np.ndarray:
        known = len(self.values)
        pairs, which = np.unique(left * known + right, return_inverse=True)
        left, right = np.divmod(pairs, known)
        slots = np.array(
            [
                self._slots.setdefault((a, b, divide), self.first + len(self._slots))
                for a, b in zip(left.tolist(), right.tolist(), strict=True)
            ]
        )
        if (new := slots >= known).any():
            operation = np.divide if divide else np.multiply
            found = operation(self.values[left[new]], self.values[right[new]])
            self.values = np.concatenate([self.values, found])
        return slots[which]
