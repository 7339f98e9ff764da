"""Make the states of a recurrence the effects, in place of its innovations.

A walk that is written as ``cumsum(tau * z)`` ties each observation to all earlier ``z``. In terms
of the walk's own states each is tied only to its neighbours, so the cost is linear in its length.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .affine import OFFSET, Affine, CannotBuild, added, of_effects, substituted
from .products import Products

_DOUBLINGS = 5
"""The base-2 log of the most states in a row that may have no innovation of their own."""


class Recurrence(NamedTuple):
    states: np.ndarray
    """The number, as an effect, of each state."""
    gap: Affine
    """Each state minus what the recurrence computes for it. This is zero, and so can be solved."""


class Solution(NamedTuple):
    effects: Affine
    """Every effect and state, in terms of those that are left."""
    divisors: np.ndarray
    """The slots that were divided by. The Jacobian of ``effects`` is one over their product."""
    left: np.ndarray
    """The numbers of the effects and states that are left, as many as there were effects."""


def solve(recurrences: Sequence[Recurrence], lengths: np.ndarray, products: Products) -> Solution:
    """Solve each element of each recurrence's ``gap`` for one effect, which it then replaces.

    ``lengths`` has the size of each effect's variable.
    """
    effects = of_effects(np.arange(lengths.size))
    is_left, divisors = np.ones(lengths.size, bool), [np.empty(0, np.int64)]
    for states, gap in recurrences:
        gap = substituted(gap, effects, products).merged(products)
        pivots = gap.terms(chosen := _pivots(gap, states, lengths))
        is_left[pivots.effect] = False
        divisors.append(pivots.slot)
        rest = gap.terms(np.setdiff1d(np.arange(gap.element.size), chosen))
        solved = Affine(
            effects.shape,
            pivots.effect[rest.element],
            rest.effect,
            products.times(rest.slot, products.reciprocal(pivots.slot)[rest.element]),
            -rest.coefficient / pivots.coefficient[rest.element],
        )
        others = of_effects(np.arange(lengths.size)).terms(is_left)
        effects = substituted(
            effects, _resolved(added([solved, others]), is_left, products), products
        )
    return Solution(effects.merged(products), np.concatenate(divisors), np.flatnonzero(is_left))


def _pivots(gap: Affine, states: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """Choose the unknown for which each step's equation is solved, as an index of ``gap``'s terms.

    That is the step's innovation: a random effect that appears in no other term. Among several,
    take that of the longest variable. A step with none is solved for its own state.
    """
    is_state = np.isin(gap.effect, states)
    is_alone = np.bincount(gap.effect + 1)[gap.effect + 1] == 1
    rank = np.where(is_alone & ~is_state & (gap.effect != OFFSET), lengths[gap.effect], -1)
    rank[gap.effect == states[gap.element]] = 0
    order = np.lexsort((rank, gap.element))
    return order[np.cumsum(np.bincount(gap.element, minlength=gap.size)) - 1]


def _resolved(effects: Affine, is_left: np.ndarray, products: Products) -> Affine:
    """Substitute until no solution refers to another, as those of states with no innovation do."""
    for _ in range(_DOUBLINGS + 1):
        if is_left[effects.effect[effects.effect != OFFSET]].all():
            return effects
        effects = substituted(effects, effects, products).merged(products)
    raise CannotBuild("a recurrence has long runs of steps with no innovation")
