"""Read the models of a call in batches, each with the posterior that it is evaluated over."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..api.arguments import kinds
from ..bambi.read_query import BambiQuery, NewRowsQuery
from ..model import is_bambi, is_model
from ..model.lock import LOCK
from ..pooling.new_priors import for_drawing
from ..results.entry import Entry
from ..results.observations import attributes_for
from ..results.plain_groups import Group
from ..results.population import POOLED_PRIOR, PooledPrior
from ..results.record import Record
from ..results.spacing import at_draws, shared_draws
from ..samplers.custom import takes_two
from ..samplers.draws import size_in_bytes
from ..samplers.protocol import LOG_LIKELIHOOD, POSTERIOR, Refusal, Remark, TypeRefusal, naming
from ..storage.memory import Allowance
from ..util.words import suggestion
from .caveats import caveats_of, caveats_of_new_model
from .fitted import Fitted
from .graphs.lengthening import CannotLengthen, Overlap
from .graphs.potentials import check_potentials
from .graphs.prior import prior_query
from .graphs.query import Query
from .graphs.question import NewRows, Question
from .labels import overlap_of
from .matching import check_bambi_rows, check_match
from .settings import PRIOR, Wanted
from .taken import check_row_effects, not_of_these_rows


class Reading(NamedTuple):
    """One model's query, and what it is to be evaluated over."""

    query: Query
    posterior: Group
    """The draws that are given. For a prior there are no arrays, only labels of the draws."""
    caveats: list[Remark]
    """What the closing warning is to say of the target."""
    attrs: Mapping[str, str]
    """The attributes in which a new log likelihood records that it is of other observations."""
    forecast: Query | None = None
    """In a score, the query that draws the observations whose log likelihood ``query`` gives."""

    @property
    def chains_and_draws(self) -> tuple[int, ...]:
        for values in self.posterior.arrays.values():
            return values.shape[:2]
        return tuple(len(self.posterior.coords[dim]) for dim in self.posterior.leading)


Readings = dict[Hashable, Reading | Exception]
_MOST_MODELS = 1000


class ModelAndEntry(NamedTuple):
    """A model, or the error of building it, with its target's key and entry in the fit, if any."""

    key: Hashable
    entry: Entry | None
    model: Any


class QueryReader:
    """Reads the models of one call, and notes their variables. A prior needs no ``record``."""

    def __init__(self, record: Record | None, wanted: Wanted) -> None:
        self._wanted, self._variables, self._choices = wanted, set[str](), set[str]()
        self._has_fit, self._on_disk = record is not None, record is not None and record.on_disk
        self._count = (wanted.group != PRIOR and wanted.draws) or 0
        self._labels = shared_draws(record, self._count) if record and self._count else None
        self._has_read = False

    def read(self, target: ModelAndEntry) -> Reading | Exception:
        """Return a model's reading, or the error by which it alone fails. Raise for bad input."""
        (key, entry, model), wanted, self._has_read = target, self._wanted, True
        fitted = Fitted(entry, with_posterior=wanted.group != PRIOR)  # its errors are no model's
        try:
            if isinstance(model, Exception):
                raise model
            reading = _read(model, fitted, wanted, _rows(key, model, wanted))
        except CannotLengthen as error:
            afresh = wanted.advice(" To draw it all afresh, name it in sample_vars.")
            raise naming(key, Refusal(f"{error}{afresh}")) from None
        except Refusal as error:
            raise naming(key, error) from None
        except Exception as error:
            return error
        if self._labels is not None:
            reading = _thinned(reading, self._labels, self._count)
        self._variables.update(reading.query.variables)
        self._choices.update(reading.query.choices)
        return reading if reading.query.names else _nothing(reading.query, wanted)

    def batches(self, targets: Iterable[ModelAndEntry]) -> Iterator[tuple[Readings, bool]]:
        """Yield batches of readings by key, each with whether it is the last.

        There is one batch, unless the fit is on disk and too large for that.
        """
        found: Readings = {}
        allowance = Allowance(self._on_disk)
        for target in targets:
            if allowance.is_spent or (self._on_disk and len(found) >= _MOST_MODELS):
                yield found, False
                found, allowance = {}, Allowance()
            found[target.key] = reading = self.read(target)
            if isinstance(reading, Reading):
                allowance.take(size_in_bytes(reading.posterior.arrays))
        if not self._has_read:
            of_fit = " of a target that has draws" * self._has_fit
            raise ValueError(f"models has no model{of_fit}. A generator can be read only once.")
        if self._variables:
            _check_names(self._variables, self._choices, self._wanted)
        yield found, True

    def absorb(self, other: QueryReader) -> None:
        """Note the variables that a copy of this reader has met in another process."""
        self._variables |= other._variables
        self._choices |= other._choices


def targets_of(
    record: Record | None, pairs: Iterable[tuple[Hashable, Any]]
) -> Iterator[ModelAndEntry]:
    """Find the entry for each pair of a key and a model. Skip targets that failed."""
    for key, model in pairs:
        if record is None:
            yield ModelAndEntry(key, None, model)
        elif key in record.entries:
            yield ModelAndEntry(record.entries.own_key(key), record.entries[key], model)
        elif key not in record.failures:
            raise ValueError(
                f"models has the key {key!r}, but the fit has no such target. Its keys begin "
                f"{list(record.keys[:5])}. Pass a mapping with the fit's keys, or (key, model) "
                f"pairs.{suggestion(key, record.keys)}"
            )


def _rows(key: Hashable, model: Any, wanted: Wanted) -> NewRows | None:
    """Return the new rows of a Bambi model, if there are any."""
    frame = wanted.data.get(key) if isinstance(wanted.data, Mapping) else wanted.data
    if frame is None and wanted.data is not None and is_bambi(model):
        raise Refusal("data has no rows for it. Add its key there, or leave it out of models.")
    if frame is not None and not is_bambi(model):
        raise Refusal(
            f"data gives new rows to Bambi models, but this is a {type(model).__name__}. Build a "
            "PyMC model on its new rows, or give them to pm.set_data."
        )
    if not wanted.include_group_specific and not is_bambi(model):
        raise Refusal(
            "include_group_specific applies to Bambi models, but this is a "
            f"{type(model).__name__}. Build a PyMC model without its group effects."
        )
    if frame is None and wanted.include_group_specific:
        return None
    return NewRows(frame, wanted.sample_new_groups, wanted.include_group_specific)


def _read(model: Any, fitted: Fitted, wanted: Wanted, rows: NewRows | None) -> Reading:
    group = wanted.group
    if not is_model(model):
        is_target = kinds.is_single(model) and (not callable(model) or takes_two(model))
        raise (TypeError if is_target else TypeRefusal)(
            f"A {type(model).__name__} has no {group}. Pass a pm.Model or a bmb.Model."
        )
    if pooled := fitted.attrs.get(POOLED_PRIOR):
        afresh = None if group == PRIOR else wanted.sample_vars
        model = for_drawing(model, PooledPrior.from_json(pooled), fitted.posterior.coords, afresh)
    if group == PRIOR:
        with LOCK:
            query = prior_query(model, Question(group, wanted.var_names, {}, ()))
        check_potentials(query.potentials)
        labels = Group({}, {}, {"chain": np.arange(1), "draw": np.arange(wanted.draws or 0)})
        return Reading(query, labels, list(caveats_of(query, fitted, wanted)), {})
    if not fitted.posterior.arrays:
        raise Refusal(f"Its entry has no {POSTERIOR}. Use a fit that pmr.sample returned.")
    question = Question(
        group,
        wanted.names or None,
        fitted.posterior.arrays,
        [*fitted.observed, *fitted.with_gaps],
        rows,
        wanted.sample_vars,
        wanted.freeze_vars,
        wanted.held_out,
        () if is_bambi(model) else not_of_these_rows(model, fitted, wanted),
        Overlap() if is_bambi(model) else overlap_of(model, fitted, wanted),
    )
    kind, forecast = NewRowsQuery if rows else BambiQuery if is_bambi(model) else Query, None
    with LOCK:
        query = kind(model, question)
        if query.held_out and query.held_out.has_distance and not query.held_out.has_own_bounds:
            forecast = kind(model, question._replace(group="predictions", var_names=query.names))
        if is_bambi(model):
            check_bambi_rows(model, query, fitted, wanted)
        check_match(query, fitted, wanted)
        check_potentials(query.potentials)
        caveats = list(caveats_of(query, fitted, wanted))
        if not is_bambi(model):
            caveats += check_row_effects(model, query, fitted, wanted)
            caveats += caveats_of_new_model(model, query, fitted, wanted)
    now = query.layout.data["observed_data"]
    attrs = attributes_for(now, fitted.observed) if group == LOG_LIKELIHOOD else {}
    return Reading(query, fitted.posterior, caveats, attrs, forecast)


def _thinned(reading: Reading, labels: pd.Index, asked: int) -> Reading:
    """Keep the draws with these labels, and say so if the target could have given more."""
    caveats = reading.caveats
    if len(labels) < min(asked, reading.chains_and_draws[1]):
        remedy = (
            "All targets get the same draws, and the shortest has no more. Leave out `draws` to "
            "use all that each has."
        )
        caveats = [*caveats, (f"got {len(labels)} draws a chain, not draws={asked}", remedy)]
    return reading._replace(posterior=at_draws(reading.posterior, labels), caveats=caveats)


def _nothing(query: Query, wanted: Wanted) -> ValueError:
    """Return the error of a model that has none of the variables that are wanted."""
    choices = list(query.choices)[:20]
    if names := wanted.names:
        return ValueError(f"The model has none of {sorted(names)}, only {choices}.")
    if wanted.group == PRIOR:
        return ValueError("The model has no variable to draw.")
    if wanted.group == LOG_LIKELIHOOD:
        return ValueError("The model has no observed variable. Build it with `observed=`.")
    return ValueError(
        f"The model has no observed variable. Say in var_names which of {choices} you want."
    )


def _check_names(variables: set[str], choices: set[str], wanted: Wanted) -> None:
    """Refuse a name that is none of any model's ``variables``, or of its ``choices`` of results."""
    of_choices = "an observed" if wanted.group == LOG_LIKELIHOOD else "such a"
    for argument, names, known, kind in [
        ("var_name" if wanted.held_out else "var_names", wanted.var_names, choices, of_choices),
        ("sample_vars", wanted.sample_vars, variables, "such a"),
        ("freeze_vars", wanted.freeze_vars, variables, "such a"),
    ]:
        for name in sorted((names or frozenset()) - known):
            raise ValueError(
                f"{argument} names {name!r}, but no model has {kind} variable of that name. "
                f"Choose from {sorted(known)[:20]}.{suggestion(name, known)}"
            )
