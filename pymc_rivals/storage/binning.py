"""Choose each trace's bins from the pilots, and say how its draws are counted in them."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

from ..samplers.protocol import HIERARCHY_SCALES, Layout
from ..stats.bins import Bins
from ..stats.choose_bins import Pilot, choose_bins
from ..stats.tally import Scheme
from ..util.words import is_auto
from .trace import Trace


class Binning(NamedTuple):
    """The options of a run that bear on a `Scheme`."""

    bins: Any
    joint: bool
    autocorrelation: bool
    tail: float

    def choose(self, traces: Mapping[int, Trace]) -> dict[int, Mapping[str, Bins]]:
        """Choose all the traces' bins together, with one pilot in memory at a time.

        The scales of a hierarchy matter in proportion to their size, so "auto" gives them their own
        widths. A shared one would hide the shape of a small scale, which is where a funnel shows.
        """
        bins = {} if is_auto(self.bins) else self.bins
        if isinstance(bins, dict):
            scales = (trace.tuning.attrs.get(HIERARCHY_SCALES, ()) for trace in traces.values())
            bins = bins | {n: "own" for own in scales for n in own if is_auto(bins.get(n, "auto"))}
        chosen = choose_bins(map(_pilots, traces.values()), bins)
        return dict(zip(traces, chosen, strict=True))

    def scheme(self, trace: Trace, bins: Mapping[str, Bins]) -> Scheme:
        description, layout = trace.description, trace.layout
        return Scheme(
            bins,
            description.monitored,
            joint=self.joint or bool(layout.varying),
            varying=layout.varying,
            markov=not layout.independent,
            corrected=trace.is_weighted or (self.autocorrelation and not layout.independent),
            moving=description.moving,
            tail=self.tail,
        )


def _pilots(trace: Trace) -> dict[str, Pilot]:
    layout, draws = trace.layout, trace.scored(trace.tuning.pilot)
    return {
        name: Pilot(
            draws[name],
            _labels(layout, name, draws[name].shape[2:]),
            name in layout.varying,
            layout.edges.get(name),
            lambda name=name: trace.scored(trace.tuning.pilot)[name],  # type: ignore[misc]
        )
        for name in (layout.free if layout.varying else trace.description.monitored)
    }


def _labels(layout: Layout, name: str, shape: tuple[int, ...]) -> list[tuple[object, ...]]:
    dims = [*layout.dims.get(name, ()), *[None] * len(shape)]
    given = [layout.coords.get(dim or "", ()) for dim in dims[: len(shape)]]
    return [tuple(c if len(c) == n else range(n)) for c, n in zip(given, shape, strict=True)]
