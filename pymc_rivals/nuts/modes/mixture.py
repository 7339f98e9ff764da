"""Fit the mixture that chains jump by, and estimate each mode's share of the mass.

Each top gives a component, which starts as Laplace's approximation. Rounds of importance sampling
then move it to the mean and the covariance of the mass around it (Cappé et al., 2008, arXiv
0710.4242). Where a mode is far from Gaussian, they add further components at the draws of highest
weight (Raftery and Bao, Biometrics 66, 2010).
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from ...samplers.random_streams import stream
from ...util.jit import entry_point
from ..moves import jumps
from .surface import Surface, height_at
from .terrain import Mixture

_FIRST_ROUNDS, _MOST_ROUNDS = 3, 12
_DRAWS, _DRAWS_EACH, _MOST_DRAWS = 600, 40, 3000
"""The importance draws: a base number and more for each top at first, and the most later."""
_ADDED, _NARROWER, _PASSES = 4, 0.7, 2
"""The components that a later round adds, how much narrower they are, and the fitting passes."""
GOOD, USELESS = 0.6, 0.02
"""The shares of effective draws at which a mixture is good enough, and below which jumps would
seldom be accepted."""
_SHOWN, _NOISE = 24, 0.2
"""The draws kept in a `Mixture`, and the largest relative error of a variance in `_leverages`."""
_MOST_COMPONENTS, _MOST_NUMBERS = 256, 40_000
"""The limits on a mixture's size. They are low because each chain's state holds a copy."""
_TO_THE_LESSER = 0.25
"""The share of proposals that is spread more evenly than the mass, so that each mode gets some."""


def most_components(size: int) -> int:
    return min(_MOST_COMPONENTS, _MOST_NUMBERS // jumps.width_for(size))


class Components(NamedTuple):
    """A mixture while it is being fitted. The arrays have the components on their first axis."""

    centres: np.ndarray
    axes: np.ndarray
    shares: np.ndarray
    modes: np.ndarray
    """(component,): the number of the mode that each component is a part of."""


def fitted(
    surface: Surface, tops: Components, is_thorough: bool, rng: np.random.Generator
) -> Mixture | None:
    """Fit a mixture to the density, starting from its ``tops``.

    Return None if the density is finite at none of the mixture's draws.
    """
    own, size, bits = _merged(*tops), tops.centres.shape[1], stream(rng)
    n = min(_DRAWS + _DRAWS_EACH * len(own.centres), _MOST_DRAWS)
    for rounds in range(1, _MOST_ROUNDS + 1):
        table = _table(*own[:3])
        points, log_weights, owners = np.empty((n, size)), np.empty(n), np.empty(n, np.int64)
        _sample(table, surface, bits, points, log_weights, owners, np.empty(size + 1))
        if not np.isfinite(log_weights).any():
            return None
        weights = softmax(log_weights)
        efficiency = float(1 / (weights**2).sum() / n)
        if rounds >= _FIRST_ROUNDS or (efficiency > GOOD and len(own.centres) == 1):
            is_hopeless = efficiency < USELESS / 4 and rounds > 2 * _FIRST_ROUNDS
            if efficiency > GOOD or is_hopeless or rounds == _MOST_ROUNDS or not is_thorough:
                break
            room = min(_ADDED, most_components(size) - len(own.centres))
            new = np.argsort(-2 * log_weights - rng.gumbel(size=n))[:room]  # by squared weight
            own, n = _with_more(own, points[new], owners[new]), _MOST_DRAWS
        for _ in range(_PASSES):
            own = _adapted(own, points, weights, efficiency, bits)
    modes = np.unique(own.modes, return_inverse=True)[1]
    shares = np.bincount(modes[owners], weights, modes.max() + 1)
    largest_first = np.argsort(-shares, kind="stable")
    modes, shares = np.argsort(largest_first)[modes], shares[largest_first]
    numbers = table[:, jumps.column(size, jumps.NUMBERS) :]
    numbers[:, jumps.SHARE], numbers[:, jumps.MODE] = shares[modes], modes
    numbers[:, jumps.LEVERAGE] = _leverages(points, weights, modes[owners], shares)[modes]
    shown = points[rng.choice(len(points), _SHOWN, p=weights)]
    return Mixture(table.astype("<f8").tobytes(), efficiency, shown)


def shares_and_leverages(table: bytes, size: int) -> list[list[float]]:
    """Return each mode's share of the mass, the largest first, and its value of `_leverages`."""
    rows = np.frombuffer(table, "<f8").reshape(-1, jumps.width_for(size))
    numbers = rows[:, jumps.column(size, jumps.NUMBERS) :]
    firsts = np.unique(numbers[:, jumps.MODE], return_index=True)[1]
    return numbers[firsts].T[[jumps.SHARE, jumps.LEVERAGE]].tolist()


def load_kernel(surface: Surface) -> None:
    bits, none = np.zeros(4, np.uint64), np.empty(0)
    _sample(np.empty((0, 0)), surface, bits, np.empty((0, 1)), none, none.astype(np.int64), none)
    _share_out(np.empty((0, 0)), bits, np.empty((0, 1)), none.astype(np.int64))


@entry_point
def _sample(
    table: np.ndarray,
    surface: Surface,
    rng: np.ndarray,
    points: np.ndarray,
    log_weights: np.ndarray,
    owners: np.ndarray,
    out: np.ndarray,
) -> None:
    """Make importance draws from a mixture. Each is *owned* by its likeliest component.

    ``out`` is room for a gradient and a log density.
    """
    for i in range(len(points)):
        jumps.propose(table, rng, points[i], out[: points.shape[1]])
        log_proposal, owners[i], _ = jumps.weigh(table, points[i], rng)
        log_weights[i] = height_at(surface, points[i], out) - log_proposal


@entry_point
def _share_out(table: np.ndarray, rng: np.ndarray, points: np.ndarray, owners: np.ndarray) -> None:
    """Give each point to a component, drawn by what it adds to the mixture's density there."""
    for i in range(len(points)):
        owners[i] = jumps.weigh(table, points[i], rng)[2]


def _with_more(own: Components, points: np.ndarray, owners: np.ndarray) -> Components:
    """Add a component at each point, like the one that owns it."""
    shares = np.r_[own.shares, [0.02] * len(points)]
    return Components(
        np.r_[own.centres, points],
        np.r_[own.axes, _NARROWER * own.axes[owners]],
        shares / shares.sum(),
        np.r_[own.modes, own.modes[owners]],
    )


def _merged(
    centres: np.ndarray, axes: np.ndarray, shares: np.ndarray, modes: np.ndarray
) -> Components:
    """Merge each top with lesser ones near it, which may have differed in a summed element."""
    moving, owners = axes[0].any(axis=0), np.full(len(centres), -1)
    for top, inverse in enumerate(np.linalg.inv(axes[..., moving])):
        if owners[top] < 0:
            offsets = centres - centres[top]
            is_near = (np.einsum("ni,ia->na", offsets[:, moving], inverse) ** 2).sum(axis=1) < 1
            owners[is_near & (owners < 0) & ~offsets[:, ~moving].any(axis=1)] = top
    kept = np.unique(owners)
    return Components(centres[kept], axes[kept], np.bincount(owners, shares)[kept], modes[kept])


def _leverages(
    points: np.ndarray, weights: np.ndarray, modes: np.ndarray, shares: np.ndarray
) -> np.ndarray:
    """Return the mean squared z-score in each mode, of the element that depends most on rare modes.

    A mode with little mass, but far from the rest, can make up most of that element's variance.
    If the draws say too little of that variance, all leverages are 1.
    """
    squares = weights[:, None] * (points - (weights[:, None] * points).sum(axis=0)) ** 2
    parts = np.zeros((len(shares), points.shape[1]))
    np.add.at(parts, modes, squares)
    with np.errstate(all="ignore"):
        each = parts / parts.sum(axis=0) / shares[:, None]
    each = np.where(np.isfinite(each), each, 1)
    element = (shares[:, None] * each**2).sum(axis=0).argmax()
    noise = np.linalg.norm(squares[:, element]) / max(squares[:, element].sum(), 1e-300)
    return each[:, element] if noise < _NOISE else np.ones(len(shares))


def _table(centres: np.ndarray, axes: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """Pack components into the table that `jumps` reads, with their axes as a `Metric`."""
    (count, size), rank = centres.shape, axes.shape[1]
    sds = np.linalg.norm(axes, axis=1)
    _, lengths, units = np.linalg.svd(axes / np.where(sds > 0, sds, 1)[:, None], False)
    lengths = np.maximum(lengths, 1e-7)
    directions, stretch = np.zeros((count, size, size)), np.ones((count, size))
    directions[:, :rank], stretch[:, :rank] = units * sds[:, None], lengths**2
    even = (shares + 1e-6) ** 0.25
    chances = (1 - _TO_THE_LESSER) * shares + _TO_THE_LESSER * even / even.sum()
    log_volumes = np.log(np.where(sds > 0, sds, 1)).sum(axis=1) + np.log(lengths).sum(axis=1)
    numbers = np.c_[chances, np.log(chances) - log_volumes, np.zeros((count, 3))]
    return np.c_[directions.reshape(count, -1), centres, sds**2, stretch, numbers]


def _adapted(
    own: Components, points: np.ndarray, weights: np.ndarray, efficiency: float, bits: np.ndarray
) -> Components:
    """Move each component towards the weighted moments of its draws, as far as their ESS allows."""
    (centres, axes, shares, modes), owners = own, np.empty(len(points), np.int64)
    _share_out(_table(centres, axes, shares), bits, points, owners)
    (count, rank, _), moving = axes.shape, np.flatnonzero(axes[0].any(axis=0))
    totals = np.bincount(owners, weights, count)
    weights = weights / np.where(totals > 0, totals, 1)[owners]
    effective = 1 / np.maximum(np.bincount(owners, weights**2, count), 1e-300) * (totals > 0)
    trust = effective / (effective + 10 + rank**2)
    offsets, inverses = (points - centres[owners])[:, moving], np.linalg.inv(axes[..., moving])
    means, covariances = np.zeros((count, rank)), np.tile(np.eye(rank), (count, 1, 1))
    for k in np.flatnonzero(trust > 0.1):
        at = np.flatnonzero(owners == k)
        whitened = np.einsum("ni,ia->na", offsets[at], inverses[k])
        means[k] = trust[k] * np.einsum("n,na->a", weights[at], whitened)
        whitened -= means[k]
        spread = np.einsum("na,nb->ab", weights[at, None] * whitened, whitened)
        covariances[k] += trust[k] * (spread - covariances[k])
    factors = np.linalg.cholesky(covariances)
    return Components(
        centres + np.einsum("ka,kai->ki", means, axes),
        np.einsum("kab,kai->kbi", factors, axes),
        # A round that a few draws dominate says little of the shares.
        shares + min(efficiency / USELESS / 4, 1) * (totals - shares),
        modes,
    )
