"""Turn a model's predictors into the Gaussian that approximates its effects, given its scales."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from itertools import pairwise, zip_longest
from typing import NamedTuple

import numpy as np
from scipy import sparse

from . import elimination
from .affine import (
    OFFSET,
    TERMS_AT_ONCE,
    Affine,
    CannotBuild,
    added,
    joined,
    of_offsets,
    substituted,
)
from .coordinates import Coordinates
from .products import ONE, Products
from .recurrences import Solution

_RIDGE = 1e-13
"""The relative increase of the diagonal, so that rounding cannot make the precision indefinite."""
_WIDEST = 100
"""The most effects that one element of a predictor may tie together."""
_MOST_PAIRS = 200_000_000


class Predictor(NamedTuple):
    """An affine array ``x`` that adds about ``pull * x - curvature * x**2 / 2`` to the log density.

    A normal prior has the predictor ``(theta - mu) / tau``, with a curvature of 1 and no pull. A
    Poisson likelihood has its log rate. The arrays have the flat elements on their first axis.
    """

    terms: Affine
    curvature: np.ndarray
    pull: np.ndarray
    draws: np.ndarray
    is_gaussian: bool
    """True if the log density is exactly quadratic in the predictor."""

    @classmethod
    def fitted(cls, terms: Affine, draws: np.ndarray, slopes: np.ndarray) -> Predictor:
        """Regress the log density's ``slopes`` on the ``draws``, which are both (element, draw)."""
        mean, mean_slope = draws.mean(axis=1), slopes.mean(axis=1)
        x, g = draws - mean[:, None], slopes - mean_slope[:, None]
        curvature = -(x * g).sum(axis=1) / (x * x).sum(axis=1)
        curvature = np.where((curvature > 0) & (curvature < np.inf), curvature, 0)
        pull = np.nan_to_num(mean_slope + curvature * mean, posinf=0, neginf=0)
        misfit = np.abs(g + curvature[:, None] * x).max(initial=0)
        is_gaussian = bool(misfit <= 1e-6 * (1 + np.abs(g).max(initial=0)))
        return cls(terms, curvature, pull, draws, is_gaussian)

    def pieces(self) -> Iterator[Predictor]:
        """Split a merged predictor into runs of consecutive elements, each with few terms."""
        element, *others = self.terms[1:]
        cuts = np.unique([0, *element[TERMS_AT_ONCE::TERMS_AT_ONCE], self.terms.size])
        for start, stop in pairwise(cuts.tolist()):
            own = slice(*np.searchsorted(element, [start, stop]))
            terms = Affine((stop - start,), element[own] - start, *(x[own] for x in others))
            curvature, pull, draws = (
                x[start:stop] for x in (self.curvature, self.pull, self.draws)
            )
            yield Predictor(terms, curvature, pull, draws, self.is_gaussian)


class _Quadratic(NamedTuple):
    """The sum of some predictors, as a quadratic form in *columns*: an effect times a slot each."""

    keys: np.ndarray
    """(column,): ``effect * number of slots + slot``, in order."""
    gram: sparse.coo_array
    """(column, column): the curvatures."""
    pull: np.ndarray
    """(column,)."""

    @classmethod
    def of(cls, predictors: Sequence[Predictor], n: int, slots: int) -> _Quadratic:
        """Add predictors up. Their offsets count as the effect ``n``."""
        x = joined([predictor.terms for predictor in predictors])
        curvature = np.concatenate([predictor.curvature for predictor in predictors])[x.element]
        pull = np.concatenate([predictor.pull for predictor in predictors])[x.element]
        keys, column = np.unique(x.effect % (n + 1) * slots + x.slot, return_inverse=True)
        roots = np.sqrt(curvature) * x.coefficient
        matrix = sparse.csr_array((roots, (x.element, column)), (x.size, keys.size))
        return cls(keys, (matrix.T @ matrix).tocoo(), np.bincount(column, pull * x.coefficient))

    def plus(self, other: _Quadratic) -> _Quadratic:
        keys, column = np.unique(np.r_[self.keys, other.keys], return_inverse=True)
        ours, theirs = np.split(column, [self.keys.size])
        rows = np.r_[ours[self.gram.row], theirs[other.gram.row]]
        columns = np.r_[ours[self.gram.col], theirs[other.gram.col]]
        values = np.r_[self.gram.data, other.gram.data]
        gram = sparse.csr_array((values, (rows, columns)), (keys.size, keys.size)).tocoo()
        return _Quadratic(keys, gram, np.bincount(column, np.r_[self.pull, other.pull]))


class Effects(NamedTuple):
    """The place of the effects in a model. Its recurrences' states are numbered after them."""

    at: np.ndarray
    """The index of each effect in a position."""
    draws: np.ndarray
    """(effect or state, draw)."""
    solution: Solution


def approximate(
    predictors: Sequence[Predictor],
    effects: Effects,
    scales: np.ndarray,
    products: Products,
    most_work: int,
) -> tuple[Coordinates, bool]:
    """Build the `Coordinates` from the Gaussian approximation that the predictors add up to.

    Its factorisation takes at most ``most_work`` multiplications. If the whole precision would take
    more, the predictors that tie most effects together lose those ties, one after another. Return
    the coordinates, and whether all ties were kept. ``scales`` has the index of each scale in a
    position.
    """
    left = effects.solution.left
    numbers = np.full(len(effects.draws) + 1, OFFSET)  # the last is where `OFFSET` indexes it
    numbers[left] = np.arange(left.size)
    draws, parts = effects.draws[left], []
    for predictor in predictors:
        terms = predictor.terms
        terms = terms.terms(((predictor.curvature != 0) | (predictor.pull != 0))[terms.element])
        if left.size < len(effects.draws):
            terms = substituted(terms, effects.solution.effects, products)
        terms = terms._replace(effect=numbers[terms.effect]).merged(products)
        parts.append(predictor._replace(terms=terms))
    is_whole, widest = True, [_WIDEST] * len(parts)
    while (found := _precision(parts, widest, draws, products, most_work)) is None:
        widths = (_widths(part.terms) for part in parts)
        ties = [int((w * (w - 1))[w <= most].sum()) for w, most in zip(widths, widest, strict=True)]
        if not any(ties):
            raise CannotBuild("the precision of its effects has too many terms")
        is_whole, widest[int(np.argmax(ties))] = False, 1
    plan, precision = found
    readout = effects.solution.effects
    readout = readout.terms(readout.element < effects.at.size)
    columns = np.append(np.argsort(plan.order), left.size)
    divisors = effects.solution.divisors[effects.solution.divisors != ONE]
    steps, slots = products.recipe(np.concatenate([precision.slot, readout.slot, divisors]))
    coordinates = Coordinates.of(
        factor_count=products.first - 1,
        scales=scales,
        at=effects.at,
        sources=left[plan.order],
        steps=steps,
        precision=np.c_[precision.element, slots[precision.slot]],
        precision_coefficients=precision.coefficient,
        starts=plan.starts,
        rows=plan.rows,
        updates=plan.updates(),
        readout=np.c_[
            effects.at[readout.element], slots[readout.slot], columns[numbers[readout.effect]]
        ],
        readout_coefficients=readout.coefficient,
        divisors=slots[divisors],
    )
    return coordinates, is_whole


def _widths(terms: Affine) -> np.ndarray:
    """Count the effects in each element of a merged array."""
    return np.bincount(terms.element[_is_new_effect(terms)], minlength=terms.size)


def _is_new_effect(terms: Affine) -> np.ndarray:
    """Mark the first term of each effect in each element of a merged array."""
    is_new = terms.effect != OFFSET
    is_new[1:] &= (terms.element[1:] != terms.element[:-1]) | (
        terms.effect[1:] != terms.effect[:-1]
    )
    return is_new


def _untied(
    predictor: Predictor, widest: int, effects: np.ndarray, products: Products
) -> Predictor:
    """Replace each element that has more than ``widest`` effects with a copy for each of them.

    In a copy the other effects stand at their means over the draws ``effects``. They join the
    offset, so that they are still divided by a noise scale if it is.
    """
    if not (which := _widths(predictor.terms) > widest).any():
        return predictor
    terms = predictor.terms
    offsets = terms.terms(terms.effect == OFFSET)
    offset_slot = np.full(terms.size, ONE)
    offset_slot[offsets.element] = offsets.slot
    own = terms.terms(which[terms.element] & (terms.effect != OFFSET))
    is_first = _is_new_effect(own)
    origin = own.element[is_first]
    own = own._replace(shape=origin.shape, element=np.cumsum(is_first) - 1)
    rest = np.zeros(origin.size)
    for slots, x, whole in zip(products.values.T, effects.T, predictor.draws.T, strict=True):
        part = np.bincount(own.element, own.coefficient * slots[own.slot] * x[own.effect])
        rest += (whole[origin] - part) / slots[offset_slot[origin]]
    copies = added([own, of_offsets(rest / effects.shape[1], offset_slot[origin])])
    of = np.concatenate([np.arange(terms.size), origin])
    return Predictor(
        joined([terms.terms(~which[terms.element]), copies]).merged(products),
        predictor.curvature[of],
        predictor.pull[of],
        predictor.draws,  # a copy has one effect, so it is never untied and needs no draws
        predictor.is_gaussian,
    )


def _summed(
    predictors: Sequence[Predictor], widest: Sequence[int], effects: np.ndarray, products: Products
) -> _Quadratic | None:
    """Untie the predictors and add them up, piece by piece. Return None if that takes too long."""
    total, pairs = None, 0
    for pieces in zip_longest(*(predictor.pieces() for predictor in predictors)):
        untied = [
            _untied(piece, most, effects, products)
            for piece, most in zip(pieces, widest, strict=True)
            if piece is not None
        ]
        pairs += sum(int((np.bincount(piece.terms.element) ** 2).sum()) for piece in untied)
        if pairs > _MOST_PAIRS:
            return None
        more = _Quadratic.of(untied, len(effects), len(products.values))
        total = more if total is None else total.plus(more)
    return total


def _precision(
    predictors: Sequence[Predictor],
    widest: Sequence[int],
    effects: np.ndarray,
    products: Products,
    most_work: int,
) -> tuple[elimination.Elimination, Affine] | None:
    """Return the plan of the factor and the terms of its entries, or None if they are too many.

    ``widest`` has, for each predictor, the most effects that an element may tie together.
    The offsets are an effect ``n`` that is always 1. So their row of the precision is minus the
    precision times the mean.
    """
    if (total := _summed(predictors, widest, effects, products)) is None:
        return None
    n, gram, (effect, slot) = len(effects), total.gram, np.divmod(total.keys, len(products.values))
    kept = (effect[gram.row] <= effect[gram.col]) & (effect[gram.row] < n)
    a, b, values = gram.row[kept], gram.col[kept], gram.data[kept]
    first, second = effect[a], effect[b]
    if values.size > most_work:
        return None
    is_tie = (first != second) & (second < n)
    if (plan := elimination.plan(n, first[is_tie], second[is_tie], most_work)) is None:
        return None
    pulled = np.flatnonzero(effect < n)
    flat = np.setdiff1d(np.arange(n), first[first == second])  # any variance will do for these
    columns = np.append(np.argsort(plan.order), n)
    one = columns[np.concatenate([first, effect[pulled], flat])]
    other = columns[np.concatenate([second, np.full(pulled.size, n), flat])]
    pulls = total.pull[pulled]
    terms = Affine(
        plan.rows.shape,
        plan.entry(np.minimum(one, other), np.maximum(one, other)),
        np.full(one.size, OFFSET),
        np.concatenate([products.times(slot[a], slot[b]), slot[pulled], np.full(flat.size, ONE)]),
        np.concatenate([values * (1 + _RIDGE * (first == second)), -pulls, np.ones(flat.size)]),
    )
    return plan, terms.merged(products)
