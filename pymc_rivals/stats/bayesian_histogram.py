"""The Bayesian histogram of maximum marginal likelihood (Heard and Turcotte, section 3.4.1)."""

import math
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from ..util.jit import entry_point, subroutine

_LOG_CONFIDENCE = (-7.0, 21.0)
_MOST_BINS, _MOST_STEPS = 1000, 100


@dataclass(frozen=True, eq=False)
class BayesianBins:
    """The best regular histogram of a sample.

    Attributes
    ----------
    n_bins : int
        The number of bins.
    alpha : float
        The confidence of the Dirichlet prior, for each unit of length.
    edges : ndarray
        The ``n_bins + 1`` edges.
    log_likelihood : ndarray
        The log marginal likelihood of 1, 2, ... bins, each at its best ``alpha``.
    """

    n_bins: int
    alpha: float
    edges: np.ndarray = field(repr=False)
    log_likelihood: np.ndarray = field(repr=False)


def bayesian_bins(x: ArrayLike, range: tuple[float, float] | None = None) -> BayesianBins:
    r"""Choose a regular histogram by maximum marginal likelihood.

    With :math:`K` bins on :math:`[a, b]`, counts :math:`n_i` and :math:`A = \alpha (b - a)`, it is

    .. math:: \frac{\Gamma(A)}{\Gamma(A + n)} \left(\frac{K}{b - a}\right)^n
              \prod_{i=1}^K \frac{\Gamma(A / K + n_i)}{\Gamma(A / K)}.

    Parameters
    ----------
    x : array_like
        The sample. Values that are not finite are left out.
    range : (float, float), optional
        The interval to divide, by default that of the sample. Values outside it are left out.

    Returns
    -------
    BayesianBins
        With ``n_bins``, ``alpha``, ``edges`` and ``log_likelihood``.

    Notes
    -----
    The likelihood is jagged in :math:`K`, so every count is tried, up to :math:`4 \sqrt n` over
    the span of the sample and 1,000 in all. Repeated values and heavy tails drive the choice to
    that limit: pass distinct values and a central ``range``, as ``bins="auto"`` does.

    Examples
    --------
    >>> import numpy as np
    >>> import pymc_rivals as pmr
    >>> steps = np.r_[np.linspace(0, 0.99, 300), np.linspace(1.01, 2, 100)]
    >>> pmr.bayesian_bins(steps).edges
    array([0., 1., 2.])
    """
    values = np.sort(np.asarray(x, float), axis=None)
    values = values[np.isfinite(values)]
    if range is None:
        if not values.size or values[0] == values[-1]:
            raise ValueError("x needs two different finite values. Otherwise, give a range.")
        range = (values[0], values[-1])
    if np.shape(range) != (2,) or not -np.inf < range[0] < range[1] < np.inf:
        raise ValueError(f"range must be two finite numbers in increasing order, not {range!r}.")
    low, high = map(float, range)
    values = values[(values >= low) & (values <= high)]
    if not values.size:
        raise ValueError(f"No value of x lies within range={range!r}. Widen it.")
    share = max((values[-1] - values[0]) / (high - low), 1 / _MOST_BINS)
    return search(values, low, high, min(int(4 * math.sqrt(values.size) / share), _MOST_BINS))


def search(ordered: np.ndarray, low: float, high: float, most: int) -> BayesianBins:
    """Return the best histogram of 1 to ``most`` bins, for sorted values within the range."""
    likelihood, confidence = np.empty((2, most))
    _profile(ordered, float(low), float(high), np.empty(most, np.int64), likelihood, confidence)
    best = int(np.argmax(likelihood > likelihood.max() - 1e-3))  # the fewest bins, among ties
    edges = np.linspace(low, high, best + 2)
    return BayesianBins(best + 1, float(confidence[best] / (high - low)), edges, likelihood)


@subroutine
def _count_below(ordered: np.ndarray, edge: float) -> int:
    low, high = 0, ordered.size
    while low < high:
        middle = (low + high) // 2
        low, high = (middle + 1, high) if ordered[middle] < edge else (low, middle)
    return low


@subroutine
def _evidence(counts: np.ndarray, n: int, k: int, log_confidence: float) -> float:
    total = math.exp(log_confidence)
    result = math.lgamma(total) - math.lgamma(total + n) - counts.size * math.lgamma(total / k)
    for count in counts:
        result += math.lgamma(total / k + count)
    return result


@subroutine
def _polygammas(x: float) -> tuple[float, float]:
    """Return the first two derivatives of ``lgamma``, by their asymptotic series from 6 on."""
    first = second = 0.0
    while x < 6:
        first, second, x = first - 1 / x, second + 1 / x**2, x + 1
    r = 1 / x
    s = r * r
    first += math.log(x) - r / 2 - s * (1 / 12 - s * (1 / 120 - s * (1 / 252 - s / 240)))
    return first, second + r + s / 2 + r * s * (1 / 6 - s * (1 / 30 - s / 42))


@subroutine
def _slopes(weight: float, counts: np.ndarray | tuple[int]) -> tuple[float, float]:
    """Differentiate the sum of ``lgamma(weight + count) - lgamma(weight)`` twice by log weight."""
    first_at_0, second_at_0 = _polygammas(weight)
    slope = bend = 0.0
    for count in counts:
        first, second = _polygammas(weight + count)
        slope, bend = slope + (first - first_at_0), bend + (second - second_at_0)
    return weight * slope, weight * (slope + weight * bend)


@subroutine
def _best_log_confidence(counts: np.ndarray, n: int, k: int, at: float) -> float:
    """Maximise `_evidence` by Newton's method from ``at``, and by bisection where that strays."""
    low, high = _LOG_CONFIDENCE
    for _ in range(_MOST_STEPS):
        of_bins, of_all = _slopes(math.exp(at) / k, counts), _slopes(math.exp(at), (n,))
        slope, bend = of_bins[0] - of_all[0], of_bins[1] - of_all[1]
        low, high = (at, high) if slope >= 0 else (low, at)
        to = at - slope / bend if bend < 0 else math.inf
        if not low <= to <= high:
            to = (low + high) / 2
        if abs(to - at) < 1e-3:
            return to
        at = to
    return at


@entry_point
def _profile(
    ordered: np.ndarray,
    low: float,
    high: float,
    scratch: np.ndarray,
    likelihood: np.ndarray,
    confidence: np.ndarray,
) -> None:
    """Fill in the best log marginal ``likelihood`` and its ``confidence`` for each bin count."""
    n, best = ordered.size, math.inf
    for k in range(1, scratch.size + 1):
        before, occupied = _count_below(ordered, low), 0
        for edge in range(1, k + 1):
            upto = _count_below(ordered, low + edge * ((high - low) / k)) if edge < k else n
            scratch[occupied] = upto - before
            before, occupied = upto, occupied + (upto > before)
        counts = scratch[:occupied]
        # Far above n the slope is lost in rounding, so no search starts there.
        best = _best_log_confidence(counts, n, k, min(best, math.log(n)))
        likelihood[k - 1] = _evidence(counts, n, k, best) + n * math.log(k / (high - low))
        confidence[k - 1] = math.exp(best)
