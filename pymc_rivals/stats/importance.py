"""Resample importance-weighted draws, and correct the divergence error for their weights.

``docs/method.md`` derives the correction.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .counts import by_element, phi, phi_of_count
from .psis import pareto_k

TOO_HEAVY = 0.7
"""The Pareto k above which no practical number of weighted draws can be trusted."""


class Resample(NamedTuple):
    """The indices that resample some weighted draws, and the quality of their weights."""

    origins: np.ndarray
    """(chain, draw): the index of each resampled draw among the raw ones, chain after chain."""
    efficiency: float
    """The ESS of the weights, over the number of raw draws."""
    pareto_k: float

    @classmethod
    def of(cls, log_weights: np.ndarray) -> Resample:
        """Resample systematically over all chains, from (chain, draw) log weights.

        The raw draws are in random order already, so this needs no random numbers. The copies of a
        draw stay side by side, where ArviZ's ESS and MCSE see them as autocorrelation.
        """
        pooled = log_weights.ravel() - log_weights.max()
        weights = np.exp(pooled)
        so_far = weights.cumsum()
        origins = so_far.searchsorted((np.arange(pooled.size) + 0.5) * (so_far[-1] / pooled.size))
        efficiency = float(weights.mean() ** 2 / np.square(weights).mean())
        return cls(origins.reshape(log_weights.shape), efficiency, pareto_k(pooled))

    @property
    def is_too_heavy(self) -> bool:
        return self.pareto_k > TOO_HEAVY

    def apply(self, raw: np.ndarray) -> np.ndarray:
        """Return the resample of (chain, draw, ...) values."""
        return raw[np.divmod(self.origins, raw.shape[1])]

    def part(self, draws: slice) -> Resample:
        return self._replace(origins=self.origins[:, draws])

    def inflation(self, cells: np.ndarray, widths: np.ndarray) -> np.ndarray:
        """Return each element's corrected error over the paper's.

        ``cells`` is (chain, draw, element). It numbers each element's ``widths`` cells in turn.
        """
        offsets, origins = np.r_[0, widths.cumsum()], self.origins.ravel()
        copies = np.bincount(origins)[origins].repeat(len(widths))
        counts = np.bincount(cells.ravel(), minlength=offsets[-1])
        squares = np.bincount(cells.ravel(), copies, minlength=offsets[-1])
        effective = np.maximum(counts, 1) ** 2 / np.maximum(squares, 1)
        seen = counts / effective * phi(effective)
        # Heavy draws that are alone in their bins stand for others that were not drawn at all.
        alone = np.maximum(2 - effective, 0) * np.maximum(counts - effective, 0)
        unseen = alone * (1 + np.clip(np.nan_to_num(self.pareto_k), 0, 1))
        return by_element(seen + unseen, offsets) / by_element(phi_of_count(counts), offsets)
