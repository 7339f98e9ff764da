"""Estimate a dense or low-rank metric from a window of draws and their gradients.

The covariance ``M`` that minimises the Fisher divergence solves ``M cov(g) M = cov(q)`` (Seyboldt,
Carlson and Carpenter, arXiv 2603.18845). For a Gaussian it is exact once there are more draws than
dimensions. With fewer, we solve it in the span of the leading principal components of ``q + g``:
in the right scale that sum is zero along every direction that needs no stretching.
"""

from __future__ import annotations

import numpy as np

from .metric import Metric

KINDS = ("auto", "diag", "dense", "low_rank")
MOST = 48
"""The most directions in a metric that is not dense."""
_CUTOFF, _RIDGE, _EXTREME = 2.0, 1e-9, 1e7
_WORTH = 1.3
"""The factor by which "auto" must expect to cut the cost of an effective draw."""
_CUT_SHORT = 3.0
"""Up to about this stretch, the narrow directions end a trajectory before it has crossed the
widest. The chain then walks at random along that, in steps that go as its variance."""


def estimate(q: np.ndarray, g: np.ndarray, diagonal: np.ndarray, kind: str, work: float) -> Metric:
    """Estimate a metric from draws ``q`` and gradients ``g``, both of shape (draw, size).

    The variances ``diagonal`` serve where the draws tell nothing. ``work`` is a gradient's cost in
    nanoseconds.
    """
    size = q.shape[1]
    x, h = q - q.mean(axis=0), g - g.mean(axis=0)
    with np.errstate(all="ignore"):
        scale = _balance(x, h)
        live = np.flatnonzero((scale > 0) & (scale < np.inf) & (diagonal > 0))
        x, h, scale = x[:, live], h[:, live], scale[live]
        rank = min(live.size, len(x) // 2, size if kind == "dense" else MOST)
        try:
            units, stretch, fit = _spectrum(x / scale, h * scale, rank)
            if rank < live.size and (strong := units[_is_strong(stretch)]).size:
                scale = scale * _balance_of_rest(x / scale, h * scale, strong)
                units, stretch, fit = _spectrum(x / scale, h * scale, rank)
        except np.linalg.LinAlgError:
            units, stretch, fit = np.empty((0, live.size)), np.empty(0), 0.0
    kept = _worth_keeping(stretch, fit, live.size, kind, work)
    variance, directions = diagonal.copy(), np.zeros((kept, size))
    if kept:
        variance[live], directions[:, live] = scale**2, units[:kept] * scale
    return Metric(variance, directions, stretch[:kept])


def _balance(x: np.ndarray, h: np.ndarray) -> np.ndarray:
    """Return the scale in which each element's draws ``x`` and gradients ``h`` vary equally."""
    return ((x * x).sum(axis=0) / (h * h).sum(axis=0)) ** 0.25


def _balance_of_rest(x: np.ndarray, h: np.ndarray, units: np.ndarray) -> np.ndarray:
    """Balance the scales again without the directions ``units``, which inflate their elements."""
    rest = _balance(x - x @ units.T @ units, h - h @ units.T @ units)
    share = np.clip(1 - (units**2).sum(axis=0), 0, 1)
    return np.where((rest > 0) & (rest < np.inf), rest**share, 1)


def _spectrum(x: np.ndarray, h: np.ndarray, rank: int) -> tuple[np.ndarray, np.ndarray, float]:
    """Return orthonormal directions and their stretches, strongest first, and how well they fit.

    The fit is the correlation of draws with minus their gradients, once stretched. It is 1
    for a Gaussian.
    """
    basis = np.eye(x.shape[1]) if rank == x.shape[1] else _components(x + h, rank)
    if not len(basis):
        return basis, np.empty(0), 0.0
    both = np.stack([x, h]) @ basis.T
    ridge = _RIDGE * np.abs(both).max() * np.eye(len(basis))
    # Factors, not covariances, whose condition numbers would be the squares.
    of_x, of_h = np.linalg.qr(np.concatenate([both, [ridge, ridge]], axis=1), mode="r")
    left, singular, _ = np.linalg.svd(of_x @ of_h.T)
    _, roots, units = np.linalg.svd(left.T @ of_x / np.sqrt(singular)[:, None])
    stretch = np.clip(roots**2, 1 / _EXTREME, _EXTREME)
    order = np.argsort(-np.abs(np.log(stretch)), kind="stable")
    return units[order] @ basis, stretch[order], -np.vdot(*both) / singular.sum()


def _components(rows: np.ndarray, count: int) -> np.ndarray:
    power, mixtures = np.linalg.eigh(rows @ rows.T)
    count = min(count, int((power > 1e-14 * power[-1]).sum()))
    return np.linalg.qr(rows.T @ mixtures[:, len(power) - count :])[0].T


def _is_strong(stretch: np.ndarray) -> np.ndarray:
    return (stretch > _CUTOFF) | (stretch < 1 / _CUTOFF)


def _worth_keeping(stretch: np.ndarray, fit: float, size: int, kind: str, work: float) -> int:
    """Return the number of directions to keep.

    The steps for an effective draw go as the widest scale left, times the 4-norm of the inverse
    scales (Langmore et al., 2019, arXiv 1905.09813), or faster (`_CUT_SHORT`). Each direction adds
    to the cost of a step. That holds for a Gaussian. In a funnel, where no one metric fits, the
    gain is discounted.
    """
    if kind != "auto":
        return stretch.size if kind == "dense" else int(_is_strong(stretch).sum())
    kept = np.arange(stretch.size + 1)
    widest = np.maximum.accumulate(np.append(stretch, 1.0)[::-1])[::-1]
    stiffness = np.cumsum(np.append(stretch**-2.0, 0.0)[::-1])[::-1] + size - stretch.size + kept
    # Unless every direction has been estimated, mild stretches are mostly noise.
    walk = np.minimum(widest, _CUT_SHORT if stretch.size == size else 1)
    steps = np.sqrt(widest * walk) * stiffness**0.25
    cost = steps * (work + kept * (10 + 0.6 * size))
    best = int(cost.argmin())
    return best if cost[best] * _WORTH < cost[0] * max(fit, 0) ** 2 else 0
