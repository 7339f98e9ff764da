"""Estimate the budget at which some targets would have the draws that they need."""

import numpy as np

from .allocation import Allocation

_LARGEST = 1e100
"""The bound on priorities and levels that keeps their products finite."""


def sufficient_budget(
    allocation: Allocation, needs: np.ndarray, ceilings: np.ndarray, caps: np.ndarray
) -> float:
    """Return the total draws, spent ones included, at which each target would have its need.

    Errors are taken to fall as 1 / n. The rule then gives each target draws in proportion to its
    *mass*: its draws times its priority to the power of `Loss.growth`.
    Rising minima add what their share allows. The result is infinite if no budget would do.

    Each target has a need, a ceiling up to which its minimum can rise, and a cap on its draws.
    """
    looks, rivals = allocation.ledger.looks, allocation.rivals
    standing = allocation.standing
    needs, ceilings, rivals = needs[standing], ceilings[standing], rivals[standing]
    used, latest = rivals["used"], looks[rivals["look"]]
    pilots = looks["draws"][allocation.ledger.first[standing]]
    caps = np.where(rivals["active"], caps[standing], used)
    priorities = np.clip(latest["priority"], 0, _LARGEST)
    masses = latest["draws"] * priorities**allocation.objective.growth

    def total_at(level: float) -> float:
        """Return the total at ``level`` draws per unit of mass, or infinity if a need is unmet."""
        by_rule = np.clip(level * masses, pilots, caps)
        draws = np.maximum(by_rule, np.maximum(needs, used))
        if ((needs > by_rule) & (needs > ceilings)).any():
            return np.inf
        is_within_share = (draws - by_rule).sum() <= allocation.extra_share * (draws - pilots).sum()
        return float(draws.sum()) if is_within_share else np.inf

    low, high = 1 / _LARGEST, _LARGEST
    for _ in range(24):
        middle = np.sqrt(low * high)
        low, high = (middle, high) if np.isinf(total_at(middle)) else (low, middle)
    return total_at(high)
