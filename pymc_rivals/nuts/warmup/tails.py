"""Probe a posterior far out, where a short warm-up has not been.

A quarter turn has a fixed length, so split HMC only wanders in a tail that hardly falls, where NUTS
would make a long trajectory. And the further a tail is above the Gaussian's, the more steps it
takes to get out of it.

Probes set out along each element, and in random directions. Each then turns to where the density
is furthest above the Gaussian's, and so also finds a tail along a combination of elements.
"""

import math

import numpy as np

from ...compiler.calling import NULL, NativeCall, evaluate
from ...samplers.random_streams import fill_normal, stream
from ...util.jit import entry_point
from ..moves.metric import Metric, drift, kinetic, scale_momentum

_FAR = 8.0
"""The distance of a probe in standard deviations. A Gaussian's log density falls by 32 there."""
_NO_MASS, _MUCH_MASS = 18.0, 10.0
"""The falls in log density at `_FAR` below which split HMC needs two steps, and three."""
_FLAT = 0.75
"""The fall for each standard deviation below which a tail is heavy. That of an exponential
distribution's log is 1.1, and that of Student's t with 5 degrees of freedom 0.7."""
_MOST_PROBED, _AT_RANDOM, _TURNS = 100, 24, 3
_SPREAD = 4.0
"""A random probe starts this many standard deviations out, typically, in every direction."""
_STREAM = stream(np.random.default_rng(0))


def fewest_steps(
    density: NativeCall, centre: np.ndarray, metric: Metric, inflation: np.ndarray
) -> float:
    """Return the fewest steps of split HMC that the tails allow, or infinity if one is heavy.

    Of very many elements, only those with the greatest ``inflation`` get probes of their own. That
    grows with the variances of an element's draws and gradients, and is least for a Gaussian.
    """
    elements = np.argsort(-inflation, kind="stable")[:_MOST_PROBED]
    room = np.empty(centre.size), np.empty(centre.size), np.empty(centre.size + 1)
    fall, slope = _probe(density, centre, metric, elements, _STREAM.copy(), *room)
    return math.inf if slope < _FLAT else 1 + (fall < _NO_MASS) + (fall < _MUCH_MASS)


def load_kernel() -> None:
    """Compile the probes, or load them from the cache."""
    none = np.empty(0)
    fewest_steps(NULL, none, Metric(none, np.empty((0, 0)), none), none)


@entry_point
def _probe(
    density: NativeCall,
    centre: np.ndarray,
    metric: Metric,
    elements: np.ndarray,
    rng: np.ndarray,
    pull: np.ndarray,
    q: np.ndarray,
    out: np.ndarray,
) -> tuple[float, float]:
    """Return the least fall of the log density, and the least slope of a tail that has mass.

    A probe is held as its ``pull``, minus the Gaussian's gradient. The last three arrays are room.
    """
    least_fall, least_slope, size = math.inf, math.inf, q.size
    if not (size and evaluate(density, centre, out)):
        return least_fall, least_slope
    top = out[size]
    for probe in range(2 * elements.size + _AT_RANDOM):
        is_random = probe >= 2 * elements.size
        if is_random:
            fill_normal(rng, pull)
            scale_momentum(metric, pull)
        else:
            for i in range(size):
                pull[i] = (i == elements[probe // 2]) * (1.0 if probe % 2 else -1.0)
        for turn in range(1 + _TURNS):
            length, is_setting_out = math.sqrt(2 * kinetic(metric, pull)), is_random and not turn
            if not 0 < length < math.inf:
                break
            for i in range(size):
                pull[i] *= _SPREAD if is_setting_out else _FAR / length
            drift(metric, centre, pull, 1.0, q)
            if not evaluate(density, q, out):
                break
            fall, slope = top - out[size], 0.0
            for i in range(size):
                slope -= out[i] * (q[i] - centre[i]) / _FAR
                pull[i] += out[i]  # what is left is the gradient of the density over the Gaussian
            if fall < _NO_MASS and not is_setting_out:
                least_fall, least_slope = min(least_fall, fall), min(least_slope, slope)
    return least_fall, least_slope
