"""The criteria. Each gives a target's error, and the gain from one more draw of each chain."""

from __future__ import annotations

from abc import ABC, abstractmethod

import numpy as np
from scipy.special import chdtri

from .bins import Cells, flat
from .counts import k_log_k, occupied, phi_gain, phi_of_count, running_total
from .diagnostics import diagnose, mean_ess
from .tally import Tally


class Rule(ABC):
    """A criterion as the run uses it: a `Tally` goes in, and a value for each look comes out."""

    incremental = False
    """Whether the errors at many looks cost little more to compute than the error at one."""
    thread_safe = True

    @property
    def name(self) -> str:
        return next(name for name, rule in CRITERIA.items() if type(rule) is type(self))

    @abstractmethod
    def errors(self, tally: Tally) -> np.ndarray: ...

    def errors_and_gains(self, tally: Tally) -> tuple[np.ndarray, np.ndarray]:
        """Return the errors and their gains, by default for an error that falls as 1 / n."""
        errors = self.errors(tally)
        return errors, errors / (tally.n[:, 0] + 1)


class Binned(Rule):
    """A criterion of each element's histogram. A target's error is that of its worst variable.

    `error` and `gain` return arrays of (look, element).
    """

    incremental = True

    @abstractmethod
    def error(self, tally: Tally) -> np.ndarray: ...

    def gain(self, tally: Tally, error: np.ndarray) -> np.ndarray:
        return error / (tally.n + 1)

    def errors(self, tally: Tally) -> np.ndarray:
        return tally.by_variable(tally.corrected(self.error(tally))).max(axis=1)

    def errors_and_gains(self, tally: Tally) -> tuple[np.ndarray, np.ndarray]:
        error = self.error(tally)
        errors, gains = (
            tally.by_variable(tally.corrected(x)) for x in (error, self.gain(tally, error))
        )
        worst = np.arange(len(errors)), errors.argmax(axis=1)
        return errors[worst], gains[worst]


class Grassberger(Binned):
    """``sum phi(n_i) / n``, with ``phi(k) = k (log k - digamma(k))`` (Grassberger, 1988)."""

    def error(self, tally: Tally) -> np.ndarray:
        return tally.total(phi_of_count) / tally.n

    def gain(self, tally: Tally, error: np.ndarray) -> np.ndarray:
        """``sum [(n_i + 1) phi(n_i) - n_i phi(n_i + 1)] / (n (n + 1))``."""
        return tally.total(phi_gain) / (tally.n * (tally.n + 1))


class Equal(Grassberger):
    """The baseline: the divergence error is reported, but draws are shared out evenly."""


class MillerMadow(Binned):
    """``(K - 1) / (2 n)``, for K occupied bins (Miller, 1955)."""

    def error(self, tally: Tally) -> np.ndarray:
        return (tally.total(occupied) - 1) / (2 * tally.n)


class Fox(Binned):
    """``q(K) / n``, where ``2 q(K)`` is chi-squared's 95% point at K - 1 degrees (Fox, 2003)."""

    def error(self, tally: Tally) -> np.ndarray:
        return self._q(tally.total(occupied)) / tally.n

    def gain(self, tally: Tally, error: np.ndarray) -> np.ndarray:
        """``[q(K) + n p (q(K + 1) - q(K))] / (n (n + 1))``, with ``p = (K - 1) / (n - 1)``."""
        k, n = tally.total(occupied), tally.n
        new_bin = n * (k - 1) / np.maximum(n - 1, 1) * (self._q(k + 1) - self._q(k))
        return (self._q(k) + new_bin) / (n * (n + 1))

    def _q(self, k: np.ndarray) -> np.ndarray:
        distinct, at = np.unique(k, return_inverse=True)
        return np.where(distinct > 1, chdtri(np.maximum(distinct - 1, 1), 0.05) / 2, 0)[at]


class Extent(Binned):
    """``exp(2 H) / n``, for a histogram of entropy H (Campbell, 1966)."""

    def error(self, tally: Tally) -> np.ndarray:
        return np.exp(2 * _entropy(tally.total(k_log_k), tally.n)) / tally.n


class JensenShannon(Binned):
    """``H(all) - (H(odd) + H(even)) / 2``: the divergence between the odd and the even draws."""

    def error(self, tally: Tally) -> np.ndarray:
        halves = np.zeros(1)
        for first in (0, 1):
            cells = Cells(np.ascontiguousarray(tally.cells.ids[:, first::2]), tally.cells.offsets)
            looks = (tally.looks + 1 - first) // 2
            n = np.maximum(tally.chains * looks, 1)[:, None]
            halves = halves + _entropy(running_total(cells, looks, k_log_k), n)
        return np.maximum(_entropy(tally.total(k_log_k), tally.n) - halves / 2, 0)


class Variance(Rule):
    """``sum Var(x) / n`` over the monitored elements (after Sisson and Fan, 2007).

    Where the error is corrected for dependence, n is each element's effective sample size.
    """

    incremental = True

    def errors(self, tally: Tally) -> np.ndarray:
        total, first = np.zeros(len(tally.looks)), tally.looks[0]
        for values in fixed_length(tally):
            # Centring on a draw keeps the running sums from cancelling.
            x = flat(values) - flat(values)[0, 0].astype(float)
            if not np.isfinite(x.sum()):
                x = np.where(np.isfinite(x), x, 0)
            sums, squares = (
                np.cumsum(np.r_[y[:, :first].sum(axis=(0, 1))[None], y[:, first:].sum(axis=0)], 0)[
                    tally.looks - first
                ]
                for y in (x, x * x)
            )
            variance = (squares - sums**2 / tally.n) / np.maximum(tally.n - 1, 1)
            if tally.scheme.corrected:
                variance *= tally.n[-1] / mean_ess(x)
            total += (variance / tally.n).sum(axis=1)
        return total


class EffectiveSampleSize(Rule):
    """``1 / ESS``, for the smallest bulk or tail ESS of any monitored element."""

    def errors(self, tally: Tally) -> np.ndarray:
        draws = fixed_length(tally)
        found = [diagnose([x[:, :n] for x in draws], tally.scheme.tail)[:2] for n in tally.looks]
        return 1 / np.where(np.isnan(ess := np.min(found, axis=1)), tally.looks, ess)


CRITERIA: dict[str, Rule] = {
    "grassberger": Grassberger(),
    "miller_madow": MillerMadow(),
    "fox": Fox(),
    "extent": Extent(),
    "jsd": JensenShannon(),
    "variance": Variance(),
    "ess": EffectiveSampleSize(),
    "equal": Equal(),
}


def fixed_length(tally: Tally) -> list[np.ndarray]:
    """Return the draws of the monitored variables whose length does not vary."""
    return [tally.draws[n] for n in tally.scheme.monitored if n not in tally.scheme.varying]


def _entropy(sum_k_log_k: np.ndarray, n: np.ndarray) -> np.ndarray:
    return np.log(n) - sum_k_log_k / n
