"""Run NUTS on a density with discrete elements summed out, and draw those given the rest.

Each such element is summed over a *window* of its values. While all are in their windows, NUTS sees
the sum, and `redraw` then draws them from their conditional distributions. That leaves the
posterior within the windows as it is. While any is outside, NUTS sees the joint density, which
leaves the rest of the posterior as it is. Metropolis steps on the joint density lead from one part
to the other, so nothing is truncated.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np
from numba import from_dtype, types

from ...compiler.calling import NULL, NativeCall, call_at, evaluate
from ...samplers.random_streams import uniform
from ...util.jit import brief, kernel, subroutine, view
from ...util.private_names import c_address
from ...util.views import viewer
from .discrete import DiscreteElements, jump
from .integrator import CURRENT, System, position, refresh_density

ELEMENT = np.dtype(
    [
        ("at", "i8"),  # its index in the position
        ("lowest", "i8"),  # the first value of its window
        ("count", "i8"),  # the number of values in its window
        ("least", "i8"),  # the ends of its support
        ("most", "i8"),
        ("first", "i8"),  # where the summed density writes the first value's probability
        ("stride", "i8"),  # and how much further each later one's
    ]
)
_SIZE, _WIDTH, _COUNT, _ELEMENTS, _MEMORY, _CAN_LEAVE = range(6)
_SUMMED, _JOINT, _CONVERSION, _TABLE = 6, 12, 18, 21
"""The offsets in the table of addresses. Each of the two densities is followed by its fallback."""
_FALLBACK = 3
_JUMPS_IN_A_WINDOW = 16


class SummedCalls:
    """The table of addresses that one thread's chains use, valid while this object lives.

    ``functions`` are the summed density, which writes ``width`` numbers, and its fallback; and
    the joint density and its fallback.
    """

    def __init__(
        self, elements: np.ndarray, size: int, width: int, functions: Sequence[NativeCall]
    ) -> None:
        self._elements, self._memory = elements, np.empty(width + size + 1)
        can_leave = (elements["count"] <= elements["most"] - elements["least"]).any()
        arrays = elements.size, elements.ctypes.data, self._memory.ctypes.data
        calls = np.ravel([*functions, NULL])
        self._table = np.array([size, width, *arrays, can_leave, *calls], np.int64)
        self.address: int = self._table.ctypes.data
        self.density = NativeCall(_address(), self.address, 0)
        """The gradient and the log density that NUTS is to see, in the model's coordinates."""
        self.fallback = NULL if functions[1] is NULL else self.density._replace(memory=_FALLBACK)

    def convert_by(self, conversion: NativeCall) -> None:
        """Set the function that takes the chains' coordinates to the model's."""
        self._table[_CONVERSION:] = conversion


@cache
def _address() -> int:
    return c_address(_density, (types.intp,) * 4)


_reals, _words, _records = map(viewer, (types.float64, types.int64, from_dtype(ELEMENT)))


@view
def _elements(table: np.ndarray) -> np.ndarray:
    return _records(table[_ELEMENTS], table[_COUNT])


@view
def _results(table: np.ndarray) -> np.ndarray:
    return _reals(table[_MEMORY], table[_WIDTH])


@kernel
def _is_outside(element: Any, value: float) -> bool:
    return not element.lowest <= value < element.lowest + element.count


@kernel
def _count_outside(table: np.ndarray, q: np.ndarray) -> int:
    elements, outside = _elements(table), 0
    if table[_CAN_LEAVE]:
        for i in range(elements.size):
            outside += _is_outside(elements[i], q[elements[i].at])
    return outside


@brief
def _density(given: int, result: int, data: int, version: int) -> int:
    """Compute the gradient and log density for NUTS, with the signature of a `NativeCall`.

    In place of working memory it is passed the ``version``: 0 for shared code, or `_FALLBACK`.
    """
    table = _words(data, _TABLE)
    q, out = _reals(given, table[_SIZE]), _reals(result, table[_SIZE] + 1)
    if _count_outside(table, q):
        return 0 if evaluate(call_at(table, _JOINT + version), q, out) else 1
    results = _results(table)
    if not evaluate(call_at(table, _SUMMED + version), q, results):
        return 1
    for i in range(out.size):
        out[i] = results[i]
    return 0


@subroutine
def _log_density(table: np.ndarray, which: int, q: np.ndarray) -> float:
    """Return the summed or the joint log density, and leave all its output in the results."""
    results = _results(table)
    for at in (which, which + _FALLBACK):
        is_sound = table[at] != 0 and evaluate(call_at(table, at), q, results)
        if is_sound and math.isfinite(results[table[_SIZE]]):
            return results[table[_SIZE]]
    return -math.inf


@subroutine
def redraw(system: System, discrete: DiscreteElements) -> float:
    """Draw the summed elements anew. Return the joint log density less that which NUTS sees."""
    table, point = _words(discrete.summing, _TABLE), position(system, CURRENT)
    q, elements = _reals(table[_MEMORY] + 8 * table[_WIDTH], point.size + 1), _elements(table)
    if not table[_CONVERSION]:
        for i in range(point.size):
            q[i] = point[i]
    elif not evaluate(call_at(table, np.int64(_CONVERSION)), point, q):
        return 0.0
    excess, outside = 0.0, _count_outside(table, q)
    if not outside and _log_density(table, np.int64(_SUMMED), q) > -math.inf:
        excess = _draw(system.rng, elements, _results(table), q)
    has_stepped = table[_CAN_LEAVE] != 0 and _step_outside(system.rng, table, q, outside)
    for i in range(elements.size):
        point[elements[i].at] = q[elements[i].at]
    if not has_stepped:
        return excess
    refresh_density(system, CURRENT, CURRENT)
    if _count_outside(table, q):
        return 0.0
    return _log_density(table, np.int64(_JOINT), q) - _log_density(table, np.int64(_SUMMED), q)


@kernel
def _draw(rng: np.ndarray, elements: np.ndarray, weights: np.ndarray, q: np.ndarray) -> float:
    """Draw each element from its window into ``q``, and return the log probability of that."""
    log_probability = 0.0
    for i in range(elements.size):
        element, left, chosen = elements[i], uniform(rng), 0
        for step in range(element.count):
            weight = weights[element.first + step * element.stride]
            if weight > 0:  # so that rounding cannot lead to an impossible value
                chosen, left = step, left - weight
                if left < 0:
                    break
        q[element.at] = element.lowest + chosen
        log_probability += math.log(weights[element.first + chosen * element.stride])
    return log_probability


@kernel
def _step_outside(rng: np.ndarray, table: np.ndarray, q: np.ndarray, outside: int) -> bool:
    """Make a Metropolis step for each element of ``q``, and return whether any moved.

    A step that begins and ends with all elements in their windows is refused at no cost, as is the
    step back. ``outside`` counts the elements that are not.
    """
    elements, current, has_moved = _elements(table), math.nan, False
    for i in range(elements.size):
        element = elements[i]
        old = q[element.at]
        new = old + jump(rng, 1 + element.count / _JUMPS_IN_A_WINDOW)
        after = outside + _is_outside(element, new) - _is_outside(element, old)
        if not (outside or after) or not element.least <= new <= element.most:
            continue
        if math.isnan(current):
            current = _log_density(table, np.int64(_JOINT), q)
        q[element.at] = new
        proposed = _log_density(table, np.int64(_JOINT), q)
        if uniform(rng) < math.exp(proposed - current):
            current, outside, has_moved = proposed, after, True
        else:
            q[element.at] = old
    return _step_to_zero(rng, table, q) or has_moved


@kernel
def _step_to_zero(rng: np.ndarray, table: np.ndarray, q: np.ndarray) -> bool:
    """Propose that one element go from its window to 0, or back. Return whether it did.

    A zero-inflated count has mass at 0, which no short step would reach. If the support begins
    above 0, its least value takes that place.
    """
    elements = _elements(table)
    element = elements[int(uniform(rng) * elements.size)]
    old, odds, least = q[element.at], float(element.count), max(element.least, 0)
    if least >= element.lowest or (_is_outside(element, old) and old != least):
        return False
    current = _log_density(table, np.int64(_JOINT), q)
    if old == least:
        q[element.at] = element.lowest + math.floor(uniform(rng) * element.count)
    else:
        q[element.at], odds = least, 1 / odds
    if uniform(rng) < odds * math.exp(_log_density(table, np.int64(_JOINT), q) - current):
        return True
    q[element.at] = old
    return False
