"""The map from conditional coordinates to a model's own, and its gradient.

With the precision of the effects factorised as ``L D L'``, the map is
``x = mean + L'^-1 D^-1/2 z``. The mean needs no solve of its own: it comes from the last row of
``L``, which is that of an effect that is always 1. Each function that ends in ``_back`` takes a
gradient back through the function of the same name.
"""

import math
from typing import NamedTuple

import numpy as np

from ...util.jit import kernel, reduction
from .coordinates import Coordinates

_1, _2 = np.uint32(1), np.uint32(2)  # unsigned indices need no test for a sign
_VECTOR = np.uint32(8)


class Tableau(NamedTuple):
    """The working arrays of the map. A second tableau holds the gradient in each of them."""

    slots: np.ndarray
    precision: np.ndarray
    """(entry,): ``D`` on the diagonal and ``L D`` below it, once it is factorised."""
    lower: np.ndarray
    """(entry,): ``D^-1/2`` on the diagonal, and ``L`` below it."""
    effects: np.ndarray
    """(column + 1,)."""


@kernel
def fill(x: np.ndarray, value: float) -> None:
    for i in range(x.size):
        x[i] = value


@kernel
def assemble(c: Coordinates, t: Tableau) -> None:
    """Compute the products of the factors, and from those the effects' precision matrix."""
    first = t.slots.size - c.steps.size // 3
    for i in range(c.steps.size // 3):
        left, right = t.slots[c.steps[3 * i]], t.slots[c.steps[3 * i + 1]]
        t.slots[first + i] = left / right if c.steps[3 * i + 2] else left * right
    fill(t.precision, 0.0)
    for i in range(c.precision_coefficients.size):
        term = c.precision_coefficients[i] * t.slots[c.precision[2 * i + 1]]
        t.precision[c.precision[2 * i]] += term


@kernel
def assemble_back(c: Coordinates, t: Tableau, g: Tableau) -> None:
    for i in range(c.precision_coefficients.size):
        term = c.precision_coefficients[i] * g.precision[c.precision[2 * i]]
        g.slots[c.precision[2 * i + 1]] += term
    first = t.slots.size - c.steps.size // 3
    for i in range(c.steps.size // 3 - 1, -1, -1):
        left, right, slope = c.steps[3 * i], c.steps[3 * i + 1], g.slots[first + i]
        if c.steps[3 * i + 2]:
            g.slots[left] += slope / t.slots[right]
            g.slots[right] -= slope * t.slots[first + i] / t.slots[right]
        else:
            g.slots[left] += slope * t.slots[right]
            g.slots[right] += slope * t.slots[left]


@kernel
def factorise(c: Coordinates, t: Tableau) -> float:
    """Factorise the precision, and return the log Jacobian of the whole map."""
    update, logs, product = np.uint64(0), 0.0, 1.0
    for column in range(c.at.size):
        diagonal, end = c.starts[column], c.starts[column + 1]
        variance = 1 / t.precision[diagonal]
        t.lower[diagonal] = math.sqrt(variance)
        logs, product = _times(logs, product, t.lower[diagonal])
        for upper in range(diagonal + _1, end):
            t.lower[upper] = weight = t.precision[upper] * variance
            if _is_dense(c, update, end - upper):
                _subtract(t.precision, c.updates[update], upper, end - upper, weight)
                update += end - upper
                continue
            for lower in range(upper, end):
                t.precision[c.updates[update]] -= weight * t.precision[lower]
                update += _1
    for slot in c.divisors:
        logs, product = _times(logs, product, 1 / abs(t.slots[slot]))
    return logs + math.log(product)


@kernel
def _is_dense(c: Coordinates, update: int, count: int) -> bool:
    """Tell whether these updates are many, and change entries that lie side by side."""
    last = count - _1
    return bool(count >= _VECTOR and c.updates[update + last] == c.updates[update] + last)


@kernel
def _subtract(x: np.ndarray, to: int, source: int, count: int, weight: float) -> None:
    for i in range(count):
        x[to + i] -= weight * x[source + i]


@reduction
def _dot(x: np.ndarray, of_x: int, y: np.ndarray, of_y: int, count: int) -> float:
    total = 0.0
    for i in range(count):
        total += x[of_x + i] * y[of_y + i]
    return total


@kernel
def _times(logs: float, product: float, x: float) -> tuple[float, float]:
    """Multiply ``exp(logs) * product`` by ``x``, taking a slow logarithm only if needed."""
    product *= x
    return (logs, product) if 1e-100 < product < 1e100 else (logs + math.log(product), 1.0)


@kernel
def factorise_back(c: Coordinates, t: Tableau, g: Tableau) -> None:
    """Take the gradient ``g`` back through `factorise`, and add that of the log Jacobian."""
    for slot in c.divisors:
        g.slots[slot] -= 1 / t.slots[slot]
    update = np.uint64(c.updates.size)
    for column in range(c.at.size - 1, -1, -1):
        diagonal, end = c.starts[column], c.starts[column + 1]
        sd, below = t.lower[diagonal], end - diagonal - _1
        update -= below * (below + _1) // _2
        at, of_pivot = update, -0.5 * (g.lower[diagonal] * sd + 1)
        for upper in range(diagonal + _1, end):
            weight, of_weight = t.lower[upper], g.lower[upper]
            if _is_dense(c, at, end - upper):
                of_weight -= _dot(g.precision, c.updates[at], t.precision, upper, end - upper)
                _subtract(g.precision, upper, c.updates[at], end - upper, weight)
                at += end - upper
            else:
                for lower in range(upper, end):
                    slope = g.precision[c.updates[at]]
                    of_weight -= slope * t.precision[lower]
                    g.precision[lower] -= slope * weight
                    at += _1
            g.precision[upper] += of_weight * sd * sd
            of_pivot -= of_weight * weight
        g.precision[diagonal] = of_pivot * sd * sd


@kernel
def _conditional_mean(c: Coordinates, t: Tableau, column: int) -> float:
    """Return the mean of a column's effect, given those of the later columns."""
    mean = 0.0
    for entry in range(c.starts[column] + _1, c.starts[column + 1]):
        mean -= t.lower[entry] * t.effects[c.rows[entry]]
    return mean


@kernel
def place(c: Coordinates, t: Tableau, z: np.ndarray, q: np.ndarray) -> None:
    """Map the point ``z`` to the model's position, and write that into ``q``."""
    for i in range(q.size):
        q[i] = z[i]
    t.effects[c.at.size] = 1.0
    for column in range(c.at.size - 1, -1, -1):
        spread = t.lower[c.starts[column]] * z[c.at[column]]
        t.effects[column] = spread + _conditional_mean(c, t, column)
        q[c.at[column]] = 0.0
    for i in range(c.readout_coefficients.size):
        weight = c.readout_coefficients[i] * t.slots[c.readout[3 * i + 1]]
        q[c.readout[3 * i]] += weight * t.effects[c.readout[3 * i + 2]]


@kernel
def place_back(c: Coordinates, t: Tableau, g: Tableau, z: np.ndarray, slopes: np.ndarray) -> None:
    """Turn the ``slopes`` in the model's own effects into those in ``z``, in place."""
    for i in range(c.readout_coefficients.size):
        slot, column = c.readout[3 * i + 1], c.readout[3 * i + 2]
        slope = c.readout_coefficients[i] * slopes[c.readout[3 * i]]
        g.effects[column] += slope * t.slots[slot]
        if slot:  # a sum into the slot of the number 1 would only make each step wait for the last
            g.slots[slot] += slope * t.effects[column]
    for column in range(c.at.size):
        diagonal, slope = c.starts[column], g.effects[column]
        slopes[c.at[column]] = slope * t.lower[diagonal]
        g.lower[diagonal] = slope * z[c.at[column]]
        for entry in range(diagonal + _1, c.starts[column + 1]):
            g.lower[entry] = -slope * t.effects[c.rows[entry]]
            g.effects[c.rows[entry]] -= slope * t.lower[entry]


@kernel
def standardise(c: Coordinates, t: Tableau, z: np.ndarray) -> None:
    """Write into ``z`` the coordinates of the effects in the tableau. This undoes `place`."""
    t.effects[c.at.size] = 1.0
    for column in range(c.at.size):
        distance = t.effects[column] - _conditional_mean(c, t, column)
        z[c.at[column]] = distance / t.lower[c.starts[column]]
