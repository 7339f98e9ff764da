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


class PosteriorQuery(NamedTuple):
    """A query, with the part of a posterior that its evaluator is tried on."""

    query: Query
    draws: Mapping[str, np.ndarray]
    """The posterior's first chain by name, each of shape (draw, ...)."""
    as_entry: Callable[[Mapping[str, np.ndarray]], Any]
    """Wraps such a chain in an ArviZ object, for a library's own function."""


Asked = PosteriorQuery
Prepared = Iterator[tuple[int, Evaluator | Exception]]


def prepare(items: Mapping[int, PosteriorQuery]) -> Prepared:
    """Yield each query's evaluator, or the reason it has none."""
    groups = split(items, lambda a: (a.query.signature.tokens, a.query.form, a.query.delegate))
    for group in groups:
        results = _group(group)
        while True:
            with LOCK:
                result = next(results, None)
            if result is None:
                break
            yield result


def second_try(
    item: PosteriorQuery, evaluator: Evaluator, found: Any
) -> Evaluator | Exception | None:
    """Another evaluator, if what this one ``found`` may be the fault of our way."""
    if not isinstance(evaluator, Batched):
        return None
    if isinstance(found, NotImplementedError):
        return _by_pymc(item, found)
    failed = isinstance(found, Exception)
    if (failed or any(map(_has_nan, found.values()))) and evaluator.may_fold():
        return _by_pymc(item, ArithmeticError("Shared code is not finite on the model's data"))
    return None


def _has_nan(x: np.ndarray) -> bool:
    return x.dtype.kind == "f" and bool(np.isnan(x.max(initial=0)))


def _group(group: Mapping[int, PosteriorQuery]) -> Prepared:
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
        for part in finer(group, lambda a: a.query.signature):
            yield from _group(part)
        return
    yield from made


def _together(group: Mapping[int, PosteriorQuery]) -> Prepared:
    first = next(iter(group.values())).query
    template = Template([item.query.signature for item in group.values()])
    data, variables = template.build()
    program = BatchProgram(first.formula(variables), data, first.check_bounds)

    def make(index: int) -> Evaluator | Exception:
        item = group[index]
        evaluator = Batched(item.query, program, template.data(item.query.signature))
        try:
            if slow := evaluator.probe(item.draws):
                evaluator.remark = ONE_BY_ONE, f"It is {' and '.join(slow)}."
                evaluator.has_unbatched_op = True
        except Exception as error:
            return _after_failed_probe(item, error)
        return evaluator

    def check(index: int, made: Evaluator | Exception) -> bool:
        if isinstance(made, Batched):
            cross_check(group[index].query, group[index].draws, made)
        return isinstance(made, Batched)

    return checked_at_both_ends({i: a.query.signature for i, a in group.items()}, make, check)


def _after_failed_probe(item: PosteriorQuery, error: Exception) -> Evaluator | Exception:
    """The model's own error if it has one. Otherwise the fault is ours, and PyMC's way serves."""
    try:
        own_function(item.query, item.draws)(0)
    except Exception as own:
        return mismatch_in(item.query, item.draws) or own
    # In Python, PyTensor stretches a random variable's parameter of one row without a word.
    mismatch = isinstance(error, LengthMismatch) and mismatch_in(item.query, item.draws)
    return mismatch or _by_pymc(item, error)


def _by_pymc(item: PosteriorQuery, reason: Exception) -> Evaluator | Exception:
    logger.debug("Falling back on PyMC's own way.", exc_info=reason)
    try:
        with LOCK:
            evaluator = ByPyMC(item.query, item.draws)
    except Exception as error:
        with LOCK:
            return mismatch_in(item.query, item.draws) or error
    evaluator.remark = _BY_PYMC, f"{gist(reason)} ({type(reason).__name__})."
    return evaluator


def _by_library(item: PosteriorQuery) -> Evaluator | Exception:
    try:
        evaluator = ByLibrary(*item)
    except Exception as error:
        return error
    evaluator.remark = _BY_BAMBI
    return evaluator
