"""`PoissonChangepoints`: the model, and the checks of its arguments."""

import numbers
from collections.abc import Collection
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import gammaln

from ..protocol import Request, Span, Warmup
from .moves import PoissonProcess
from .reversible_jump import ChangepointSampler


class PoissonChangepoints:
    """The changepoints of a Poisson process whose intensity is constant between them.

    The changepoints have a Poisson process prior, and each segment's intensity a gamma prior.
    They are sampled by reversible jump, with the intensities integrated out. A draw is scored by
    its number of changepoints together with the bin of each.

    Parameters
    ----------
    times : array_like
        The times of the events, in any order. There may be ties, or none at all.
    window : (float, float) or float
        The start and end of the observation. One number is the end of a window from 0.
    expected_changepoints : float, default 1
        The prior mean of the number of changepoints in the window.
    shape, rate : float
        The gamma prior of the intensities. ``rate=None`` centres it on the observed mean
        intensity, counting an empty window as one event.
    exposure : (starts, levels), optional
        A step function over the whole window that multiplies the intensity, such as a daily
        pattern repeated for every day. It is ``levels[i]`` from ``starts[i]`` on.
    n_bins : int, default 50
        The number of equal bins over the window in which changepoints are counted.
    reference_points : int or array_like, optional
        Times, or a number of evenly spaced times, at which to record ``intensity`` and
        ``nearest_changepoint``.

    Notes
    -----
    The variables are ``n_changepoints``; ``changepoints``, in order and padded with NaN; and, at
    the reference points, ``intensity`` (a posterior draw, for each unit of exposure) and
    ``nearest_changepoint`` (a distance, which is the window's length when there is none).

    References
    ----------
    Heard and Turcotte, "Monte Carlo convergence of rival samplers".

    Examples
    --------
    >>> import numpy as np
    >>> import pymc_rivals as pmr
    >>> times = np.r_[np.linspace(0, 5, 20), np.linspace(5, 10, 200)]
    >>> fit = pmr.sample([pmr.PoissonChangepoints(times, (0, 10))], 20_000, thin=20, random_seed=1)
    >>> int(fit[0].posterior["n_changepoints"].median())
    1
    """

    varying = ("changepoints",)

    def __init__(
        self,
        times: ArrayLike,
        window: tuple[float, float] | float,
        *,
        expected_changepoints: float = 1,
        shape: float = 1,
        rate: float | None = None,
        exposure: tuple[ArrayLike, ArrayLike] | None = None,
        n_bins: int = 50,
        reference_points: ArrayLike | None = None,
    ) -> None:
        start, end = _window(window)
        events = np.sort(_within("times", times, start, end))
        starts, levels = _exposure(exposure, events, start, end)
        cumulative = np.r_[0, np.cumsum(levels * np.diff(np.r_[starts, end]))]
        shape = _positive("shape", shape)
        if rate is None:
            rate = shape * (cumulative[-1] or 1) / max(events.size, 1)
        rate = _positive("rate", rate)
        self._process = PoissonProcess(
            events,
            starts,
            levels,
            cumulative,
            shape * np.log(rate) + gammaln(shape + np.arange(events.size + 1)) - gammaln(shape),
            start,
            end,
            _positive("expected_changepoints", expected_changepoints),
            shape,
            rate,
        )
        if not isinstance(n_bins, numbers.Integral) or isinstance(n_bins, bool) or n_bins < 1:
            raise ValueError(f"n_bins must be a positive integer, not {n_bins!r}.")
        self._n_bins: int = int(n_bins)
        if isinstance(reference_points, bool):
            raise ValueError("reference_points must be a count or an array of times, not a bool.")
        if isinstance(reference_points, numbers.Integral):
            count = int(_positive("reference_points", reference_points))
            reference_points = np.linspace(start, end, count)
        self._points: np.ndarray | None = (
            None
            if reference_points is None
            else _within("reference_points", reference_points, start, end)
        )

    def __repr__(self) -> str:
        p = self._process
        return f"PoissonChangepoints({p.times.size} events on [{p.start:g}, {p.end:g}])"

    def init(self, rng: np.random.Generator, tune: int) -> Any:
        """Start a chain from the prior and warm it up. See `Target`."""
        warmup = Warmup((rng.integers(2**63, size=2).tolist(), ()), 0, tune, None)
        return sampler_for(self, Request()).start(warmup, np.zeros(1, bool))

    def step(self, state: Any, rng: np.random.Generator, n: int) -> tuple[Any, Any]:
        """Make ``n`` transitions, from the random stream in ``state``. See `Target`."""
        block = sampler_for(self, Request()).advance(state, Span(0, n), np.zeros(1, bool))
        return {name: values for (_, name), values in block.draws.items()}, block.state


def sampler_for(target: PoissonChangepoints, request: Request) -> ChangepointSampler:
    return ChangepointSampler(target._process, target._n_bins, target._points, request)


def _numbers(name: str, values: Any) -> np.ndarray:
    array = np.asarray(values)
    if array.size and array.dtype.kind not in "iuf":
        raise TypeError(
            f"{name} must be numbers, not {array.dtype}. Convert dates first, for example with "
            "(dates - start) / np.timedelta64(1, 'D')."
        )
    if array.ndim > 1 or not np.isfinite(array.astype(float)).all():
        raise ValueError(f"{name} must be a flat list of finite numbers. Drop any NaN or inf.")
    return np.array(array, float, ndmin=1)


def _positive(name: str, value: Any) -> float:
    if not isinstance(value, numbers.Real) or not 0 < float(value) < np.inf:
        raise ValueError(f"{name} must be a positive number, not {value!r}.")
    return float(value)


def _window(window: Any) -> tuple[float, float]:
    ends = _numbers("window", (0, window) if np.ndim(window) == 0 else window)
    if ends.size != 2 or ends[0] >= ends[1]:
        raise ValueError(f"window must be (start, end) with start < end, not {window!r}.")
    return float(ends[0]), float(ends[1])


def _within(name: str, values: Any, start: float, end: float) -> np.ndarray:
    array = _numbers(name, values)
    outside = array[(array < start) | (array > end)]
    if outside.size:
        raise ValueError(
            f"{name} has {outside.size} value(s) outside the window [{start:g}, {end:g}], such as "
            f"{outside[0]:g}. Widen the window, or drop them."
        )
    return array


def _exposure(
    exposure: Any, events: np.ndarray, start: float, end: float
) -> tuple[np.ndarray, np.ndarray]:
    if exposure is None:
        return np.array([start]), np.ones(1)
    if not isinstance(exposure, Collection) or len(exposure) != 2:
        raise ValueError("exposure must be a pair, (starts, levels).")
    starts, levels = (_numbers("exposure", part) for part in exposure)
    if starts.size != levels.size or (np.diff(starts) <= 0).any() or (levels < 0).any():
        raise ValueError("exposure needs increasing starts, each with one level of at least 0.")
    if not starts.size or starts[0] > start:
        raise ValueError(f"exposure must cover the window: give it a level from {start:g} on.")
    inside = slice(np.searchsorted(starts, start, "right") - 1, np.searchsorted(starts, end))
    starts, levels = np.maximum(starts[inside], start), levels[inside].copy()
    impossible = events[levels[np.searchsorted(starts, events, "right") - 1] == 0]
    if impossible.size:
        raise ValueError(
            f"times has an event at {impossible[0]:g}, where exposure is 0. Drop the event, or "
            "raise that level."
        )
    return starts, levels
