"""The intensity and the nearest changepoint at the reference points, for each draw."""

import numpy as np

from ...util.jit import cached
from .moves import PoissonProcess, locate


@cached(nogil=True)
def segment_posteriors(
    process: PoissonProcess, counts: np.ndarray, changepoints: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the gamma shape and rate of each segment's intensity, draw after draw."""
    shape = np.empty(counts.sum() + counts.size)
    rate = np.empty(shape.size)
    whole = (float(process.times.size), locate(process, process.end)[1])
    at = 0
    for row, k in enumerate(counts):
        before = (0.0, 0.0)
        for i in range(k + 1):
            after = locate(process, changepoints[row, i]) if i < k else whole
            shape[at] = process.shape + after[0] - before[0]
            rate[at] = process.rate + after[1] - before[1]
            before, at = after, at + 1
    return shape, rate


@cached(nogil=True)
def at_points(
    points: np.ndarray,
    counts: np.ndarray,
    changepoints: np.ndarray,
    levels: np.ndarray,
    farthest: float,
) -> tuple[np.ndarray, np.ndarray]:
    """Return the intensity and the distance to a changepoint, each of shape (draw, point).

    ``levels`` has the intensity of each segment, in the order of `segment_posteriors`.
    """
    intensity = np.empty((counts.size, points.size))
    nearest = np.empty_like(intensity)
    first = 0
    for row, k in enumerate(counts):
        for j, point in enumerate(points):
            segment, distance = 0, farthest
            for i in range(k):
                segment += changepoints[row, i] <= point
                distance = min(distance, abs(changepoints[row, i] - point))
            intensity[row, j], nearest[row, j] = levels[first + segment], distance
        first += k + 1
    return intensity, nearest
