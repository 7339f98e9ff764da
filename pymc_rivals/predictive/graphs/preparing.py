"""Sort queries into groups that share a structure, and give each its evaluator."""

from __future__ import annotations

import logging
from collections.abc import Hashable, Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from ...evaluate.shapes import LengthMismatch
from ...model.lock import LOCK
from ...model.sharing.attempts import Attempt, Preparer, Retry, check_smallest_and_largest
from ...model.sharing.template import Template
from ...model.signature import Signature
from ...util.words import gist
from .checking import cross_check, flat_prior_in, mismatch_in, own_function
from .evaluators import Batched, BatchProgram, ByPyMC, Evaluator
from .query import Query

logger = logging.getLogger("pymc_rivals")

_ONE_BY_ONE = "had an op that takes the draws one by one, which is slower"
_BY_PYMC = "were compiled by themselves and evaluated draw by draw, as PyMC does, which is slower"


class PosteriorQuery(NamedTuple):
    """A query, with the part of a posterior that its evaluator is tried on."""

    query: Query
    draws: Mapping[str, np.ndarray]
    """The posterior's first chain by name, each of shape (draw, ...)."""

    @property
    def signature(self) -> Signature:
        return self.query.signature

    @property
    def form(self) -> Hashable:
        return self.query.form

    @property
    def may_read_density(self) -> bool:
        return self.query.may_read_density

    def read_density(self) -> None:
        self.query.read_density()


def prepare(items: Mapping[int, PosteriorQuery]) -> Iterator[tuple[int, Evaluator | Exception]]:
    """Yield each query's evaluator, or the reason it has none."""
    return ((outcome.target, outcome.result) for outcome in _QueryPreparer().run(items))


def second_try(
    item: PosteriorQuery, evaluator: Evaluator, found: Any
) -> Evaluator | Exception | None:
    """Return PyMC's evaluator if the error or NaN that was ``found`` may be due to shared code."""
    if not isinstance(evaluator, Batched):
        return None
    if isinstance(found, NotImplementedError):
        return _by_pymc(item, found)
    failed = isinstance(found, Exception)
    is_suspect = failed or any(map(_has_nan, found.values()))
    if is_suspect and evaluator.program.may_fold(evaluator.data):
        return _by_pymc(item, ArithmeticError("Shared code is not finite on the model's data"))
    return None


def _has_nan(x: np.ndarray) -> bool:
    return x.dtype.kind == "f" and bool(np.isnan(x.max(initial=0)))


class _QueryPreparer(Preparer[PosteriorQuery]):
    attempts = (Attempt.SHARED, Attempt.SAME_SHAPES, Attempt.ALONE, Attempt.PYMC)
    few = 2  # the check derives their own anyway, and no later call reuses the shared graph

    def _together(
        self, group: Mapping[int, PosteriorQuery], attempt: Attempt, setback: Exception | None
    ) -> Iterable[tuple[int, Evaluator | Exception | Retry]]:
        target, first = next(iter(group.items()))
        if attempt is Attempt.PYMC:
            assert setback is not None
            return [(target, _by_pymc(first, setback))]
        template = Template([item.signature for item in group.values()])
        data, variables = template.build()
        program = BatchProgram(first.query.formula(variables), data, first.query.check_bounds)

        def make(target: int) -> Evaluator | Exception | Retry:
            item = group[target]
            evaluator = Batched(item.query, program, template.data(item.signature))
            try:
                if slow := evaluator.probe(item.draws):
                    evaluator.remark = _ONE_BY_ONE, f"It is {' and '.join(slow)}."
                    evaluator.has_unbatched_op = True
            except Exception as error:
                return _after_failed_probe(item, error)
            return evaluator

        def check(target: int, made: Evaluator | Exception | Retry) -> bool:
            if isinstance(made, Batched):
                cross_check(group[target].query, group[target].draws, made)
            return isinstance(made, Batched)

        return check_smallest_and_largest(group, make, check)


def _after_failed_probe(item: PosteriorQuery, error: Exception) -> Exception | Retry:
    """Return the model's own error if it has one. Otherwise the fault is ours, so ask for PyMC."""
    if item.may_read_density:
        return Retry(error)
    try:
        own_function(item.query, item.draws)(0)
    except Exception as own:
        return flat_prior_in(item.query) or mismatch_in(item.query, item.draws) or own
    # In Python, PyTensor stretches a random variable's parameter of one row without a word.
    mismatch = isinstance(error, LengthMismatch) and mismatch_in(item.query, item.draws)
    return mismatch or Retry(error, Attempt.PYMC)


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
