"""Read what is asked of a model, as a graph of the variables that a posterior holds."""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor
from pymc.logprob.basic import transformed_conditional_logp
from pytensor.compile import SharedVariable
from pytensor.graph.basic import Variable
from pytensor.graph.replace import clone_replace
from pytensor.graph.traversal import ancestors
from pytensor.tensor.random.op import RandomVariable

from ...targets.protocol import LOG_LIKELIHOOD, Request
from ..batch.base import Batch, is_array
from ..batch.plan import Plan
from ..compat import find_rng_nodes
from ..read.content import content_of
from ..read.graphs import flatten, unflatten, unmerged
from ..read.identity import is_native
from ..read.labelled import lowered
from ..read.signature import Signature
from ..read.snapshot import layout_of
from ..share.widening import with_real_dtypes


class NewRows(NamedTuple):
    """The rows on which a Bambi model is evaluated, in place of those that it was fitted to."""

    frame: Any
    sample_new_groups: Any


class Question(NamedTuple):
    """The group and the variables that are asked of one model, and what its fit holds."""

    group: str
    var_names: Collection[str] | None
    held: Collection[str]
    """The names of the variables in its posterior."""
    observed: Collection[str]
    """The names of the observations that it was fitted to."""
    rows: NewRows | None = None


class Formula(NamedTuple):
    """A graph of ``outputs``, in terms of the posterior's ``given`` variables and generators."""

    given: list[Variable]
    rngs: list[Variable]
    outputs: list[Variable]


class Query:
    """A model's graph as it was when it was read, cut at the variables that the posterior holds.

    As in sampling, a plain model is read through its random variables, and its log likelihood is
    derived once for all that are like it.
    """

    delegate: Callable[[Any, int], Mapping[str, np.ndarray]] | None = None
    """The library's own function of an entry and a seed, if ours would predict differently."""

    def __init__(self, model: pm.Model, question: Question) -> None:
        self.group, self.check_bounds = question.group, bool(model.check_bounds)
        self.layout = layout_of(model, Request())
        self.given_dims = dict(self.layout.dims)
        """The dims that the posterior's variables should have."""
        self.has_potentials = bool(model.potentials)
        self.choices = _choices(model, question.group)
        wanted = [model[name] for name in _names(model, question, self.choices)]
        self.names = [v.name for v in wanted]
        self.dtypes: list[str | None] = [None] * len(wanted)
        """The answers' dtypes. A log likelihood's is known only once it has been evaluated."""
        sources, cuts = self.cuts(model, question.held)
        roots, stops = wanted, [*cuts]
        if self.group == LOG_LIKELIHOOD:
            roots = [v for rv in wanted for v in (*rv.owner.inputs, *rv.owner.outputs)]
            stops += model.observed_RVs
        reached = set(ancestors(roots, blockers=stops))
        self.fresh = [rv.name for rv in model.free_RVs if rv in reached and rv not in cuts]
        """The free variables that it needs, and that the posterior lacks."""
        cuts = {old: new for old, new in cuts.items() if old in reached}
        used = set(ancestors(list(cuts.values())))
        self.given = {name: v for name, v in sources.items() if v in used}
        self.shapes = {name: self.shape_of(model, name) for name in self.given}
        self._wanted: list[int] | None = None
        """The observed variables whose log likelihood is yet to be derived, by position."""
        self._siblings: list[tuple[int, int, int]] = []
        if self.group != LOG_LIKELIHOOD:
            self._read(clone_replace(wanted, cuts))
            self.dtypes = [v.dtype for v in self._formula.outputs]
        elif not self.fresh:
            self._read_likelihood(model, wanted, cuts, reached)

    def cuts(
        self, model: pm.Model, held: Collection[str]
    ) -> tuple[dict[str, Variable], dict[Variable, Variable]]:
        """Return an input for each ``held`` name, and the model's variables that they replace."""
        cuts = {rv: rv.type() for rv in model.free_RVs if rv.name in held}
        return {rv.name: new for rv, new in cuts.items()}, cuts

    def shape_of(self, model: pm.Model, name: str) -> tuple[int, ...]:
        """Return the shape that the model gives a variable, on the data that it has now."""
        variable = model[name]
        if None not in variable.type.shape:
            return variable.type.shape
        op, size = variable.owner.op, variable.owner.inputs[1:2]
        if isinstance(op, RandomVariable) and not op.ndim_supp and is_array(size[0]):
            roots = [v for v in ancestors(size) if isinstance(v, SharedVariable)]
            if all(map(is_array, roots)):  # quicker than compiling the shape, as below
                values = (np.asarray(v.get_value())[..., None] for v in roots)
                return tuple(Plan(roots, size)(Batch(1), *values)[0][:, 0].tolist())
        shape = lowered([], [variable])[0].shape
        return tuple(pytensor.function([], shape, mode="FAST_COMPILE")().tolist())

    @property
    def form(self) -> Any:
        """A key that queries must have in common, besides their tokens, to share a graph."""
        wanted = self._wanted and tuple(self._wanted)
        return tuple(map(len, self._formula)), wanted, self.check_bounds

    def content(self) -> str:
        return content_of([self.signature], [self.group, self.names])

    def formula(self, variables: Sequence[Variable] | None = None) -> Formula:
        """Return the query's own formula, or the same one made of a template's ``variables``."""
        read = Formula(*unflatten(variables or flatten(self._formula), self._formula))
        if self._wanted is None:
            return read
        terms = self._derive(read.given, read.outputs)
        return Formula(read.given, find_rng_nodes(terms), terms)

    def _read(self, outputs: Sequence[Variable]) -> None:
        n = len(self.given)
        plain = lowered(list(self.given.values()), outputs)
        outputs = with_real_dtypes(plain[n:])
        self._formula = Formula(plain[:n], find_rng_nodes(outputs), outputs)
        self.signature = Signature(flatten(self._formula))

    def _read_likelihood(
        self,
        model: pm.Model,
        wanted: Sequence[Variable],
        cuts: Mapping[Variable, Variable],
        reached: Collection[Variable],
    ) -> None:
        observed = [rv for rv in model.observed_RVs if rv in reached]
        cut = clone_replace([*observed, *(model.rvs_to_values[rv] for rv in observed)], cuts)
        cut, given = with_real_dtypes(cut), list(self.given.values())
        self._wanted = [observed.index(rv) for rv in wanted]
        self._siblings = [  # the imputed part of a multivariate observation
            (i, v.index, given.index(cuts[v]))
            for i, rv in enumerate(observed)
            for v in rv.owner.outputs
            if v in cuts
        ]
        self._formula = Formula(given, [], cut)
        self.signature = Signature(flatten(self._formula))
        if not (self.signature.plain and is_native(type(model))):
            terms, self._wanted = self._derive(given, cut), None
            self._read(unmerged(terms))

    def _derive(self, given: Sequence[Variable], cut: Sequence[Variable]) -> list[Variable]:
        observed = cut[: len(cut) // 2]
        values = dict(zip(observed, cut[len(observed) :], strict=True))
        values |= {observed[i].owner.outputs[j]: given[k] for i, j, k in self._siblings}
        wanted = [observed[i] for i in self._wanted or ()]
        return transformed_conditional_logp(wanted, rvs_to_values=values, rvs_to_transforms={})


def _choices(model: pm.Model, group: str) -> dict[str, str]:
    """Map each name that ``var_names`` may have to the variable that it stands for."""
    observed = {rv.name: rv.name for rv in model.observed_RVs}
    if group != LOG_LIKELIHOOD:
        return observed | {v.name: v.name for v in (*model.free_RVs, *model.deterministics)}
    # PyMC splits a variable `y` that has gaps into `y_observed` and `y_unobserved`.
    with_gaps = [v.name for v in model.deterministics if f"{v.name}_observed" in observed]
    return observed | {name: f"{name}_observed" for name in with_gaps}


def _names(model: pm.Model, question: Question, choices: Mapping[str, str]) -> list[str]:
    """Return the names asked for. The default is what is or was observed, and what follows it."""
    if question.var_names is not None:
        return list({choices[name]: None for name in choices if name in question.var_names})
    names = [rv.name for rv in model.observed_RVs]
    if question.group == LOG_LIKELIHOOD:
        return names
    fitted = {*question.observed, *(name.removesuffix("_observed") for name in question.observed)}
    names += [name for name in choices if name in fitted and name not in names]
    observed = {model[name] for name in names}
    return names + [
        v.name
        for v in model.deterministics
        if v not in observed and not observed.isdisjoint(ancestors([v], blockers=model.basic_RVs))
    ]
