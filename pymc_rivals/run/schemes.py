"""Fix how each target is to be scored, from the pilots."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

from ..error.bins import Bins
from ..error.choose import Pilot, choose_bins
from ..error.tally import Scheme
from ..targets.protocol import Layout
from .tape import Tape


class Binning(NamedTuple):
    """The options that bear on a scheme."""

    bins: Any
    joint: bool
    autocorrelation: bool
    tail: float

    def choose(self, tapes: Mapping[int, Tape]) -> dict[int, Mapping[str, Bins]]:
        """One pilot is in memory at a time."""
        chosen = choose_bins(map(_pilots, tapes.values()), self.bins)
        return dict(zip(tapes, chosen, strict=True))

    def scheme(self, tape: Tape, bins: Mapping[str, Bins]) -> Scheme:
        layout = tape.layout
        return Scheme(
            bins,
            tape.about.monitored,
            joint=self.joint or bool(layout.varying),
            varying=layout.varying,
            markov=not layout.independent,
            corrected=self.autocorrelation and not layout.independent,
            moving=tape.about.moving,
            tail=self.tail,
        )


def _pilots(tape: Tape) -> dict[str, Pilot]:
    layout, draws = tape.layout, tape.scored(tape.pilot)
    return {
        name: Pilot(
            draws[name],
            _labels(layout, name, draws[name].shape[2:]),
            name in layout.varying,
            layout.edges.get(name),
            lambda name=name: tape.scored(tape.pilot)[name],  # type: ignore[misc]
        )
        for name in (layout.free if layout.varying else tape.about.monitored)
    }


def _labels(layout: Layout, name: str, shape: tuple[int, ...]) -> list[tuple[object, ...]]:
    dims = [*layout.dims.get(name, ()), *[None] * len(shape)]
    given = [layout.coords.get(dim or "", ()) for dim in dims[: len(shape)]]
    return [tuple(c if len(c) == n else range(n)) for c, n in zip(given, shape, strict=True)]
