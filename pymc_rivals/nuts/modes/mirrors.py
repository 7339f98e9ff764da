"""Tell which local maxima (*tops*) mirror each other, as by label switching or a change of sign."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy.special import softmax

_SAME_HEIGHT, _SAME_MASS = 1e-3, 0.5
_ALIKE, _APART = 0.1, 1.0
"""The standard deviations within which two values are the same, and beyond which they differ."""
_REAL_SHARE = 0.01
_MIDWAY = 0.005
"""The farthest that a start counts as midway between two tops, as a share of their distance."""


class Images:
    """Tops in falling order of mass, sorted into families of mirror images.

    Two tops are mirror images if they have the same height and mass, and if some value that has
    left its place turns up in another place, or with the other sign. The elements that
    ``is_count`` flags, such as a switchpoint, are no labels, and must be equal.
    """

    def __init__(
        self,
        centres: np.ndarray,
        axes: np.ndarray,
        heights: np.ndarray,
        log_masses: np.ndarray,
        is_count: np.ndarray,
    ) -> None:
        self._centres, self._sds = centres, np.linalg.norm(axes, axis=1)
        self._shares, self._families = softmax(log_masses), np.arange(len(centres))
        """Each top's share of the mass, and its family, as the number of its first top."""
        is_level = np.abs(heights[:, None] - heights) < _SAME_HEIGHT
        is_level &= np.abs(log_masses[:, None] - log_masses) < _SAME_MASS
        is_level &= (centres[:, None, is_count] == centres[:, is_count]).all(axis=2)
        for top, earlier in zip(*np.nonzero(np.tril(is_level, -1)), strict=True):
            if self._families[top] == top and self._swapped(top, earlier).size:
                self._families[top] = self._families[earlier]

    def with_the_labels_of(self, starts: np.ndarray, ends: Sequence[int | None]) -> np.ndarray:
        """Choose the mirror images that keep the labelling which the user's ``starts`` imply.

        Return the tops at which the starts have ended, and from each other family the nearest to
        them. If some of those ``ends`` mirror each other, every family keeps as many tops, so that
        the families' shares of the mass stay the same. A start that is alike for all components
        implies no labelling.
        """
        picking = [i for i, start in enumerate(starts) if not self._is_even(start)]
        if not picking:
            return np.arange(len(self._centres))
        anchors = np.array([*{ends[i] for i in picking} - {None}], int)
        scale = self._sds.mean(axis=0)
        offsets = (self._centres[:, None] - starts[picking]) / np.where(scale > 0, scale, 1)
        distances = (offsets**2).sum(axis=2).min(axis=1)
        distances[anchors] = -1
        each = np.bincount(self._families[anchors]).max(initial=1)
        families = (np.flatnonzero(self._families == first) for first in np.unique(self._families))
        kept = [tops[np.argsort(distances[tops], kind="stable")[:each]] for tops in families]
        return np.sort(np.concatenate(kept))

    def differences(self, tops: np.ndarray) -> np.ndarray:
        """Flag the elements in which mirror images among these tops differ, if they have mass."""
        family_shares = np.bincount(self._families, self._shares)
        flags, first = np.zeros(self._centres.shape[1], bool), dict[int, int]()
        for top in tops[family_shares[self._families[tops]] >= _REAL_SHARE]:
            flags |= self._differ(top, first.setdefault(self._families[top], top))
        return flags

    def may_be_many_more(self, hits: np.ndarray) -> bool:
        """Tell whether much of the mass is in modes that were seldom reached, so more may exist.

        One family that stands far above all others is trusted, however seldom it was reached.
        """
        shares, hits = (np.bincount(self._families, x) for x in (self._shares, hits))
        return bool(shares.max() < 0.999 and shares[hits < 3].sum() > 0.25)

    def _differ(self, a: int, b: int) -> np.ndarray:
        return np.abs(self._centres[a] - self._centres[b]) > _APART * self._sds[[a, b]].min(axis=0)

    def _swapped(self, a: int, b: int) -> np.ndarray:
        """Return the elements of top ``a`` whose values top ``b`` has elsewhere, or negated."""
        moved = np.flatnonzero(self._differ(a, b) & (self._sds[a] > 0))
        gaps = np.abs(np.abs(self._centres[a, moved, None]) - np.abs(self._centres[b, moved]))
        return moved[(gaps < _ALIKE * self._sds[a, moved, None]).any(axis=1)]

    def _is_even(self, start: np.ndarray) -> bool:
        """Tell whether a start lies midway between the best top and all its mirror images."""
        for image in np.flatnonzero(self._families == 0)[1:]:
            at = self._swapped(image, 0)
            ends = self._centres[[0, image]][:, at]
            along = (start[at] - ends.mean(axis=0)) @ (ends[0] - ends[1])
            if abs(along) > _MIDWAY * ((ends[0] - ends[1]) ** 2).sum():
                return False
        return bool((self._families[1:] == 0).any())
