"""Turn each target's log likelihood and predictions into scores, and let go of the draws."""

from __future__ import annotations

import math
from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..error.scores import distances, log_mean_likelihood
from ..models.predict.held_out import ScoredRows
from ..progress import ProgressBar
from ..results.compat import uses_datatree
from ..results.groups import Group
from ..results.labelling import key_index
from ..results.loo import standard_error
from ..results.pointwise import observation_labels, pointwise_table
from ..results.record import Record
from ..results.troubles import Trouble, in_words
from . import Settings, Wanted
from .call import Evaluation
from .reading import Reading, Readings, read_queries

_POINTWISE = ("elpd", "crps", "mae", "coverage")
_TOTALS = ("elpd", "se", "crps", "mae", "coverage", "n_obs")
_FEWEST_DRAWS = 5
"""An elpd that rests on fewer effective draws has a Monte Carlo error of about a half, or more."""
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
    """(column, observation), with the columns of the pointwise table."""
    rests_on_few_draws: bool
    has_forecast: bool
    """Whether its observations are to be drawn, for the figures other than elpd."""

    @property
    def gaps(self) -> int:
        return math.prod(self.rows.shape) - len(self.rows.positions)


class _OneAtATime(Evaluation):
    """An evaluation that turns each result into figures, and so keeps none."""

    holds_all = False
    to_save_memory = "Score some of its rows at a time, or thin the fit."


class HeldOutScoring(_OneAtATime):
    """One call of `score`. It finds each batch's elpd, and then has `_Forecasts` add the rest."""

    def __init__(self, record: Record, settings: Settings, prob: float, pointwise: bool) -> None:
        super().__init__("score", record, settings)
        self._record, self._pointwise, self._scores = record, pointwise, dict[Hashable, _Scores]()
        self._forecasts = _Forecasts(record, settings, self.display, self._scores, prob)

    def score(self, models: Any, wanted: Wanted) -> tuple[pd.DataFrame, str]:
        """Return the table, and the text of the closing warning."""
        record = self._record
        asked = self.run(read_queries(record, models, wanted))
        found = {key: self._scores[key] for key in asked if key in self._scores}
        warning = in_words(self._troubles(asked, found), len(record.keys))
        if self._pointwise:
            columns = {key: (own.labels, list(own.figures)) for key, own in found.items()}
            return pointwise_table(columns, _POINTWISE), warning
        rows = [_totals(found.get(key)) for key in record.keys]
        return pd.DataFrame(rows, key_index(record.keys), _TOTALS), warning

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

    def keep(self, key: Hashable, reading: Reading, arrays: Mapping[str, np.ndarray]) -> None:
        (terms,), held_out = arrays.values(), reading.query.held_out
        assert held_out is not None
        rows = held_out.rows(terms.shape[2:])
        figures = np.full((len(_POINTWISE), len(rows.terms)), np.nan)
        effective = np.empty(len(rows.terms))
        for at, part in _in_parts(terms, rows.terms):
            figures[0, at], effective[at] = log_mean_likelihood(part)
        labels = _labels(reading, held_out.name, rows) if self._pointwise else []
        self._scores[key] = _Scores(
            rows,
            held_out.values.ravel(),
            labels,
            figures,
            rests_on_few_draws=bool((effective < _FEWEST_DRAWS).any()),
            has_forecast=reading.forecast is not None,
        )

    def _troubles(self, asked: list[Hashable], found: Mapping[Hashable, _Scores]) -> list[Trouble]:
        total, forecasts = len(self._record.keys), self._forecasts
        drawn = [key for key, own in found.items() if own.has_forecast]
        return [
            *self.notes.troubles(asked, self.failures, total),
            *forecasts.notes.troubles(drawn, forecasts.failures, total),
            Trouble(
                [key for key, own in found.items() if own.gaps],
                "have observations with a gap, which were skipped",
                f"That makes {sum(own.gaps for own in found.values())} in all. n_obs counts the "
                "others.",
            ),
            Trouble(
                [key for key, own in found.items() if not np.isfinite(own.figures[0]).all()],
                "have an observation whose elpd is not finite",
                "It is -inf if no draw allows that value, and NaN if the likelihood is NaN. "
                "Find it with pointwise=True.",
            ),
            Trouble(
                [key for key, own in found.items() if own.rests_on_few_draws],
                f"have an observation whose elpd rests on fewer than {_FEWEST_DRAWS} draws",
                "That elpd is unreliable, and more often too low than too high. Look for "
                "outliers, or sample more draws.",
            ),
        ]


class _Forecasts(_OneAtATime):
    """Draws the observations, and fills in the figures that compare those with the real ones."""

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

    def keep(self, key: Hashable, reading: Reading, arrays: Mapping[str, np.ndarray]) -> None:
        (draws,), own = arrays.values(), self._scores[key]
        assert own.rows.elements is not None
        elements = own.rows.elements.ravel()
        found = np.empty((3, len(elements)))
        for at, part in _in_parts(draws, elements):
            found[:, at] = distances(part, own.observed[elements[at]].astype(float), self._prob)
        own.figures[1:] = found.reshape(3, *own.rows.elements.shape).mean(axis=2)


def _in_parts(values: np.ndarray, chosen: np.ndarray) -> Iterator[tuple[slice, np.ndarray]]:
    """Yield the ``chosen`` elements of (chain, draw, ...), some at a time, as (element, draw)."""
    size = math.prod(values.shape[:2])
    flat, step = values.reshape(size, math.prod(values.shape[2:])), max(_AT_ONCE // size, 1)
    for start in range(0, len(chosen), step):
        at = slice(start, start + step)
        yield at, np.ascontiguousarray(flat[:, chosen[at]].T, float)


def _labels(reading: Reading, name: str, rows: ScoredRows) -> list[Hashable]:
    """Label the observations as `Fit.loo` does, but by their places before gaps were taken out."""
    layout = reading.query.layout
    whole = Group({name: np.empty(rows.shape, bool)}, layout.dims, layout.coords, ())
    labels = observation_labels(whole, [name], False)
    return [labels[position] for position in rows.positions]


def _totals(scores: _Scores | None) -> tuple[Any, ...]:
    if scores is None or not scores.figures.size:
        return *[math.nan] * (len(_TOTALS) - 1), 0
    elpd, others = scores.figures[0], scores.figures[1:]
    with np.errstate(invalid="ignore"):
        return elpd.sum(), standard_error(elpd, uses_datatree()), *others.mean(axis=1), len(elpd)
