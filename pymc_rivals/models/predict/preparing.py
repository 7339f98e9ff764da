"""Sort queries into groups that share a structure, and give each its evaluator."""

from __future__ import annotations

import logging
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from ...words import gist
from ..batch.shapes import LengthMismatch
from ..lock import LOCK
from ..share.members import checked_at_both_ends, finer, split
from ..share.template import Template
from .checking import cross_check, mismatch_in, own_function
from .evaluators import Batched, BatchProgram, ByLibrary, ByPyMC, Evaluator
from .query import Query

logger = logging.getLogger("pymc_rivals")

ONE_BY_ONE = "had an op that takes the draws one by one, which is slower"
_BY_PYMC = "were compiled by themselves and evaluated draw by draw, as PyMC does, which is slower"
_BY_BAMBI = (
    "went through Bambi's own predict, which is slower",
    "It draws a censored, truncated or weighted response as though it were not.",
)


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
            return _after_failed_probe(asked, error)
        return evaluator

    def check(index: int, made: Evaluator | Exception) -> bool:
        if isinstance(made, Batched):
            cross_check(group[index].query, group[index].draws, made)
        return isinstance(made, Batched)

    return checked_at_both_ends({i: a.query.trace for i, a in group.items()}, make, check)


def _after_failed_probe(asked: Asked, error: Exception) -> Evaluator | Exception:
    """The model's own error if it has one. Otherwise the fault is ours, and PyMC's way serves."""
    try:
        own_function(asked.query, asked.draws)(0)
    except Exception as own:
        return mismatch_in(asked.query, asked.draws) or own
    # In Python, PyTensor stretches a random variable's parameter of one row without a word.
    mismatch = isinstance(error, LengthMismatch) and mismatch_in(asked.query, asked.draws)
    return mismatch or _by_pymc(asked, error)


def _by_pymc(asked: Asked, reason: Exception) -> Evaluator | Exception:
    logger.debug("Falling back on PyMC's own way.", exc_info=reason)
    try:
        with LOCK:
            evaluator = ByPyMC(asked.query, asked.draws)
    except Exception as error:
        with LOCK:
            return mismatch_in(asked.query, asked.draws) or error
    evaluator.remark = _BY_PYMC, f"{gist(reason)} ({type(reason).__name__})."
    return evaluator


def _by_library(asked: Asked) -> Evaluator | Exception:
    try:
        evaluator = ByLibrary(*asked)
    except Exception as error:
        return error
    evaluator.remark = _BY_BAMBI
    return evaluator
