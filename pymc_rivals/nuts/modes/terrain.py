"""The input of a search for modes, and its result."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .surface import Surface


class Terrain(NamedTuple):
    """A density that is to be searched. Positions, in rows, have the elements of its `Surface`."""

    surface: Surface
    jump_surface: Surface
    """The density that the chains jump on. It may have some of the elements summed out."""
    categories: np.ndarray
    """The kind of each element: `CONTINUOUS`, `ORDERED` or its number of categories."""
    is_constrained: np.ndarray
    usual: np.ndarray
    """The model's usual start."""
    given: np.ndarray
    """The starts that the user or an earlier try gave the chains."""
    keeps_labels: bool
    """True if mirror images of the modes at the ``given`` starts are to be left out."""
    prior: np.ndarray | None
    """Some draws from the prior. Without them, only three scouts set out from the usual start."""
    stream: tuple[int | tuple[int, ...], tuple[int, ...]]
    """The entropy and the spawn key of the scouts' random numbers."""
    is_thorough: bool = False
    """True if a mixture that fits poorly is to get further components."""
    known: Sequence[np.ndarray] = ()
    """The tops of an earlier search. Scouts set out from there too, so that none is lost."""


CONTINUOUS, ORDERED = -1, 0


class Mixture(NamedTuple):
    table: bytes
    """The mixture's components, in the layout that `jumps` describes."""
    efficiency: float
    """The ESS of importance draws from the mixture, as a share of their number."""
    draws: np.ndarray
    """A few of those importance draws, resampled by their weights."""


class Found(NamedTuple):
    """The result of a search for modes."""

    centres: np.ndarray
    """(top, element): a top of each mode with real mass, the largest first."""
    axes: np.ndarray
    """(top, axis, element): the axes of Laplace's approximation at each."""
    given_leads_there: Sequence[bool]
    """A flag for each given start: True if it leads to a top with mass."""
    is_only_top: bool
    has_other_tops: bool = False
    """True if tops other than the best have more than a negligible mass."""
    mixture: Mixture | None = None
    mirrored: bytes | None = None
    """The indices, in a whole position, of the elements in which modes are mirror images."""
    is_unfinished: bool = False
    """True if scouts were still finding new modes with real mass when they had to stop."""
