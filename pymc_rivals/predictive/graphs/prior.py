"""Read a model as a query of its prior, in which every random variable is drawn afresh."""

from __future__ import annotations

import dataclasses
from typing import Any

from pytensor.graph.basic import Variable

from ...bambi.read_model import ReportedVariables
from ...model import is_bambi
from .query import Query
from .question import Question


class _BambiPrior(Query):
    def __init__(self, reported: ReportedVariables, question: Question) -> None:
        self._reported = reported
        super().__init__(reported.model, question)
        self.layout = dataclasses.replace(self.layout, attrs=reported.attrs)

    def shown(self, variable: Variable) -> Variable:
        return self._reported.uncensored(variable)


def prior_query(target: Any, question: Question) -> Query:
    """Return the `Query` of a model's prior.

    By default it asks for the variables that PyMC's or Bambi's own function gives. Bambi's leaves
    out the offsets of group effects.
    """
    reported = ReportedVariables(target) if is_bambi(target) else None
    model = reported.model if reported else target
    if question.var_names is None:
        names = {v.name for v in (*model.basic_RVs, *model.deterministics)}
        question = question._replace(
            var_names=names.difference(reported.effects if reported else ())
        )
    return _BambiPrior(reported, question) if reported else Query(model, question)
