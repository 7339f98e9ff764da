"""Jump between a posterior's modes, by a Metropolis move that is exact whatever is known of them.

What is known is a *mixture* of Student-t distributions around the tops of the density. A jump
proposes an independent draw from it. A mixture is one table, with a row for each component, and
`column` says what is where in a row. A component's scale is held as a `Metric`, so that NUTS can
use it too.
"""

import math

import numpy as np

from ...samplers.random_streams import fill_normal, uniform
from ...util.jit import kernel, subroutine, view
from ...util.views import part_of_row, row_as_matrix
from . import metric
from .metric import Metric

CENTRE, VARIANCE, STRETCH, NUMBERS = range(4)
"""The vectors of a row, which follow the directions of its metric."""
CHANCE, LOG_PEAK, SHARE, LEVERAGE, MODE = range(5)
"""The scalars of a row, which make up its `NUMBERS`.

They are the chance that the component is proposed, and the log of that over its volume. Then come
three that describe its mode: the share of the mass, the leverage, and the number.
"""
_OTHER_VALUE = 1000.0
"""The fall in a component's log density for each discrete element that differs from its own.

That is enough to make the density 0, and still tells the nearest component from the rest.
"""


def column(size: int, vector: int) -> int:
    """Return where a vector begins in the row of a component, for positions of that ``size``."""
    return size * (size + vector)


_column = kernel(column)


def width_for(size: int) -> int:
    return column(size, NUMBERS) + 1 + MODE


@view
def metric_of(mixture: np.ndarray, component: int, size: int) -> Metric:
    return Metric(
        part_of_row(mixture, component, _column(size, VARIANCE), size),
        row_as_matrix(mixture, component, size, size),
        part_of_row(mixture, component, _column(size, STRETCH), size),
    )


@kernel
def number_of(mixture: np.ndarray, component: int, size: int, which: int) -> float:
    return mixture[component, _column(size, NUMBERS) + which]


@kernel
def _degrees(variance: np.ndarray) -> tuple[int, int]:
    """Return the number of continuous elements, and the Student-t's degrees of freedom.

    The degrees are even. They grow with the elements, so that a Gaussian's draws stay typical of a
    component.
    """
    continuous = 0
    for i in range(variance.size):
        continuous += variance[i] > 0
    return continuous, max(6, 2 * (continuous // 2))


@subroutine
def propose(mixture: np.ndarray, rng: np.ndarray, q: np.ndarray, spare: np.ndarray) -> None:
    """Write a draw from the mixture into ``q``. ``spare`` is as long, and is overwritten."""
    size, component, left = q.size, 0, uniform(rng)
    while component < len(mixture) - 1:
        left -= number_of(mixture, component, size, CHANCE)
        if left < 0:
            break
        component += 1
    own, product = metric_of(mixture, component, size), 1.0
    degrees = _degrees(own.variance)[1]
    for _ in range(degrees // 2):
        product *= 1 - uniform(rng)
    chi_squared = -2 * math.log(product)
    fill_normal(rng, spare)
    metric.scale_momentum(own, spare)
    centre = part_of_row(mixture, component, _column(size, CENTRE), size)
    metric.drift(own, centre, spare, math.sqrt(degrees / chi_squared), q)


@subroutine
def log_part(mixture: np.ndarray, component: int, q: np.ndarray) -> float:
    """Return the log of what one component adds to the mixture's density at ``q``."""
    own = metric_of(mixture, component, q.size)
    centre = part_of_row(mixture, component, _column(q.size, CENTRE), q.size)
    height, others = number_of(mixture, component, q.size, LOG_PEAK), 0
    for i in range(q.size):
        others += own.variance[i] == 0 and q[i] != centre[i]
    if others:
        return height - _OTHER_VALUE * others
    continuous, degrees = _degrees(own.variance)
    distance = max(metric.squared_distance(own, centre, q), 0.0)
    return height - (degrees + continuous) / 2 * math.log1p(distance / degrees)


@subroutine
def weigh(mixture: np.ndarray, q: np.ndarray, rng: np.ndarray) -> tuple[float, int, int]:
    """Return the mixture's log density at ``q``, up to a constant, and two of its components.

    The first adds most to that density. The second is drawn in proportion to what each adds.
    """
    highest, total, likeliest, drawn = -math.inf, 0.0, 0, 0
    for component in range(len(mixture)):
        part = log_part(mixture, component, q)
        if part > highest:
            total, highest, likeliest = total * math.exp(highest - part), part, component
        if part > highest - 40:
            share = math.exp(part - highest)
            total += share
            if uniform(rng) * total < share:
                drawn = component
    return highest + math.log(total), likeliest, drawn
