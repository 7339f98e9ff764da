"""Read the models that are to be evaluated over a fit, and hold each to its posterior."""

from __future__ import annotations

import json
from collections.abc import Hashable, Iterator, Mapping
from typing import Any, NamedTuple

from ..arguments import kinds
from ..arguments.collection import items_of
from ..backends.draws import size_in_bytes
from ..backends.memory import Allowance
from ..models import is_bambi, is_model
from ..models.lock import LOCK
from ..models.predict.bambi import BambiQuery, NewRowsQuery
from ..models.predict.query import NewRows, Query, Question
from ..results.entry import Entry
from ..results.groups import Group
from ..results.labelling import label_texts
from ..results.observations import attributes_for, same_observations
from ..results.record import Record
from ..results.trace_entry import OMITTED
from ..targets.protocol import LOG_LIKELIHOOD, POSTERIOR, Refusal, TypeRefusal, naming
from ..words import suggestion


class Reading(NamedTuple):
    query: Query
    posterior: Group
    other_observations: bool
    """Whether the model's observations differ from those that its target was fitted to."""
    attrs: Mapping[str, str]
    """The attributes in which a new log likelihood records such observations."""


Readings = dict[Hashable, Reading | Exception]
_MOST_MODELS = 1000


def read_queries(
    record: Record,
    models: Any,
    group: str,
    var_names: frozenset[str] | None,
    data: Any = None,
    sample_new_groups: Any = None,
) -> Iterator[tuple[Readings, bool]]:
    """Yield batches of readings by key, each with whether it is the last.

    There is one batch, unless the fit is on disk and too large for that. Bad input is raised, and
    a model that fails by itself gets its exception in place of a reading.
    """
    found: Readings = {}
    known: set[str] | None = None
    allowance = Allowance(record.on_disk)
    for key, model in items_of(models, "models"):
        if key in record.failures:
            continue
        if key not in record.entries:
            raise ValueError(
                f"models has the key {key!r}, but the fit has no such target. Its keys begin "
                f"{list(record.keys[:5])}. Pass a mapping with the fit's keys, or (key, model) "
                f"pairs.{suggestion(key, record.keys)}"
            )
        own_key, entry = record.entries.own_key(key), record.entries[key]
        if allowance.is_spent or (record.on_disk and len(found) >= _MOST_MODELS):
            yield found, False
            found, allowance = {}, Allowance()
        # Trouble with the fit's own files is no model's.
        posterior, fitted = entry.group(POSTERIOR), entry.group("observed_data")
        try:
            frame = data.get(key) if isinstance(data, Mapping) else data
            rows = None if frame is None else NewRows(frame, sample_new_groups)
            reading = _read(entry, posterior, fitted, model, group, var_names, rows)
        except Refusal as error:
            raise naming(key, error) from None
        except Exception as error:
            found[own_key] = error
        else:
            known = known or set()
            known.update(reading.query.choices)
            allowance.take(size_in_bytes(reading.posterior.arrays))
            found[own_key] = reading if reading.query.names else _nothing(reading.query, var_names)
    if not found:
        raise ValueError(
            "models has no model of a target that has draws. A generator can be read only once."
        )
    if known is not None:
        _check_names(known, var_names, group)
    yield found, True


def _nothing(query: Query, var_names: frozenset[str] | None) -> ValueError:
    return ValueError(
        f"The model has none of var_names, only {list(query.choices)[:20]}."
        if var_names
        else "The model has no observed variable. Say in var_names what you want of it."
    )


def _read(
    entry: Entry,
    posterior: Group | None,
    fitted: Group | None,
    model: Any,
    group: str,
    var_names: frozenset[str] | None,
    rows: NewRows | None,
) -> Reading:
    if not is_model(model):
        is_target = kinds.is_single(model) and (not callable(model) or kinds.takes_two(model))
        raise (TypeError if is_target else TypeRefusal)(
            f"A {type(model).__name__} has no {group}. Pass a pm.Model or a bmb.Model."
        )
    if not (posterior and posterior.arrays):
        raise Refusal("Its entry has no posterior any more. Use the fit that pmr.sample returned.")
    before = fitted.arrays if fitted else {}
    with LOCK:
        kind = (NewRowsQuery if rows else BambiQuery) if is_bambi(model) else Query
        query = kind(model, Question(group, var_names, posterior.arrays, before, rows))
    now = query.layout.data["observed_data"]
    built_on = query.built_on if isinstance(query, NewRowsQuery) else now
    other = any(not same_observations(built_on[n], before[n]) for n in built_on.keys() & before)
    if is_bambi(model) and (other or (group == "predictions" and not rows)):
        raise Refusal(
            "A Bambi model cannot be built anew on other rows, as its terms and its centring "
            "depend on the fitted ones. Pass the fitted model, and the new rows as `data=`."
        )
    _check_variables(query, posterior, entry)
    _check_shapes(query, posterior)
    attrs = attributes_for(now, before) if group == LOG_LIKELIHOOD else {}
    return Reading(query, posterior, other, attrs)


def _check_variables(query: Query, posterior: Group, entry: Entry) -> None:
    """Refuse to draw a fitted variable from its prior, which would silently be wrong."""
    if not query.fresh:
        return
    held = list(posterior.arrays)
    errors = entry.group("mc_error")  # in a file of format 1, the only sign of omitted variables
    scored = json.loads(errors.attrs["variables"])["monitored"] if errors else ()
    if lost := [n for n in query.fresh if n in (*posterior.attrs.get(OMITTED, ()), *scored)]:
        raise Refusal(
            f"The model needs {lost}, which was fitted but is not in the posterior. Sample again "
            "without var_names, or with that among them."
        )
    if query.group == LOG_LIKELIHOOD or not set(query.layout.free) & set(held):
        raise Refusal(
            f"The model needs {query.fresh}, but the posterior has only {held[:20]}. Pass the "
            f"fitted model, or one with the same names.{suggestion(query.fresh[0], held)}"
        )


def _check_shapes(query: Query, posterior: Group) -> None:
    fitted_dims, layout = posterior.fitting_dims()[0], query.layout
    anew = "Build it with the fitted coords. A variable for new groups or rows needs a new name."
    for name, shape in query.shapes.items():
        if shape != (fitted := posterior.arrays[name].shape[2:]):
            raise Refusal(
                f"{name!r} has shape {shape} in the model, but {fitted} in the posterior. {anew}"
            )
        dims, before = query.given_dims.get(name, ()), fitted_dims[name]
        for axis, (dim, old) in enumerate(zip(dims, before, strict=False)):
            if dim != old and dim in before:
                raise Refusal(
                    f"{name!r} has the dims {tuple(dims)} in the model, but {tuple(before)} in the "
                    "posterior. Give them in the fitted order."
                )
            if dim in layout.coords and old in posterior.coords and old != f"{name}_dim_{axis}":
                texts = map(label_texts, (layout.coords[str(dim)], posterior.coords[old]))
                for ours, theirs in (p for p in zip(*texts, strict=False) if p[0] != p[1]):
                    raise Refusal(
                        f"Along {dim!r}, {name!r} has the label {ours} in the model where the "
                        f"posterior has {theirs}. {anew}"
                    )


def _check_names(known: set[str], var_names: frozenset[str] | None, group: str) -> None:
    kind = "an observed" if group == LOG_LIKELIHOOD else "such a"
    for name in sorted((var_names or frozenset()) - known):
        raise ValueError(
            f"var_names names {name!r}, but no model has {kind} variable of that name. Choose "
            f"from {sorted(known)[:20]}.{suggestion(name, known)}"
        )
