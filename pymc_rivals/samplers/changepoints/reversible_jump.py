"""The reversible-jump chain as a `Sampler`."""

from typing import Any

import numpy as np

from ..draws import ChainByChain, ChainDraws
from ..protocol import (
    POSTERIOR,
    Cancelled,
    Fingerprint,
    Layout,
    Request,
    Sampler,
    Span,
    Warmup,
    digest,
)
from ..random_streams import generator, stream
from . import moves, summaries

_AT_POINTS = ("intensity", "nearest_changepoint")


class ChangepointSampler(ChainByChain, Sampler):
    name = "reversible jump"
    lane = "thread"
    divisible = True
    varying = ("changepoints",)

    def __init__(
        self,
        process: moves.PoissonProcess,
        n_bins: int,
        points: np.ndarray | None,
        request: Request,
    ) -> None:
        self.process, self.points, self.n_bins = process, points, n_bins
        free = ("n_changepoints", "changepoints")
        self.layout = Layout(
            names=free if points is None else free + _AT_POINTS,
            free=free,
            varying=self.varying,
            edges={"changepoints": np.linspace(process.start, process.end, n_bins + 1)},
            dims={"changepoints": ["changepoint"], "times": ["event"]}
            | {name: ["reference_point"] for name in _AT_POINTS},
            coords={} if points is None else {"reference_point": points},
            data={"observed_data": {"times": process.times}},
        )
        self.stored = request.stored(self.layout)
        at_points = 0 if points is None else points.size * len({*_AT_POINTS} & {*self.stored})
        self.row_bytes = 8 * (at_points + 5 + int(2 * process.expected))

    def start(self, warmup: Warmup, stop: np.ndarray) -> dict[str, Any]:
        # Intensities have a stream of their own, so asking for them changes no changepoint.
        rng = np.random.default_rng(warmup.seed)
        process = self.process
        state = {
            "changepoints": np.sort(
                rng.uniform(process.start, process.end, rng.poisson(process.expected))
            ),
            "rng": stream(rng),
            "intensity_rng": rng.bit_generator.state,
        }
        return self._walk(state, Span(0, warmup.tune, warmup.tune + 1), stop)[2]

    def advance(self, state: dict[str, Any], span: Span, stop: np.ndarray) -> ChainDraws:
        counts, changepoints, state = self._walk(state, span, stop)
        values = {"n_changepoints": counts, "changepoints": changepoints}
        if any(name in self.stored for name in _AT_POINTS):
            rng = generator(state["intensity_rng"])
            shape, rate = summaries.segment_posteriors(self.process, counts, changepoints)
            levels = rng.standard_gamma(shape) / rate
            length = self.process.end - self.process.start
            found = summaries.at_points(self.points, counts, changepoints, levels, length)
            values.update(zip(_AT_POINTS, found, strict=True))
            state["intensity_rng"] = rng.bit_generator.state
        return ChainDraws({(POSTERIOR, name): values[name] for name in self.stored}, state)

    def content(self) -> str:
        return repr([float(x) for x in self.fingerprint().probe])

    def fingerprint(self) -> Fingerprint:
        p = self.process
        arrays = [p.times, p.starts, p.levels, () if self.points is None else self.points]
        prior = np.array([p.start, p.end, p.expected, p.shape, p.rate])
        return Fingerprint(digest((self.name, self.n_bins), arrays), prior)

    def _walk(
        self, state: dict[str, Any], span: Span, stop: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, dict[str, Any]]:
        counts = np.zeros(span.rows, np.int64)
        width, k = state["changepoints"].size + 6, -1
        while k < 0:  # the same stream again, with more room
            width *= 2
            rng, knots = state["rng"].copy(), np.empty((width + 3, 4))
            kept = np.full((span.rows, width), np.nan)
            k = moves.run(self.process, state["changepoints"], rng, span, knots, counts, kept, stop)
        if stop[0]:
            raise Cancelled
        state = state | {"changepoints": knots[1 : k + 1, moves.TIME].copy(), "rng": rng}
        return counts, kept[:, : counts.max(initial=0)].copy(), state
