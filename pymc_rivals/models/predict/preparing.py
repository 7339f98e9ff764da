"""Sort queries into groups that share a structure, and give each its evaluator."""

from __future__ import annotations

import logging
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from pytensor.graph.replace import clone_replace

from ...words import gist
from ..batch.plan import Batch
from ..compile.interpret import Interpreted, bears_out
from ..lock import LOCK
from ..share.members import checked_at_both_ends, finer, split
from ..share.template import Template
from .evaluators import Batched, BatchProgram, ByLibrary, ByPyMC, Evaluator
from .query import Query

logger = logging.getLogger("pymc_rivals")

ONE_BY_ONE = "had an op that takes the draws one by one, which is slower"
_BY_PYMC = "were compiled by themselves and evaluated draw by draw, as PyMC does, which is slower"
_BY_BAMBI = (
    "went through Bambi's own predict, which is slower",
    "It draws a censored, truncated or weighted response as though it were not.",
)
_CHECKED = [0, 1, -1]


class Asked(NamedTuple):
    query: Query
    draws: Mapping[str, np.ndarray]
    """The posterior's first chain, to try the evaluator on."""
    as_entry: Callable[[Mapping[str, np.ndarray]], Any]


Prepared = Iterator[tuple[int, Evaluator | Exception]]


def prepare(asked: Mapping[int, Asked]) -> Prepared:
    """Yield each query's evaluator, or the reason it has none."""
    groups = split(asked, lambda a: (a.query.trace.signature, a.query.form, a.query.delegate))
    for group in groups:
        results = _group(group)
        while True:
            with LOCK:
                result = next(results, None)
            if result is None:
                break
            yield result


def second_try(asked: Asked, evaluator: Evaluator, found: Any) -> Evaluator | Exception | None:
    """Another evaluator, if what this one ``found`` may be the fault of our way."""
    if not isinstance(evaluator, Batched):
        return None
    if isinstance(found, NotImplementedError):
        return _by_pymc(asked, found)
    failed = isinstance(found, Exception)
    if (failed or any(map(_has_nan, found.values()))) and evaluator.may_fold():
        return _by_pymc(asked, ArithmeticError("Shared code is not finite on the model's data"))
    return None


def _has_nan(x: np.ndarray) -> bool:
    return x.dtype.kind == "f" and bool(np.isnan(x.max(initial=0)))


def _group(group: Mapping[int, Asked]) -> Prepared:
    index, first = next(iter(group.items()))
    if first.query.delegate:
        yield index, _by_library(first)
        return
    try:
        made = _together(group)
    except Exception as error:
        logger.debug("%d model(s) could not share a structure.", len(group), exc_info=True)
        if len(group) == 1:
            yield index, _by_pymc(first, error)
            return
        for part in finer(group, lambda a: a.query.trace):
            yield from _group(part)
        return
    yield from made


def _together(group: Mapping[int, Asked]) -> Prepared:
    first = next(iter(group.values())).query
    template = Template([asked.query.trace for asked in group.values()])
    data, variables = template.build()
    program = BatchProgram(first.formula(variables), data, first.check_bounds)

    def make(index: int) -> Evaluator | Exception:
        asked = group[index]
        evaluator = Batched(asked.query, program, template.data(asked.query.trace))
        try:
            if slow := evaluator.probe(asked.draws):
                evaluator.remark = ONE_BY_ONE, f"It is {' and '.join(slow)}."
        except Exception as error:
            try:
                _own(asked, evaluator)(0)
            except Exception as own:
                return own
            return _by_pymc(asked, error)
        return evaluator

    def check(index: int, made: Evaluator | Exception) -> bool:
        if isinstance(made, Batched):
            _cross_check(group[index], made)
        return isinstance(made, Batched)

    return checked_at_both_ends({i: a.query.trace for i, a in group.items()}, make, check)


def _generators(row: int, count: int) -> list[np.random.Generator]:
    return np.random.default_rng(row).spawn(count)


def _own(asked: Asked, evaluator: Evaluator) -> Callable[..., list[np.ndarray]]:
    """What PyTensor makes of the model's own graph, as a function of a draw's number."""
    (given, rngs, outputs), held = asked.query.formula(), asked.query.trace.shared_values
    inputs = {v: v.type() for v in (*rngs, *held)}
    own = Interpreted(
        [*given, *inputs.values()], clone_replace(outputs, inputs), asked.query.check_bounds
    )
    return lambda row, as_compiled=False: (own.as_compiled if as_compiled else own)(
        *evaluator.inputs(asked.draws, row), *_generators(row, len(rngs)), *held.values()
    )


def _cross_check(asked: Asked, evaluator: Batched) -> None:
    """With the same generators, a batch must give the model's own numbers."""
    length = min((len(x) for x in asked.draws.values()), default=1)
    rows = [row % length for row in _CHECKED]
    rngs = zip(*(_generators(row, evaluator.program.n_rngs) for row in rows), strict=True)
    inputs = evaluator.inputs(asked.draws, rows)
    found = evaluator.evaluate(Batch(len(rows)), inputs, map(list, rngs))
    own, single = _own(asked, evaluator), "float32" in evaluator.given.values()
    for i, row in enumerate(rows):
        ours = [x[i] for x in found]
        if not bears_out(ours, own(row), partial(own, row, as_compiled=True), single):
            raise ArithmeticError("Shared code differs from the model's own graph")


def _by_pymc(asked: Asked, reason: Exception) -> Evaluator | Exception:
    logger.debug("Falling back on PyMC's own way.", exc_info=reason)
    try:
        with LOCK:
            evaluator = ByPyMC(asked.query, asked.draws)
    except Exception as error:
        return error
    evaluator.remark = _BY_PYMC, f"{gist(reason)} ({type(reason).__name__})."
    return evaluator


def _by_library(asked: Asked) -> Evaluator | Exception:
    try:
        evaluator = ByLibrary(*asked)
    except Exception as error:
        return error
    evaluator.remark = _BY_BAMBI
    return evaluator
