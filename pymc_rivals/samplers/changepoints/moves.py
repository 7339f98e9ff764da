"""Birth, death and shift of a changepoint (Green, 1995), with the intensities integrated out."""

import math
from typing import NamedTuple

import numpy as np

from ...util.jit import entry_point, kernel
from ..protocol import Span
from ..random_streams import uniform

TIME, EVENTS, EXPOSURE, EVIDENCE = range(4)
"""The columns of ``knots``, which has a row for each changepoint and each end of the window.

They hold its time, the events and the exposure before it, and the log marginal likelihood of the
segment that it opens.
"""

_LOCAL_SHIFT = 0.05


class PoissonProcess(NamedTuple):
    """The sorted event times, the steps of the exposure, the window and the priors."""

    times: np.ndarray
    starts: np.ndarray
    levels: np.ndarray
    exposure_before: np.ndarray
    log_gamma: np.ndarray
    """``log(rate**shape Gamma(shape + n) / Gamma(shape))``, for each number of events n."""
    start: float
    end: float
    expected: float
    shape: float
    rate: float


@kernel
def _count_below(values: np.ndarray, x: float) -> int:
    """Count the sorted ``values`` below ``x``, by a binary search with no branch to mispredict."""
    low, size = 0, values.size
    if size == 0:
        return 0
    while size > 1:
        half = size >> 1
        low += half * (values[low + half - 1] < x)
        size -= half
    return low + (values[low] < x)


@kernel
def locate(process: PoissonProcess, time: float) -> tuple[float, float]:
    """Return the number of events, and the exposure, before ``time``."""
    step = max(_count_below(process.starts, time) - 1, 0)
    exposure = process.exposure_before[step] + process.levels[step] * (time - process.starts[step])
    return float(_count_below(process.times, time)), exposure


@kernel
def _evidence(process: PoissonProcess, events: float, exposure: float) -> float:
    """Return the log marginal likelihood of a segment with these events and this exposure."""
    return process.log_gamma[int(events)] - (process.shape + events) * math.log(
        process.rate + max(exposure, 0.0)
    )


@kernel
def _merged(process: PoissonProcess, knots: np.ndarray, left: int, right: int) -> float:
    return _evidence(
        process,
        knots[right, EVENTS] - knots[left, EVENTS],
        knots[right, EXPOSURE] - knots[left, EXPOSURE],
    )


@kernel
def _split(
    process: PoissonProcess, knots: np.ndarray, left: int, right: int, time: float
) -> tuple[float, float, float, float]:
    events, exposure = locate(process, time)
    before = _evidence(process, events - knots[left, EVENTS], exposure - knots[left, EXPOSURE])
    after = _evidence(process, knots[right, EVENTS] - events, knots[right, EXPOSURE] - exposure)
    return events, exposure, before, after


@kernel
def _set(knots: np.ndarray, i: int, time: float, split: tuple[float, float, float, float]) -> None:
    knots[i, TIME] = time
    knots[i, EVENTS], knots[i, EXPOSURE], knots[i - 1, EVIDENCE], knots[i, EVIDENCE] = split


@kernel
def _birth_odds(process: PoissonProcess, k: int) -> float:
    """Return the prior and proposal ratio from k changepoints to k + 1. At 0, birth is certain."""
    return process.expected / (k + 1) / (3.0 if k == 0 else 1.0)


@kernel
def _birth(process: PoissonProcess, knots: np.ndarray, k: int, rng: np.ndarray) -> int:
    time = process.start + uniform(rng) * (process.end - process.start)
    left = 0
    while left < k and knots[left + 1, TIME] < time:
        left += 1
    split = _split(process, knots, left, left + 1, time)
    ratio = math.exp(split[2] + split[3] - knots[left, EVIDENCE]) * _birth_odds(process, k)
    if not uniform(rng) < ratio:
        return k
    for i in range(k + 1, left, -1):
        for column in range(4):
            knots[i + 1, column] = knots[i, column]
    _set(knots, left + 1, time, split)
    return k + 1


@kernel
def _death(process: PoissonProcess, knots: np.ndarray, k: int, rng: np.ndarray) -> int:
    gone = 1 + int(uniform(rng) * k)
    merged = _merged(process, knots, gone - 1, gone + 1)
    ratio = math.exp(merged - knots[gone - 1, EVIDENCE] - knots[gone, EVIDENCE])
    if not uniform(rng) * _birth_odds(process, k - 1) < ratio:
        return k
    knots[gone - 1, EVIDENCE] = merged
    for i in range(gone, k + 1):
        for column in range(4):
            knots[i, column] = knots[i + 1, column]
    return k - 1


@kernel
def _shift(
    process: PoissonProcess, knots: np.ndarray, k: int, rng: np.ndarray, local: bool
) -> None:
    """Move a changepoint to anywhere between its neighbours or, if ``local``, close by."""
    i = 1 + int(uniform(rng) * k)
    low, high = knots[i - 1, TIME], knots[i + 1, TIME]
    if local:
        time = knots[i, TIME] + (2 * uniform(rng) - 1) * _LOCAL_SHIFT * (high - low)
    else:
        time = low + uniform(rng) * (high - low)
    if low < time < high:
        split = _split(process, knots, i - 1, i + 1, time)
        change = split[2] + split[3] - knots[i - 1, EVIDENCE] - knots[i, EVIDENCE]
        if uniform(rng) < math.exp(change):
            _set(knots, i, time, split)


@kernel
def _fill_knots(process: PoissonProcess, knots: np.ndarray, changepoints: np.ndarray) -> None:
    k = changepoints.size
    for i in range(k + 2):
        time = process.start if i == 0 else process.end if i > k else changepoints[i - 1]
        knots[i, TIME] = time
        knots[i, EVENTS], knots[i, EXPOSURE] = locate(process, time)
    knots[k + 1, EVENTS] = process.times.size  # an event at the very end counts too
    for i in range(k + 1):
        knots[i, EVIDENCE] = _merged(process, knots, i, i + 1)


@entry_point
def run(
    process: PoissonProcess,
    changepoints: np.ndarray,
    rng: np.ndarray,
    span: Span,
    knots: np.ndarray,
    counts: np.ndarray,
    kept: np.ndarray,
    stop: np.ndarray,
) -> int:
    """Make the transitions of ``span``, and fill ``counts`` (draw,) and ``kept`` (draw, width).

    Return the last number of changepoints, or -1 if ``kept`` is too narrow.
    """
    _fill_knots(process, knots, changepoints)
    k, row, wait = changepoints.size, 0, span.stride - span.start % span.stride
    for _ in range(span.stop - span.start):
        if stop[0]:
            break
        move = 6 * uniform(rng)
        if k == 0 or move < 2:
            k = _birth(process, knots, k, rng)
            if k > kept.shape[1]:
                return -1
        elif move < 4:
            k = _death(process, knots, k, rng)
        else:
            _shift(process, knots, k, rng, move < 5)
        wait -= 1
        if wait == 0:
            counts[row] = k
            for i in range(k):
                kept[row, i] = knots[i + 1, TIME]
            row, wait = row + 1, span.stride
    return k
