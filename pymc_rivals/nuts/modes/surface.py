"""A log density as the search for modes sees it: without the elements that are summed out."""

import math
from typing import NamedTuple

import numpy as np

from ...compiler.calling import NativeCall, evaluate
from ...util.jit import subroutine


class Surface(NamedTuple):
    density: NativeCall
    at: np.ndarray
    """The indices, in a whole position, of the elements that are searched over."""
    position: np.ndarray
    """A whole position, which supplies the other elements. Those at ``at`` are overwritten."""
    out: np.ndarray
    """Room for a whole gradient and the log density."""


@subroutine
def height_at(surface: Surface, q: np.ndarray, out: np.ndarray) -> float:
    """Write the gradient and the log density into ``out``.

    Return the log density, or minus infinity unless all of them are finite.
    """
    at, whole = surface.at, surface.out
    for i in range(q.size):
        surface.position[at[i]] = q[i]
    total = 0.0 if evaluate(surface.density, surface.position, whole) else math.nan
    for i in range(q.size):
        out[i] = whole[at[i]]
        total += out[i]
    out[q.size] = whole[whole.size - 1]
    return out[q.size] if math.isfinite(total + out[q.size]) else -math.inf
