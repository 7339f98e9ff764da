"""Keep a target flagged if its retry lacks a mode that the run before it saw.

All the chains of a retry can land in one mode by luck, and then pass every diagnostic. So where a
union replaces a flagged target by one of the same model and data, it notes the places that only the
old draws reached. That note stays with the target until later draws reach them.
"""

from __future__ import annotations

import json
from collections.abc import Hashable, Iterator, Mapping, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..convergence.causes import Cause
from ..convergence.symptoms import REAL_SHARE
from ..samplers.protocol import MODE, MODE_SHARES, POSTERIOR, STATS
from ..stats.bins import flat
from .entry import Entry
from .flags import is_flagged
from .record import Record
from .summary import count_modes

_LEAST_DRAWS = 10
_NO_MASS = 5.0
"""How far a mean log density may be below the new draws', besides twice their spread in it."""
_OWN_SDS, _NEW_SDS = 3.0, 2.0
"""A place is missed if no new draw is within that many of its own sds, nor of the new draws'."""


class Place(NamedTuple):
    """Where some draws sat, in the one element that sets them furthest apart from the new ones."""

    variable: str
    element: int
    centre: float
    spread: float


class Missed(NamedTuple):
    """What earlier runs saw of a target, and its present draws do not show."""

    places: tuple[Place, ...] = ()
    modes: int = 0
    """The number of modes that a warm-up found, if its chains did not visit them all."""

    @classmethod
    def of(cls, text: str) -> Missed:
        places, modes = json.loads(text) if text else ((), 0)
        return cls(tuple(Place(*place) for place in places), modes)

    @property
    def text(self) -> str:
        """The form that a summary holds, which is empty if nothing is missed."""
        return json.dumps(self) if self.places or self.modes else ""


def missed_in_retry(old: Record, new: Record, keys: Sequence[Hashable]) -> dict[Hashable, str]:
    """Return a `Missed.text` for those of the ``keys`` whose new draws lack a mode of the old.

    Draws are read only for a flagged target whose model, data and ``initvals`` are unchanged.
    """
    if not keys:
        return {}
    before = old.summary_of(keys)
    is_suspect = is_flagged(before) & (before["content"] != "").to_numpy()
    if not is_suspect.any():
        return {}
    keys, before = (
        [key for key, own in zip(keys, is_suspect, strict=True) if own],
        before[is_suspect],
    )
    found = {}
    for key, then, now in zip(
        keys, before.itertuples(), new.summary_of(keys).itertuples(), strict=True
    ):
        if then.content != now.content:
            continue
        earlier, later = _Draws(old.entries[key]), _Draws(new.entries[key])
        inherited, own = Missed.of(then.missed), Missed.of(now.missed)
        places = (*inherited.places, *own.places, *later.places_of(earlier))
        is_unvisited = then.cause in (Cause.MODE_VISITS, Cause.UNKNOWN_VISITS)
        unvisited = is_unvisited * sum(share >= REAL_SHARE for share in earlier.shares)
        if text := later.lacks(Missed(places, max(inherited.modes, own.modes, unvisited))).text:
            found[key] = text
    return found


def still_missed(missed: Mapping[Hashable, str], longer: Record) -> dict[Hashable, str]:
    """Return what the targets of ``longer``, which have been extended, lack of ``missed``."""
    texts = {
        key: _Draws(longer.entries[key]).lacks(Missed.of(text)).text
        for key, text in missed.items()
        if key in longer.entries
    }
    return {key: text for key, text in texts.items() if text}


class _Draws:
    """An entry's monitored variables as (chain, draw, element), with its ``lp`` and ``mode``."""

    def __init__(self, entry: Entry) -> None:
        posterior, stats, errors = map(entry.group, (POSTERIOR, STATS[0], "mc_error"))
        arrays = posterior.arrays if posterior and posterior.leading else {}
        arrays = {name: x for name, x in arrays.items() if x.dtype.kind in "biuf" and x.size}
        names = [name for name in arrays if errors and name in errors.arrays] or [*arrays]
        self.values = {name: flat(arrays[name]).astype(float) for name in names}
        self.shares = posterior.attrs.get(MODE_SHARES, ()) if posterior else ()
        # The user may have cut one group and not the other.
        shape = arrays[names[0]].shape[:2] if names else (0, 0)
        fitting = {n: x for n, x in (stats.arrays if stats else {}).items() if x.shape == shape}
        self.lp, self.modes = fitting.get("lp"), fitting.get(MODE, np.zeros(shape, int))

    def places_of(self, other: _Draws) -> Iterator[Place]:
        """Yield the places of real density that ``other`` has draws in, and these do not."""
        if self.lp is None or other.lp is None:
            return
        lowest = self.lp.mean() - _NO_MASS - 2 * self.lp.std()
        for part in other._parts():
            if part.sum() < _LEAST_DRAWS or not other.lp[part].mean() >= lowest:
                continue
            gaps = []
            for name, x in other.values.items():
                if name in self.values and self.values[name].shape[2] == x.shape[2]:
                    centre, spread = np.median(x[part], axis=0), x[part].std(axis=0)
                    gap = self._gaps(name, slice(None), centre, spread)
                    at = int(gap.argmax())
                    gaps.append((gap[at], Place(name, at, float(centre[at]), float(spread[at]))))
            if gaps and max(gaps)[0] > 1:
                yield max(gaps)[1]

    def lacks(self, missed: Missed) -> Missed:
        """Return the part of ``missed`` that these draws do not make good."""
        places = tuple(place for place in dict.fromkeys(missed.places) if not self._reach(place))
        return Missed(places, missed.modes if count_modes(self.shares) < missed.modes else 0)

    def _reach(self, place: Place) -> bool:
        x = self.values.get(place.variable)
        if x is None or x.shape[2] <= place.element:
            return False
        return bool(self._gaps(place.variable, place.element, place.centre, place.spread) <= 1)

    def _parts(self) -> Iterator[np.ndarray]:
        """Yield a mask of the draws for each half of a chain, and each mode within that."""
        chain, draw = np.indices(self.modes.shape)
        halves = 2 * chain + (2 * draw >= self.modes.shape[1])
        for half in np.unique(halves):
            for mode in np.unique(self.modes[halves == half]):
                yield (halves == half) & (self.modes == mode)

    @cached_property
    def _sds(self) -> dict[str, np.ndarray]:
        """The sd of each variable's elements within the modes."""
        masks = [self.modes == mode for mode in np.unique(self.modes)]
        return {
            name: np.sqrt(sum(mask.mean() * x[mask].var(axis=0) for mask in masks))
            for name, x in self.values.items()
        }

    def _gaps(
        self, name: str, at: int | slice, centre: np.ndarray | float, spread: np.ndarray | float
    ) -> np.ndarray:
        """Return some elements' distances from ``centre`` to the nearest draw. Above 1 is far."""
        with np.errstate(all="ignore"):
            near = np.maximum(_OWN_SDS * spread, _NEW_SDS * self._sds[name][at])
            nearest = np.abs(self.values[name][..., at] - centre).min(axis=(0, 1))
            return np.nan_to_num(nearest / (near + 1e-6 * np.abs(centre)))
