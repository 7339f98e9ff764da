"""Estimate a dense or low-rank metric from a window of draws and their gradients.

The covariance ``M`` that minimises the Fisher divergence solves ``M cov(g) M = cov(q)`` (Seyboldt,
Carlson and Carpenter, arXiv 2603.18845). For a Gaussian it is exact once there are more draws than
dimensions. With fewer, we solve it in the span of the leading principal components of ``q + g``:
in the right scale that sum is zero along every direction that needs no stretching.

Below, ``x`` and ``h`` are the draws and the gradients, centred and scaled, as (draw, element).
"""

import math
from typing import NamedTuple

import numpy as np

from ...util.jit import kernel, subroutine
from ...util.views import part_of_row, row_as_matrix
from ..moves.metric import Metric
from .linalg import Lapack, aligned, lapack_for, multiply, principal_axes

KINDS = ("auto", "diag", "dense", "low_rank")
AUTO, DIAG, DENSE, LOW_RANK = range(len(KINDS))
MOST = 48
"""The most directions in a metric that is not dense."""
_CUTOFF, _RIDGE, _EXTREME = 2.0, 1e-9, 1e7
_WORTH = 1.3
"""The factor by which "auto" must expect to cut the cost of an effective draw."""
_CUT_SHORT = 3.0
"""The stretch up to which a trajectory still crosses the posterior's widest direction.

Beyond it the narrow directions end the trajectory first. The chain then walks at random along the
widest, in a number of steps that goes as its variance.
"""

_X, _H, _BASIS, _UNITS, _A, _B, _OF_X, _OF_H = range(8)
"""The rows of `WorkingMemory.matrices`."""
_SCALE, _LENGTHS, _REST_OF_X, _REST_OF_H = range(4)
"""The rows of `WorkingMemory.vectors`."""


class WorkingMemory(NamedTuple):
    """The working memory of `estimate`, as a kernel may not allocate."""

    lapack: Lapack
    matrices: np.ndarray
    vectors: np.ndarray
    live: np.ndarray
    """The indices of the elements that varied enough in the window to be estimated."""


def cost_of_one(size: int) -> float:
    """Return a guess at the nanoseconds that each direction of a metric adds to a step."""
    return 10 + 0.6 * size


_cost_of_one = kernel(cost_of_one)


def scratch_for(draws: int, size: int) -> WorkingMemory:
    return WorkingMemory(
        lapack_for(draws, size), aligned(8, draws * size), aligned(4, size), np.empty(size, int)
    )


@subroutine
def estimate(
    window: np.ndarray,
    end: int,
    n: int,
    kind: int,
    work: float,
    metric: Metric,
    scratch: WorkingMemory,
) -> int:
    """Estimate a metric, write it into ``metric``, and return its number of directions.

    ``window`` is (2, draw, size): ring buffers of positions and of gradients, of which the ``n``
    before ``end`` count. ``work`` is a gradient's cost in nanoseconds. The variances that
    ``metric`` has are kept where the draws tell nothing, or if no direction is worth having.
    """
    size = _standardise(window, end, n, metric.variance, scratch)
    most = min(size, n // 2, size if kind == DENSE else MOST)
    if not most:
        return 0
    x, h = (
        row_as_matrix(scratch.matrices, _X, n, size),
        row_as_matrix(scratch.matrices, _H, n, size),
    )
    stretch = metric.stretch
    rank, fit = _spectrum(x, h, most, stretch, scratch)
    strong = _count_strong(stretch, rank)
    if most < size and strong > 0:
        _balance_the_rest(x, h, row_as_matrix(scratch.matrices, _UNITS, strong, size), scratch)
        rank, fit = _spectrum(x, h, most, stretch, scratch)
    if kind == AUTO:
        rank = _worth_keeping(stretch, rank, fit, size, work)
    elif kind == LOW_RANK:
        rank = _count_strong(stretch, rank)
    units = row_as_matrix(scratch.matrices, _UNITS, rank, size)
    for k in range(rank):
        for i in range(metric.variance.size):
            metric.directions[k, i] = 0.0
        for j in range(size):
            i, scale = scratch.live[j], scratch.vectors[_SCALE, j]
            metric.variance[i], metric.directions[k, i] = scale * scale, units[k, j] * scale
    return rank


@subroutine
def _standardise(
    window: np.ndarray, end: int, n: int, variance: np.ndarray, scratch: WorkingMemory
) -> int:
    """Write ``x`` and ``h``, scaled so that both vary equally. Return their number of elements."""
    ring, vectors, size = window.shape[1], scratch.vectors, 0
    for i in range(variance.size):
        mean_q = mean_g = of_q = of_g = 0.0
        for t in range(n):
            row = (end - n + t) % ring
            dq, dg = window[0, row, i] - mean_q, window[1, row, i] - mean_g
            mean_q, mean_g = mean_q + dq / (t + 1), mean_g + dg / (t + 1)
            of_q, of_g = of_q + dq * dq * t / (t + 1), of_g + dg * dg * t / (t + 1)
        scale = math.sqrt(math.sqrt(of_q / of_g))
        if 0 < scale < math.inf and variance[i] > 0:
            scratch.live[size], vectors[_SCALE, size] = i, scale
            vectors[_REST_OF_X, size], vectors[_REST_OF_H, size] = mean_q, mean_g
            size += 1
    x, h = (
        row_as_matrix(scratch.matrices, _X, n, size),
        row_as_matrix(scratch.matrices, _H, n, size),
    )
    for t in range(n):
        row = (end - n + t) % ring
        for j in range(size):
            i, scale = scratch.live[j], vectors[_SCALE, j]
            x[t, j] = (window[0, row, i] - vectors[_REST_OF_X, j]) / scale
            h[t, j] = (window[1, row, i] - vectors[_REST_OF_H, j]) * scale
    return size


@subroutine
def _balance_the_rest(
    x: np.ndarray, h: np.ndarray, units: np.ndarray, scratch: WorkingMemory
) -> None:
    """Balance the scales again without the directions ``units``, which inflate their elements."""
    of_x = part_of_row(scratch.vectors, _REST_OF_X, 0, x.shape[1])
    of_h = part_of_row(scratch.vectors, _REST_OF_H, 0, x.shape[1])
    _squares_beside(x, units, of_x, scratch)
    _squares_beside(h, units, of_h, scratch)
    for j in range(x.shape[1]):
        share = 1.0
        for k in range(len(units)):
            share -= units[k, j] * units[k, j]
        if 0 < of_x[j] / of_h[j] < math.inf:
            change = (of_x[j] / of_h[j]) ** (max(share, 0.0) / 4)
            scratch.vectors[_SCALE, j] *= change
            for t in range(len(x)):
                x[t, j] /= change
                h[t, j] *= change


@subroutine
def _squares_beside(
    x: np.ndarray, units: np.ndarray, out: np.ndarray, scratch: WorkingMemory
) -> None:
    """Write each element's sum of squares once the directions ``units`` are taken out of ``x``."""
    amounts = row_as_matrix(scratch.matrices, _A, len(x), len(units))
    along = row_as_matrix(scratch.matrices, _B, len(x), x.shape[1])
    multiply(scratch.lapack, x, units, amounts, np.bool_(True))
    multiply(scratch.lapack, amounts, units, along, np.bool_(False))
    for j in range(out.size):
        out[j] = 0.0
        for t in range(len(x)):
            out[j] += (x[t, j] - along[t, j]) * (x[t, j] - along[t, j])


@subroutine
def _spectrum(
    x: np.ndarray, h: np.ndarray, most: int, stretch: np.ndarray, scratch: WorkingMemory
) -> tuple[int, float]:
    """Write orthonormal directions into `_UNITS`, and their ``stretch``, the strongest first.

    Return their number, and how well they fit. The fit is the correlation of draws with minus their
    gradients, once stretched. It is 1 for a Gaussian.
    """
    lapack, matrices, n, size = scratch.lapack, scratch.matrices, len(x), x.shape[1]
    rank, turned, plain = _find_basis(x, h, most, scratch), np.bool_(True), np.bool_(False)
    if not rank:
        return 0, 0.0
    basis = row_as_matrix(matrices, _BASIS, rank, size)
    lengths = part_of_row(scratch.vectors, _LENGTHS, 0, rank)
    xs, hs = row_as_matrix(matrices, _A, n, rank), row_as_matrix(matrices, _B, n, rank)
    multiply(lapack, x, basis, xs, turned)
    multiply(lapack, h, basis, hs, turned)
    largest = agreement = total = 0.0
    for i in range(n * rank):
        largest = max(largest, abs(matrices[_A, i]), abs(matrices[_B, i]))
        agreement -= matrices[_A, i] * matrices[_B, i]

    # Factors, not covariances, whose condition numbers would be the squares.
    of_x = row_as_matrix(matrices, _OF_X, rank, rank)
    of_h = row_as_matrix(matrices, _OF_H, rank, rank)
    ridge = _RIDGE * largest
    if not (
        _factor(lapack, xs, ridge, of_x, lengths) and _factor(lapack, hs, ridge, of_h, lengths)
    ):
        return 0, 0.0
    product, axes = row_as_matrix(matrices, _A, rank, rank), row_as_matrix(matrices, _B, rank, rank)
    multiply(lapack, of_h, of_x, product, turned)
    if not (principal_axes(lapack, product, axes, lengths) and lengths[rank - 1] > 0):
        return 0, 0.0
    multiply(lapack, axes, of_x, product, plain)
    for k in range(rank):
        total += lengths[k]
        _scale_row(product, k, 1 / math.sqrt(lengths[k]))
    if not principal_axes(lapack, product, axes, lengths):
        return 0, 0.0
    _strongest_first(axes, lengths, product, stretch)
    multiply(lapack, product, basis, row_as_matrix(matrices, _UNITS, rank, size), plain)
    return rank, agreement / total


@subroutine
def _find_basis(x: np.ndarray, h: np.ndarray, most: int, scratch: WorkingMemory) -> int:
    """Write the leading principal components of ``x + h`` into `_BASIS`, and count them."""
    n, size, count = len(x), x.shape[1], min(len(x), x.shape[1])
    total = row_as_matrix(scratch.matrices, _A, n, size)
    lengths = part_of_row(scratch.vectors, _LENGTHS, 0, count)
    for t in range(n):
        for j in range(size):
            total[t, j] = x[t, j] + h[t, j]
    basis = row_as_matrix(scratch.matrices, _BASIS, count, size)
    if not principal_axes(scratch.lapack, total, basis, lengths):
        return 0
    while 0 < most < size and not lengths[most - 1] > 1e-7 * lengths[0]:
        most -= 1
    return most


@subroutine
def _factor(
    lapack: Lapack, rows: np.ndarray, ridge: float, out: np.ndarray, lengths: np.ndarray
) -> bool:
    """Make ``out.T @ out`` equal ``rows.T @ rows``, with ``ridge**2`` added to the diagonal."""
    is_found = principal_axes(lapack, rows, out, lengths)
    for k in range(len(out)):
        _scale_row(out, k, math.sqrt(lengths[k] * lengths[k] + ridge * ridge))
    return is_found


@subroutine
def _scale_row(matrix: np.ndarray, row: int, factor: float) -> None:
    for j in range(matrix.shape[1]):
        matrix[row, j] *= factor


@subroutine
def _strongest_first(
    axes: np.ndarray, roots: np.ndarray, ordered: np.ndarray, stretch: np.ndarray
) -> None:
    """Order ``axes`` by how far their stretch is from 1. Its ``roots`` come in falling order."""
    widest, narrowest = 0, len(axes) - 1
    for k in range(len(axes)):
        is_wide = roots[widest] * roots[narrowest] >= 1
        taken = widest if is_wide else narrowest
        widest, narrowest = widest + is_wide, narrowest - (not is_wide)
        stretch[k] = min(max(roots[taken] * roots[taken], 1 / _EXTREME), _EXTREME)
        for j in range(len(axes)):
            ordered[k, j] = axes[taken, j]


@subroutine
def _count_strong(stretch: np.ndarray, rank: int) -> int:
    count = 0
    while count < rank and not 1 / _CUTOFF <= stretch[count] <= _CUTOFF:
        count += 1
    return count


@subroutine
def _worth_keeping(stretch: np.ndarray, rank: int, fit: float, size: int, work: float) -> int:
    """Return the number of directions that "auto" keeps.

    The steps for an effective draw go as the widest scale left, times the 4-norm of the inverse
    scales (Langmore et al., 2019, arXiv 1905.09813), or faster (`_CUT_SHORT`). Each direction adds
    to the cost of a step. That holds for a Gaussian. In a funnel, where no one metric fits, the
    gain is discounted.
    """
    # Unless every direction has been estimated, mild stretches are mostly noise.
    cut_short = _CUT_SHORT if rank == size else 1.0
    widest, stiffness, cost, least, best = 1.0, float(size), 0.0, math.inf, 0
    for kept in range(rank, -1, -1):
        if kept < rank:
            widest = max(widest, stretch[kept])
            stiffness += 1 / (stretch[kept] * stretch[kept]) - 1
        steps = math.sqrt(widest * min(widest, cut_short) * math.sqrt(stiffness))
        cost = steps * (work + kept * _cost_of_one(size))
        if cost <= least:
            least, best = cost, kept
    return best if fit > 0 and least * _WORTH < cost * fit * fit else 0
