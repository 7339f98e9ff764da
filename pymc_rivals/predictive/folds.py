"""The folds of a backtest: their rows, their models, and the scores of their held-out rows."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Hashable, Mapping, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..api.arguments.grouped_models import built, rows_by_key
from ..model import is_bambi
from ..results.labelling import label_texts
from ..results.observations import same_observations
from ..results.record import Record
from ..samplers.protocol import LOG_LIKELIHOOD, Refusal, naming
from . import leaks
from .call import Evaluation
from .fitted import Axes
from .held_out_scores import FIGURES, HeldOutScoring
from .reading import ModelAndEntry, QueryReader, Reading
from .settings import Settings, Wanted

COLUMNS = ("observed", "median", "lower", "upper", "elpd", "crps")
_MOST_SEARCHES = 5
"""The most folds in which the observed column is sought. One with only gaps cannot show it."""
_LEAK = (
    "build gives the fitted rows {} once later rows are added, so the future has leaked into the "
    "past, and the scores would be wrong. That happens if it centres, scales or bins by its own "
    "rows, or reorders them. Use fixed numbers for that, or only the first rows."
)


class Fold(NamedTuple):
    """The positions in the table of one group's rows up to a horizon, in order of time."""

    rows: np.ndarray
    fitted: int
    """The number of those rows that are fitted. The rest are held out."""
    cutoff: int
    """A row of the table whose time is the last to be fitted."""


def folds_of(
    data: pd.DataFrame, by: Sequence[str], time: str, horizon: int, count: int
) -> dict[Hashable, Fold]:
    """Return the folds that have rows on both sides of their cutoff, by key and cutoff."""
    periods, times = pd.factorize(data[time], sort=True)
    if (periods < 0).any():
        raise ValueError(f"time names {time!r}, which has missing values. Drop those rows.")
    if (
        times.inferred_type == "string"
        and pd.to_datetime(times, "coerce", format="ISO8601").hasnans
    ):
        raise ValueError(
            f"time names {time!r}, whose text may not sort in order of time. Convert it to dates, "
            "to numbers or to an ordered category."
        )
    if len(times) <= horizon * count:
        raise ValueError(
            f"horizon={horizon} and folds={count} hold out {horizon * count} values of {time!r}, "
            f"but data has only {len(times)}. Lower one of them, so that some are left to fit."
        )
    found, first_rows = dict[Hashable, Fold](), np.unique(periods, return_index=True)[1]
    cutoffs = times.tolist()
    for key, rows in rows_by_key(data, by).items():
        rows = rows[np.argsort(periods[rows], kind="stable")]
        for last in range(len(times) - 1 - horizon * count, len(times) - 1, horizon):
            fitted, end = periods[rows].searchsorted([last, last + horizon], "right")
            if 0 < fitted < end:
                parts = key if isinstance(key, tuple) and by[1:] else (key,)
                found[(*parts, cutoffs[last])] = Fold(rows[:end], fitted, first_rows[last])
    if not found:
        raise ValueError("No group has rows both up to a cutoff and after it. Check by and time.")
    return found


class Backtest(HeldOutScoring):
    """The scoring of each fold's held-out rows, with a check that no forecast has seen them."""

    def __init__(
        self,
        record: Record,
        settings: Settings,
        prob: float,
        build: Callable[[pd.DataFrame], Any],
        data: pd.DataFrame,
        time: str,
        folds: Mapping[Hashable, Fold],
        var_names: frozenset[str] | None,
    ) -> None:
        super().__init__(record, settings, prob, pointwise=False)
        self._build, self._data, self._time, self._folds = build, data, time, folds
        self._past = _FittedTerms("log likelihood of the fitted rows", record, settings)
        self._new_rows: dict[Hashable, pd.DataFrame] = {}
        """The held-out rows of each Bambi model."""
        self._wanted = Wanted(
            LOG_LIKELIHOOD,
            var_names,
            data=self._new_rows,
            sample_new_groups=True,
            held_out=True,
            is_backtest=True,
        )
        self._outcome: str | None = None
        """The name of the table's column that the models observe, once a fold has shown it."""
        self._searches_left = _MOST_SEARCHES
        self._rows: dict[Hashable, np.ndarray] = {}
        """The row of the table of each observation that was scored."""

    def table(self) -> tuple[np.ndarray, pd.DataFrame, str]:
        """Return the row and the cutoff's row of each forecast, their figures, and a warning."""
        record = self._record
        past = ((key, built(self._build, self._rows_of(key, False))) for key in record.entries)
        few_draws = Wanted(LOG_LIKELIHOOD, self._wanted.var_names, draws=1)
        self._past.run(past, few_draws)
        found, warning = self.by_target(map(self._to_score, record.entries), self._wanted)
        places, figures = [np.empty((2, 0), int)], [np.empty((len(COLUMNS), 0))]
        for key, own in found.items():
            rows, elements = self._rows[key], own.rows.elements
            assert elements is not None
            columns = [own.figures[FIGURES.index(name)] for name in COLUMNS[1:]]
            figures.append(np.array([own.observed[elements[:, 0]], *columns]))
            places.append(np.array([rows, np.full(rows.size, self._folds[key].cutoff)]))
        return np.hstack(places), pd.DataFrame(np.hstack(figures).T, columns=COLUMNS), warning

    def keep(
        self, key: Hashable, reading: Reading, arrays: Mapping[str, np.ndarray], draws: range
    ) -> None:
        if not draws.start:
            try:
                self._find_later_rows(key, reading, next(iter(arrays.values()))[:, 0])
            except Refusal as error:
                raise naming(key, error) from None
        super().keep(key, reading, arrays, draws)

    def _rows_of(self, key: Hashable, with_later: bool) -> pd.DataFrame:
        fold = self._folds[key]
        return self._data.take(fold.rows[: None if with_later else fold.fitted])

    def _to_score(self, key: Hashable) -> tuple[Hashable, Any]:
        """Return a fold's model on its fitted and held-out rows together.

        For Bambi, return the model of the fitted rows, and note the held-out ones in ``_new_rows``.
        """
        if key in self._past.failures:
            return key, self._past.failures[key]
        if not is_bambi(longer := built(self._build, self._rows_of(key, True))):
            return key, longer
        model, fold = self._build(self._rows_of(key, False)), self._folds[key]
        later = len(fold.rows) - fold.fitted
        if not longer.data.iloc[:-later].astype(object).equals(model.data.astype(object)):
            return key, Refusal(_LEAK.format("other values"))
        self._new_rows[key] = longer.data.iloc[-later:]
        return key, model

    def _check_forecast(self, key: Hashable, reading: Reading) -> None:
        """Refuse a forecast that changes with the held-out outcomes, as through a prior's mean."""

        def read(rows: pd.DataFrame) -> Reading | None:
            with suppress(Exception), warnings.catch_warnings(action="ignore"):
                target = ModelAndEntry(key, self._record.entries[key], self._build(rows))
                found = QueryReader(self._record, self._wanted).read(target)
                return found if isinstance(found, Reading) else None
            return None

        rows, fitted = self._rows_of(key, True), self._folds[key].fitted
        if not self._outcome and self._searches_left:
            self._outcome = leaks.outcome_column(read, reading, rows, fitted, [self._time])
            self._searches_left -= 1
        times = rows[self._time].iloc[fitted:]
        outcome, lagged = self._outcome, int((times != times.iloc[0]).sum())
        if outcome and leaks.reads_outcomes(read, reading, rows, outcome, fitted, lagged):
            raise Refusal(
                f"Its forecast changes with the held-out values of {outcome!r}, so the future has "
                "leaked into it, and the scores would be wrong. build computes a prior or a "
                "predictor from them. Use fixed numbers for that, or only earlier rows."
            )

    def _find_later_rows(self, key: Hashable, reading: Reading, terms: np.ndarray) -> None:
        """Tell which observations are held out, and which rows of the table they are."""
        query, fold = reading.query, self._folds[key]
        held_out = query.held_out
        assert held_out is not None
        held_out.is_fitted = None
        every = held_out.rows(terms.shape[1:])
        if len(every.shape) != 1 or every.elements is None or every.elements.shape[1] != 1:
            raise Refusal(
                f"A backtest needs one observation for each row, but {held_out.name!r} has terms "
                f"of shape {every.shape}. Observe a single column. If it is a series such as "
                "pm.AR, give it a dim whose labels are the times."
            )
        later, length, first = fold.rows[fold.fitted :], every.shape[0], 0
        if key not in self._new_rows:
            before = self._past.found[key]
            first = before.length
            is_past = every.positions < first
            if not same_observations(held_out.values[every.elements[is_past, 0]], before.values):
                raise Refusal(_LEAK.format("other observed values"))
            if not held_out.goes_on:
                is_same = np.isclose(terms[:, every.terms[is_past]], before.terms, 1e-6, 1e-9, True)
                # A gap in a predictor is imputed afresh, and so changes its own row's likelihood.
                if not (is_same.all() or (query.resampled & {*query.fresh} and is_same.any())):
                    raise Refusal(_LEAK.format("another likelihood"))
            self._check_forecast(key, reading)
        held_out.is_fitted = np.arange(length) < first
        scored = every.positions[every.positions >= first]
        if length - first == len(later):
            self._rows[key] = later[scored - first]
            return
        # The model has left some rows out, or has filled in times that have none.
        times = pd.Index(label_texts(self._data[self._time].take(later)))
        labels = Axes.in_model(query.layout, held_out.name, every.shape).labels(0)
        if not (labels and times.is_unique and pd.Index(labels)[scored].isin(times).all()):
            raise Refusal(
                f"The fold holds out {len(later)} rows, but they give {held_out.name!r} "
                f"{length - first} more observations. Observe each row once, or give it a dim "
                f"whose labels are the column {self._time!r}."
            )
        self._rows[key] = later[times.get_indexer(pd.Index(labels)[scored])]


class _Past(NamedTuple):
    """A fitted model's observations, and their log likelihood at the first draw of each chain."""

    length: int
    """The number of observations, counting any missing ones, which the other fields leave out."""
    values: np.ndarray
    terms: np.ndarray


class _FittedTerms(Evaluation):
    holds_all, to_save_memory = False, "Use fewer rows."

    def __init__(self, what: str, record: Record, settings: Settings) -> None:
        super().__init__(what, record, settings)
        self.found: dict[Hashable, _Past] = {}

    def keep(
        self, key: Hashable, reading: Reading, arrays: Mapping[str, np.ndarray], draws: range
    ) -> None:
        name, terms = next(iter(arrays.items()))
        values = reading.query.layout.data["observed_data"][name]
        whole = reading.posterior.arrays.get(name.removesuffix("_observed"), values[None, None])
        self.found[key] = _Past(int(np.prod(whole.shape[2:])), values, terms[:, 0])
