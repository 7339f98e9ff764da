"""The criteria. Each gives a target's error, and the gain from one more draw of each chain."""

from __future__ import annotations

from abc import ABC, abstractmethod

import numpy as np
from scipy.special import chdtri

from .bins import flat
from .counts import k_log_k, occupied, phi_gain, phi_of_count, running_total
from .diagnostics import diagnose, mean_ess
from .tally import ScoredDraws, Tally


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
        halves = np.concatenate([self._halves(tally, i) for i in range(len(tally.spans))])
        return np.maximum(_entropy(tally.total(k_log_k), tally.n) - halves / 2, 0)

    def _halves(self, tally: Tally, span: int) -> np.ndarray:
        cells, widths, total = tally.cells_of(span), tally.widths_of(span), np.zeros(1)
        for first in (0, 1):
            looks = (tally.spans[span] + 1 - first) // 2
            n = np.maximum(tally.chains * looks, 1)[:, None]
            total = total + _entropy(running_total(cells[:, first::2], widths, looks, k_log_k), n)
        return total


class OfDraws(Rule):
    """A criterion that needs the draws themselves and not only counts, and so cannot be batched."""

    @abstractmethod
    def of_span(self, scored: ScoredDraws, looks: np.ndarray) -> np.ndarray: ...

    def errors(self, tally: Tally) -> np.ndarray:
        return np.concatenate([*map(self.of_span, tally.each_span(), tally.spans)])


class Variance(OfDraws):
    """``sum Var(x) / n`` over the monitored elements (after Sisson and Fan, 2007).

    Where the error is corrected for dependence, n is each element's effective sample size.
    """

    incremental = True

    def of_span(self, scored: ScoredDraws, looks: np.ndarray) -> np.ndarray:
        total, first, n = np.zeros(len(looks)), looks[0], scored.chains * looks[:, None]
        for values in scored.fixed_length():
            # Centring on a draw keeps the running sums from cancelling.
            x = np.ascontiguousarray(flat(values) - flat(values)[0, 0].astype(float))
            if not np.isfinite(x.sum()):
                x = np.where(np.isfinite(x), x, 0)
            sums, squares = (
                np.cumsum(np.r_[y[:, :first].sum(axis=(0, 1))[None], y[:, first:].sum(axis=0)], 0)[
                    looks - first
                ]
                for y in (x, x * x)
            )
            variance = (squares - sums**2 / n) / np.maximum(n - 1, 1)
            if scored.scheme.corrected:
                variance *= n[-1] / mean_ess(x)
            total += (variance / n).sum(axis=1)
        return total


class EffectiveSampleSize(OfDraws):
    """``1 / ESS``, for the smallest bulk or tail ESS of any monitored element.

    A weighted target has the ESS of its weights.
    """

    def of_span(self, scored: ScoredDraws, looks: np.ndarray) -> np.ndarray:
        if scored.resample:
            return 1 / (scored.resample.efficiency * scored.chains * looks)
        found = [diagnose(scored.upto(n).fixed_length(), scored.scheme.tail)[:2] for n in looks]
        return 1 / np.where(np.isnan(ess := np.min(found, axis=1)), looks, ess)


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


def _entropy(sum_k_log_k: np.ndarray, n: np.ndarray) -> np.ndarray:
    return np.log(n) - sum_k_log_k / n
