"""Polar coordinates for the Cholesky factor of an `LKJCholeskyCov`.

PyMC samples the log of the factor's diagonal, and the rest as it is. The rest of a row shrinks with
its diagonal, which is a funnel among the scales themselves. Here a row is the log of its length,
which is a standard deviation, and the inverse hyperbolic sines of its ratios to the diagonal.
"""

from __future__ import annotations

import math

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable


def _layout(size: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return each packed element's row, each row's diagonal, and a mask of the other elements."""
    rows, columns = np.tril_indices(math.isqrt(2 * size))
    return rows, np.flatnonzero(rows == columns), rows != columns


def from_polar(x: Variable, size: int) -> tuple[Variable, Variable]:
    """Return PyMC's unconstrained value for the vector ``x``, and the log Jacobian."""
    rows, diagonal, is_below = _layout(size)
    ratios = pt.exp(x) / 2 - pt.exp(-x) / 2
    squares = pt.switch(is_below, ratios**2, 0)
    in_row = (rows == np.arange(diagonal.size)[:, None]).astype(float)
    log_diagonal = (x[diagonal] - pt.log1p((in_row * squares).sum(axis=1)) / 2)[rows]
    value = pt.switch(is_below, pt.exp(log_diagonal) * ratios, log_diagonal)
    return value, pt.switch(is_below, log_diagonal + pt.log1p(squares) / 2, 0).sum()


def to_polar(values: np.ndarray) -> np.ndarray:
    """Undo `from_polar` for ``values`` of shape (size, draw)."""
    rows, diagonal, is_below = _layout(len(values))
    ratios = np.where(is_below[:, None], values / np.exp(values[diagonal][rows]), 0)
    x = np.arcsinh(ratios)
    squares = np.add.reduceat(ratios**2, diagonal - np.arange(diagonal.size))
    x[diagonal] = values[diagonal] + np.log1p(squares) / 2
    return x
