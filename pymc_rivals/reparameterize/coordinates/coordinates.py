"""The numbers that define one target's conditional coordinates, and their form as bytes."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

_INDEX, _REAL = np.dtype("<u4"), np.dtype("<f8")
_NANOSECONDS = {"effect": 25.0, "term": 2.5, "update": 2.5}


class Coordinates(NamedTuple):
    """A map from a point ``z``, at which NUTS is, to a position of the model.

    Only the elements ``at`` differ between the two. All arrays are flat, and hold the rows that
    their descriptions name one after another. `Products` explains slots, and `Elimination` entries.
    """

    precision_coefficients: np.ndarray
    readout_coefficients: np.ndarray
    factor_count: np.ndarray
    """(1,): the number of factors, which are the functions of the scales that the map reads."""
    scales: np.ndarray
    """The index in a position of each element that the factors are computed from."""
    at: np.ndarray
    """The index in ``z`` of each column of the factorisation."""
    sources: np.ndarray
    """The effect or state that each column stands for, by its number."""
    steps: np.ndarray
    """Rows of (slot, slot, whether to divide), which compute the products."""
    precision: np.ndarray
    """Rows of (entry, slot): the terms of the precision."""
    starts: np.ndarray
    """The first entry of each column."""
    rows: np.ndarray
    """The row of each entry."""
    updates: np.ndarray
    """The entry that each step of the factorisation changes, in the order of the steps."""
    readout: np.ndarray
    """Rows of (index in the position, slot, column): the terms of the model's own effects."""
    divisors: np.ndarray
    """The slots whose product is one over the Jacobian of the readout."""

    @classmethod
    def of(cls, **arrays: Any) -> Coordinates:
        return cls(*(np.ravel(arrays[name]).astype(dtype) for name, dtype in _DTYPES.items()))

    @classmethod
    def unpacked(cls, packed: bytes) -> Coordinates:
        lengths = np.frombuffer(packed, "<u8", len(_DTYPES))
        arrays, offset = [], lengths.nbytes
        for dtype, length in zip(_DTYPES.values(), lengths.tolist(), strict=True):
            arrays.append(np.frombuffer(packed, dtype, length, offset))
            offset += length * dtype.itemsize
        return cls(*arrays)

    def packed(self) -> bytes:
        return b"".join(x.tobytes() for x in (np.array([x.size for x in self], "<u8"), *self))

    @property
    def work(self) -> float:
        """A guess at the nanoseconds that the map adds to a gradient."""
        terms = self.precision_coefficients.size + self.readout_coefficients.size
        return (
            _NANOSECONDS["effect"] * self.at.size
            + _NANOSECONDS["term"] * (terms + self.steps.size // 3 + int(self.factor_count[0]))
            + _NANOSECONDS["update"] * self.updates.size
        )


_DTYPES = {name: _REAL if i < 2 else _INDEX for i, name in enumerate(Coordinates._fields)}
