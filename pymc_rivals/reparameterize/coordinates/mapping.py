"""A model's density in conditional coordinates, as a C function that NUTS calls like any other.

The function reads all it needs from a table of addresses, so one compilation serves all models.
"""

from __future__ import annotations

import math
from functools import cache
from typing import Protocol

import numpy as np
from numba import types

from ...compiler.calling import NULL, NativeCall, call_at, evaluate, evaluate_rows
from ...util.jit import brief, view
from ...util.private_names import c_address
from ...util.views import viewer
from . import kernels
from .coordinates import Coordinates
from .kernels import Tableau

_DENSITY, _TO_MODEL, _FROM_MODEL = range(3)
_JOB, _SIZE, _SLOTS, _TABLEAU, _OF_SCALES, _MODEL, _FACTORS, _ARRAYS = 0, 1, 2, 3, 4, 5, 8, 11
"""The places in a table. Each of the `Coordinates`' arrays has an address and a length."""
_TABLE = _ARRAYS + 2 * len(Coordinates._fields)


class Bound(Protocol):
    """A C function with its data, whose addresses are valid while this object lives."""

    def native(self) -> NativeCall: ...


class CoordinateMap:
    """The compiled map of ``coordinates``, for positions of that ``size`` and for one thread.

    ``factors`` is the function of the scales. It takes them as NUTS sees them, and then a slope in
    each of its first results. Those are the factors and the model's own scales. Its other results
    are the log Jacobian of the scales, and the slopes in the scales that it took.
    """

    def __init__(self, coordinates: Coordinates, factors: Bound, size: int) -> None:
        self.coordinates, self._size = coordinates, size
        self._factors = factors  # held, since only its addresses go in the tables
        c, count = coordinates, int(coordinates.factor_count[0])
        slots, of_scales = 1 + count + c.steps.size // 3, 2 * c.scales.size + count + 1
        tableau = slots + 2 * c.rows.size + c.at.size + 1
        self._lengths = size, slots, tableau, of_scales
        self._memory = np.empty(2 * tableau + 2 * of_scales + size)
        self._arrays = [word for x in coordinates for word in (x.ctypes.data, x.size)]
        self._tables: list[np.ndarray] = []

    def density(self, of_model: NativeCall) -> NativeCall:
        """Wrap the model's compiled density in one that takes points in these coordinates."""
        return NULL if of_model is NULL else self._call(_DENSITY, of_model)

    def conversion(self) -> NativeCall:
        """Return the function that writes the model's position, and then the log Jacobian."""
        return self._call(_TO_MODEL)

    def to_model(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the model's positions (..., size) and the log Jacobians (...) at ``z``."""
        rows = np.ascontiguousarray(z).reshape(-1, self._size)
        out = np.full((len(rows), self._size + 1), np.nan)
        evaluate_rows(self.conversion(), rows, out)
        return out[:, :-1].copy().reshape(z.shape), out[:, -1].reshape(z.shape[:-1])

    def from_model(self, positions: np.ndarray, effects: np.ndarray) -> np.ndarray:
        """Return the points (point, size) that have the scales of ``positions``, and these effects.

        ``effects`` includes the states. The scales must be as NUTS sees them.
        """
        rows = np.concatenate([positions, effects[:, self.coordinates.sources]], axis=1)
        z = np.full(positions.shape, np.nan)
        evaluate_rows(self._call(_FROM_MODEL), np.ascontiguousarray(rows), z)
        return z

    def _call(self, mode: int, of_model: NativeCall = NULL) -> NativeCall:
        self._tables.append(
            np.array([mode, *self._lengths, *of_model, *self._factors.native(), *self._arrays])
        )
        return NativeCall(address(), self._tables[-1].ctypes.data, self._memory.ctypes.data)


@cache
def address() -> int:
    """Compile the C function, or load it from the cache, and return its address."""
    return c_address(_run, (types.intp,) * 4)


_reals, _words, _unsigned = map(viewer, (types.float64, types.int64, types.uint32))


@view
def _indices(table: np.ndarray, i: int) -> np.ndarray:
    return _unsigned(table[_ARRAYS + 2 * i], table[_ARRAYS + 2 * i + 1])


@view
def _coordinates(t: np.ndarray) -> Coordinates:
    return Coordinates(
        _reals(t[_ARRAYS], t[_ARRAYS + 1]),
        _reals(t[_ARRAYS + 2], t[_ARRAYS + 3]),
        _indices(t, 2),
        _indices(t, 3),
        _indices(t, 4),
        _indices(t, 5),
        _indices(t, 6),
        _indices(t, 7),
        _indices(t, 8),
        _indices(t, 9),
        _indices(t, 10),
        _indices(t, 11),
        _indices(t, 12),
    )


@view
def _tableau(address: int, slots: int, entries: int, effects: int) -> Tableau:
    return Tableau(
        _reals(address, slots),
        _reals(address + 8 * slots, entries),
        _reals(address + 8 * (slots + entries), entries),
        _reals(address + 8 * (slots + 2 * entries), effects),
    )


@brief
def _run(given: int, result: int, data: int, memory: int) -> int:
    """Compute whichever function the table selects, with the signature of a `NativeCall`."""
    table = _words(data, _TABLE)
    c, size = _coordinates(table), table[_SIZE]
    scales, factors, columns = c.scales.size, np.int64(c.factor_count[0]), c.at.size
    slots, room, of_scales = table[_SLOTS], table[_TABLEAU], table[_OF_SCALES]
    t = _tableau(memory, slots, c.rows.size, columns + 1)
    g = _tableau(memory + 8 * room, slots, c.rows.size, columns + 1)
    asked = _reals(memory + 16 * room, of_scales)
    answer = _reals(memory + 16 * room + 8 * asked.size, asked.size)
    q = _reals(memory + 16 * room + 16 * asked.size, size)
    x, out = _reals(given, size + columns), _reals(result, size + 1)

    kernels.fill(asked, 0.0)
    for i in range(scales):
        asked[i] = x[c.scales[i]]
    if not evaluate(call_at(table, _FACTORS), asked, answer):
        return 1
    t.slots[0] = 1.0
    for i in range(factors):
        t.slots[1 + i] = answer[i]
    kernels.assemble(c, t)
    log_jacobian = kernels.factorise(c, t) + answer[factors + scales]

    if table[_JOB] == _FROM_MODEL:
        for i in range(size):
            out[i] = x[i]
        for i in range(columns):
            t.effects[i] = x[size + i]
        kernels.standardise(c, t, out)
        return 0
    kernels.place(c, t, x, q)
    for i in range(scales):
        q[c.scales[i]] = answer[factors + i]
    if table[_JOB] == _TO_MODEL:
        for i in range(size):
            out[i] = q[i]
        out[size] = log_jacobian
        return 0

    if not math.isfinite(log_jacobian):
        kernels.fill(out, -math.inf)
        return 0
    if not evaluate(call_at(table, _MODEL), q, out):
        return 1
    out[size] += log_jacobian
    kernels.fill(_reals(memory + 8 * room, room), 0.0)
    kernels.place_back(c, t, g, x, out)
    kernels.factorise_back(c, t, g)
    kernels.assemble_back(c, t, g)
    for i in range(factors):
        asked[scales + i] = g.slots[1 + i]
    for i in range(scales):
        asked[scales + factors + i] = out[c.scales[i]]
    if not evaluate(call_at(table, _FACTORS), asked, answer):
        return 1
    for i in range(scales):
        out[c.scales[i]] = answer[factors + scales + 1 + i]
    return 0
