"""Turn each target's log likelihood and predictions into scores, and let go of the draws."""

from __future__ import annotations

import math
from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

from ..results.arviz_compat import loo_ddof
from ..results.labelling import key_index
from ..results.loo import standard_error
from ..results.plain_groups import Group
from ..results.pointwise import observation_labels, pointwise_table
from ..results.record import Record
from ..results.troubles import Trouble, in_words
from ..samplers.protocol import Refusal, naming
from ..stats.scores import distances, log_mean_likelihood, pooled
from ..storage.blobs import Blob, Scratch
from ..util.progress import ProgressBar
from .call import Evaluation
from .graphs.held_out import ScoredRows
from .reading import Reading, Readings
from .settings import Settings, Wanted

_POINTWISE = ("elpd", "crps", "mae", "coverage")
FIGURES = (*_POINTWISE, "lower", "median", "upper")
_TOTALS = ("elpd", "se", "crps", "mae", "coverage", "n_obs")
_FEWEST_DRAWS = 5
"""The effective draws below which an elpd has a Monte Carlo error of about a half, or more."""
_AT_ONCE = 1 << 18
"""The numbers that are copied and scored in one go."""


@dataclass
class _Scores:
    """One target's figures for each observation that has no gap."""

    rows: ScoredRows
    observed: np.ndarray
    """The observed values, flattened."""
    labels: list[Hashable]
    figures: np.ndarray
    """(column, observation), with the columns `FIGURES`."""
    rests_on_few_draws: bool
    has_forecast: bool
    """Whether the target's observations are to be drawn too, for the figures other than elpd."""
    weights: np.ndarray | None
    """How many times each observation counts, if not once. Its elpd is multiplied already."""


class _OneAtATime(Evaluation):
    """An evaluation that turns each target's draws into figures at once, and so stores no draws."""

    holds_all, piece_bytes = False, 1 << 25
    to_save_memory = "Score some of its rows at a time, or thin the fit."


class HeldOutScoring(_OneAtATime):
    """One call of `score`. It finds each batch's elpd, and then has `_Forecasts` add the rest."""

    _record: Record

    def __init__(self, record: Record, settings: Settings, prob: float, pointwise: bool) -> None:
        super().__init__("score", record, settings)
        self._pointwise, self._scores = pointwise, dict[Hashable, _Scores]()
        self._forecasts = _Forecasts(record, settings, self.display, self._scores, prob)
        self._earlier: list[tuple[np.ndarray, np.ndarray, int]] = []
        """The `log_mean_likelihood` and the length of each piece of the current target."""

    def blank(self, share: float = 1.0) -> Self:
        other = super().blank(share)
        other._forecasts = self._forecasts.blank(share)
        other._scores = other._forecasts._scores = {}
        return other

    def absorb(self, other: Self) -> None:
        self._scores |= self._rekeyed(other._scores)
        self._forecasts.notes.absorb(other._forecasts.notes, self._rekeyed)
        self._forecasts.failures |= self._rekeyed(other._forecasts.failures)
        super().absorb(other)

    def score(self, models: Any, wanted: Wanted) -> tuple[pd.DataFrame, str]:
        """Return the table, and the text of the closing warning."""
        record, (found, warning) = self._record, self.by_target(models, wanted)
        if self._pointwise:
            columns = {
                key: (own.labels, list(own.figures[: len(_POINTWISE)]))
                for key, own in found.items()
            }
            return pointwise_table(columns, _POINTWISE), warning
        rows = [_totals(found.get(key)) for key in record.keys]
        return pd.DataFrame(rows, key_index(record.keys), _TOTALS), warning

    def by_target(self, models: Any, wanted: Wanted) -> tuple[dict[Hashable, _Scores], str]:
        """Return each target's figures, and the text of the closing warning."""
        asked = self.run(models, wanted)
        found = {key: self._scores[key] for key in asked if key in self._scores}
        return found, in_words(self._troubles(asked, found, wanted), len(self._record.keys))

    def run_batch(self, readings: Readings) -> bool:
        if not super().run_batch(readings):
            return False
        forecasts: Readings = {}
        for key, own in readings.items():
            if isinstance(own, Reading) and own.forecast and key in self._scores:
                forecasts[key] = own._replace(query=own.forecast, caveats=[])
                if self._scores[key].rows.elements is None:
                    forecasts[key] = ValueError("Its logp does not give one term for each row.")
        return self._forecasts.run_batch(forecasts)

    def keep(
        self, key: Hashable, reading: Reading, arrays: Mapping[str, np.ndarray], draws: range
    ) -> None:
        (terms,), held_out = arrays.values(), reading.query.held_out
        assert held_out is not None
        try:
            rows = held_out.rows(terms.shape[2:])
        except Refusal as error:
            raise naming(key, error) from None
        (chains, length), found = reading.chains_and_draws, np.empty((2, len(rows.terms)))
        for at in _parts(len(rows.terms), chains * len(draws)):
            found[:, at] = log_mean_likelihood(_by_element(terms, rows.terms[at]))
        self._earlier = [*(self._earlier if draws.start else ()), (found[0], found[1], len(draws))]
        if draws.stop < length:
            return
        figures = np.full((len(FIGURES), len(rows.terms)), np.nan)
        figures[0], effective = pooled(*map(np.array, zip(*self._earlier, strict=True)))
        weights = None if held_out.weights is None else held_out.weights[rows.positions]
        if weights is not None:
            figures[0] = weights * np.where(weights > 0, figures[0], 0)
        labels = _labels(reading, held_out.name, rows) if self._pointwise else []
        self._scores[key] = _Scores(
            rows,
            held_out.values.ravel(),
            labels,
            figures,
            rests_on_few_draws=bool((effective < _FEWEST_DRAWS).any()),
            has_forecast=reading.forecast is not None,
            weights=weights,
        )

    def _troubles(
        self, asked: list[Hashable], found: Mapping[Hashable, _Scores], wanted: Wanted
    ) -> list[Trouble]:
        total, forecasts = len(self._record.keys), self._forecasts
        drawn = [key for key, own in found.items() if own.has_forecast]
        return [
            *self.notes.troubles(asked, self.failures, total, wanted),
            *forecasts.notes.troubles(drawn, forecasts.failures, total, wanted),
            Trouble(
                [key for key, own in found.items() if own.rows.gaps],
                "have observations with a gap, which were skipped",
                f"That makes {sum(own.rows.gaps for own in found.values())} in all."
                + wanted.advice(" n_obs counts the others."),
            ),
            Trouble(
                [key for key, own in found.items() if not np.isfinite(own.figures[0]).all()],
                "have an observation whose elpd is not finite",
                "It is -inf if no draw allows that value, and NaN if the likelihood is NaN."
                + wanted.advice(" Find it with pointwise=True."),
            ),
            Trouble(
                [key for key, own in found.items() if own.rests_on_few_draws],
                f"have an observation whose elpd rests on fewer than {_FEWEST_DRAWS} draws",
                "That elpd is unreliable, and more often too low than too high. Look for "
                "outliers, or sample more draws.",
            ),
        ]


class _Forecasts(_OneAtATime):
    """The evaluation that draws the held-out observations, and scores the draws against them."""

    def __init__(
        self,
        record: Record,
        settings: Settings,
        display: ProgressBar,
        scores: Mapping[Hashable, _Scores],
        prob: float,
    ) -> None:
        # A likelihood that cannot be drawn from still has its elpd, so that never ends the call.
        lenient = settings._replace(on_error="skip")
        super().__init__("crps, mae or coverage", record, lenient, display)
        self.phase, self._scores, self._prob = "Scores", scores, prob
        self._scratch: Scratch | None = None
        self._earlier: list[list[Blob]] = []
        """The draws so far of an unfinished target, by piece and by part of its elements."""

    def keep(
        self, key: Hashable, reading: Reading, arrays: Mapping[str, np.ndarray], draws: range
    ) -> None:
        """Score a target's draws once all have come. Until then its pieces wait on disk.

        A quantile needs all the draws of an element.
        """
        (values,), own, (chains, length) = (
            arrays.values(),
            self._scores[key],
            reading.chains_and_draws,
        )
        assert own.rows.elements is not None
        elements = own.rows.elements.ravel()
        parts = _parts(len(elements), chains * length)
        earlier, self._earlier = self._earlier if draws.start else [], []
        scratch, self._scratch = self._scratch if draws.start else None, None
        if draws.stop < length:
            scratch = self._scratch = scratch or Scratch()
            piece = [scratch.put(_by_element(values, elements[at])) for at in parts]
            self._earlier = [*earlier, piece]
            return
        found = np.empty((len(FIGURES) - 1, len(elements)))
        for i, at in enumerate(parts):
            whole = [*(piece[i].read() for piece in earlier), _by_element(values, elements[at])]
            observed = own.observed[elements[at]].astype(float)
            found[:, at] = distances(
                np.hstack(whole) if earlier else whole[0], observed, self._prob
            )
        own.figures[1:] = found.reshape(len(found), *own.rows.elements.shape).mean(axis=2)


def _parts(elements: int, draws: int) -> list[slice]:
    """Split the elements into parts whose draws are few enough to copy."""
    step = max(_AT_ONCE // draws, 1)
    return [slice(start, start + step) for start in range(0, elements, step)]


def _by_element(values: np.ndarray, chosen: np.ndarray) -> np.ndarray:
    """Return the ``chosen`` elements of (chain, draw, ...), with the axes (element, draw)."""
    flat = values.reshape(math.prod(values.shape[:2]), math.prod(values.shape[2:]))
    return np.ascontiguousarray(flat[:, chosen].T, float)


def _labels(reading: Reading, name: str, rows: ScoredRows) -> list[Hashable]:
    """Label the observations as `Fit.loo` does, but by their places before gaps were taken out."""
    layout = reading.query.layout
    whole = Group({name: np.empty(rows.shape, bool)}, layout.dims, layout.coords, ())
    labels = observation_labels(whole, [name], False)
    return [labels[position] for position in rows.positions]


def _totals(scores: _Scores | None) -> tuple[Any, ...]:
    if scores is None or not scores.figures.size:
        return *[math.nan] * (len(_TOTALS) - 1), 0
    elpd, others = scores.figures[0], scores.figures[1 : len(_POINTWISE)]
    with np.errstate(invalid="ignore"):
        weights = scores.weights
        means = others.mean(axis=1) if weights is None else others @ weights / weights.sum()
        return elpd.sum(), standard_error(elpd, loo_ddof()), *means, len(elpd)
