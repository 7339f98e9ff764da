"""Arrays that are affine in the effects, with coefficients that change with the scales."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .products import ONE, Products

OFFSET = -1
"""The effect's number in a term that has no effect, and so is a constant offset."""
MOST_TERMS = 5_000_000
TERMS_AT_ONCE = 1 << 16
"""The terms that are processed at a time. A design matrix gives one for each of its elements."""
_WIDE, _GROWTH = 64, 16


class CannotBuild(Exception):
    """A model's conditional coordinates cannot be built. The message says why."""


class Affine(NamedTuple):
    """A sparse array. Each term adds ``coefficient * slot * effect`` to one flat ``element``.

    For example ``(theta - mu) / tau`` has two terms for each element, with the coefficients 1 and
    -1. Both have the slot in `Products` of ``1 / tau``.
    """

    shape: tuple[int, ...]
    element: np.ndarray
    effect: np.ndarray
    slot: np.ndarray
    coefficient: np.ndarray

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def elements(self) -> np.ndarray:
        """The flat index of each element, in the array's shape."""
        return numbered(self.shape)

    def terms(self, which: np.ndarray) -> Affine:
        """Return the array that has only some of the terms, given as a mask or as indices."""
        if which.dtype == bool and which.all():
            return self
        return Affine(self.shape, *(column[which] for column in self[1:]))

    def merged(self, products: Products) -> Affine:
        """Add up the terms that differ only in their coefficients, and drop any that cancel."""
        if not self.element.size:
            return self
        column = (self.effect + 1) * len(products.values) + self.slot
        (a, b), (c, d) = ((x[:-1], x[1:]) for x in (self.element, column))
        if ((a < b) | (a == b) & (c < d)).all():  # they are in order, and none are alike
            return self.terms(self.coefficient != 0)
        order = np.lexsort((column, self.element))
        is_first = np.ones(order.size, bool)
        is_first[1:] = (np.diff(self.element[order]) != 0) | (np.diff(column[order]) != 0)
        totals = np.add.reduceat(self.coefficient[order], np.flatnonzero(is_first))
        return self.terms(order[is_first])._replace(coefficient=totals).terms(totals != 0)


def numbered(shape: tuple[int, ...]) -> np.ndarray:
    return np.arange(math.prod(shape)).reshape(shape)


def of_effects(effects: np.ndarray) -> Affine:
    """Return the array whose elements are the effects with these numbers."""
    n = effects.size
    return Affine(effects.shape, np.arange(n), effects.ravel(), np.full(n, ONE), np.ones(n))


def of_offsets(coefficient: np.ndarray, slot: np.ndarray) -> Affine:
    """Return an array that does not depend on the effects."""
    at = np.flatnonzero(coefficient)
    return Affine(
        coefficient.shape, at, np.full(at.size, OFFSET), slot.ravel()[at], coefficient.ravel()[at]
    )


def added(parts: Sequence[Affine]) -> Affine:
    """Add arrays of one shape."""
    columns = zip(*(part[1:] for part in parts), strict=True)
    return Affine(parts[0].shape, *map(np.concatenate, columns))


def joined(parts: Sequence[Affine]) -> Affine:
    """Flatten arrays, and put them end to end."""
    if len(parts) == 1:
        return parts[0]._replace(shape=(parts[0].size,))
    size, moved = 0, []
    for part in parts:
        moved.append(part._replace(element=part.element + size))
        size += part.size
    return added(moved)._replace(shape=(size,))


def mapped(
    x: Affine,
    shape: tuple[int, ...],
    into: np.ndarray,
    source: np.ndarray,
    weights: tuple[np.ndarray, np.ndarray, Products] | None = None,
    exact: bool = False,
) -> Affine:
    """Apply a sparse linear map to ``x``, and return an array of that ``shape``.

    Element ``source[k]`` of ``x``, times the coefficient and the slot ``k`` of ``weights``, is
    added to element ``into[k]``. Unless ``exact``, a sum of many effects is left out if it would be
    copied many times, as the mean in a ``ZeroSumNormal`` would be. Its terms would grow as the
    square of the effects, and each of them is small.
    """
    widths = np.bincount(x.element, minlength=x.size)
    counts = widths[source]
    if not exact and counts.sum() > _GROWTH * x.element.size + _WIDE * source.size // 2:
        copies = np.bincount(source, minlength=x.size)[source]
        counts = np.where((counts > _WIDE) & (copies > _WIDE), 0, counts)
    if (total := counts.sum()) > MOST_TERMS:
        raise CannotBuild(f"an array of the model has {total:,} terms in the effects")
    by_element, last_of = np.argsort(x.element, kind="stable"), np.cumsum(widths)
    ends = np.cumsum(counts, out=counts)
    found = Affine(shape, *(np.empty(total, dtype) for dtype in (int, int, int, float)))
    for start in range(0, total, TERMS_AT_ONCE):
        new = np.arange(start, min(start + TERMS_AT_ONCE, total))
        link = np.searchsorted(ends, new, side="right")
        term = by_element[last_of[source[link]] - (ends[link] - new)]
        slot, coefficient = x.slot[term], x.coefficient[term]
        if weights is not None:
            coefficient = coefficient * weights[0][link]
            slot = weights[2].times(slot, weights[1][link])
        found.element[new], found.effect[new] = into[link], x.effect[term]
        found.slot[new], found.coefficient[new] = slot, coefficient
    return found


def taken(x: Affine, elements: np.ndarray) -> Affine:
    """Return the array of those flat ``elements`` of ``x``."""
    if np.array_equal(elements.ravel(), np.arange(x.size)):
        return x._replace(shape=elements.shape)
    return mapped(x, elements.shape, np.arange(elements.size), elements.ravel())


def broadcast(x: Affine, shape: tuple[int, ...]) -> Affine:
    return x if x.shape == shape else taken(x, np.broadcast_to(x.elements, shape))


def substituted(x: Affine, effects: Affine, products: Products) -> Affine:
    """Replace each effect in ``x`` with the element of ``effects`` that has its number."""
    rest, offsets = x.terms(x.effect != OFFSET), x.terms(x.effect == OFFSET)
    weights = rest.coefficient, rest.slot, products
    return added([mapped(effects, x.shape, rest.element, rest.effect, weights, True), offsets])
