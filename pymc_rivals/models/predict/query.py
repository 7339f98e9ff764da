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
from pytensor.graph.traversal import ancestors, walk
from pytensor.tensor.random.op import RandomVariable
from pytensor.tensor.shape import Shape, Shape_i

from ...targets.protocol import LOG_LIKELIHOOD, Refusal, Request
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
from .held_out import HeldOut, imputed_in, is_made_with, with_gaps

_FLAT = (pm.Flat.rv_type, pm.HalfFlat.rv_type)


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
    sample_vars: Collection[str] = ()
    """The variables to draw afresh although the posterior holds them."""
    freeze_vars: Collection[str] = ()
    """The variables to take from the posterior although they are deterministics."""
    held_out: bool = False
    """True if one observed variable is to be scored, given the values of any others."""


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
        self.resampled = {*question.sample_vars, *(imputed_in(model) if question.held_out else ())}
        """The variables that are drawn afresh even if they were fitted."""
        sources, cuts = self.cuts(model, {*question.held} - self.resampled)
        for v in model.deterministics:
            if v.name in question.freeze_vars and v.name not in sources:
                sources[v.name] = cuts[v] = v.type()
        is_likelihood = self.group == LOG_LIKELIHOOD
        roots, known = wanted, _known(model, wanted, question)
        if is_likelihood:
            roots = [v for rv in wanted for v in (*rv.owner.inputs, *rv.owner.outputs)]
        reached = set(ancestors(roots, blockers=[*cuts, *known]))
        fresh = [rv for rv in model.free_RVs if rv in reached and rv not in cuts]
        self.fresh = [rv.name for rv in fresh]
        """The free variables that it needs, and that are not taken from the posterior."""
        self.flat = [rv.name for rv in fresh if is_made_with(model, rv, _FLAT)]
        """Those of them whose prior cannot be drawn from."""
        self.unused = [rv.name for rv in model.free_RVs if rv not in reached and rv not in cuts]
        """The free variables that it does not need, and that the posterior lacks."""
        cuts, known = ({k: v for k, v in own.items() if k in reached} for own in (cuts, known))
        self.parents = {rv.name: _parents(model, rv) for rv in model.free_RVs if rv in cuts}
        """The random variables and data in the prior of each variable that is taken as fitted."""
        used = set(ancestors(list(cuts.values())))
        self.given = {name: v for name, v in sources.items() if v in used}
        self.shapes = {name: self.shape_of(model, name) for name in self.given}
        self._wanted: list[int] | None = None
        """The observed variables whose log likelihood is yet to be derived, by position."""
        self._siblings: list[tuple[int, int, int]] = []
        self.held_out: HeldOut | None = None
        """The observations, if the query is for the log likelihood in a score."""
        if is_likelihood and question.held_out and wanted:
            self.held_out = HeldOut(model, _only(wanted), self.layout.data["observed_data"])
        if not is_likelihood:
            self._read(clone_replace(wanted, cuts | known))
            self.dtypes = [v.dtype for v in self._formula.outputs]
        elif question.held_out or not fresh:
            self._read_likelihood(model, wanted, cuts, known, fresh)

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
        return tuple(map(len, self._formula)), len(self.given), wanted, self.check_bounds

    def content(self) -> str:
        return content_of([self.signature], [self.group, self.names])

    def formula(self, variables: Sequence[Variable] | None = None) -> Formula:
        """Return the query's own formula, or the same one made of a template's ``variables``."""
        read = Formula(*unflatten(variables or flatten(self._formula), self._formula))
        if self._wanted is None:
            return read
        terms = self._derive(read)
        rngs = list(dict.fromkeys([*read.rngs, *find_rng_nodes(terms)]))
        return Formula(read.given[: len(self.given)], rngs, terms)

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
        known: Mapping[Variable, Variable],
        fresh: Sequence[Variable],
    ) -> None:
        """Read the observed variables, their values, and then the ``fresh`` variables' draws.

        The density is derived with an input in place of each fresh variable, as PyMC allows no
        random one in it. Those inputs follow the posterior's among the formula's ``given``.
        """
        observed, stand_ins = list(known), {rv: rv.type() for rv in fresh}
        given, inputs = [*self.given.values(), *stand_ins.values()], {**cuts, **stand_ins}
        cut = with_real_dtypes(clone_replace([*observed, *known.values()], inputs))
        drawn = with_real_dtypes(clone_replace(list(fresh), {**cuts, **known}))
        self._wanted = [observed.index(rv) for rv in wanted]
        self._siblings = [  # the imputed part of a multivariate observation
            (i, v.index, given.index(inputs[v]))
            for i, rv in enumerate(observed)
            for v in rv.owner.outputs
            if v in inputs
        ]
        self._formula = Formula(given, find_rng_nodes(drawn), [*cut, *drawn])
        self.signature = Signature(flatten(self._formula))
        of_density = Signature([*given, *cut]) if fresh else self.signature
        if not (of_density.plain and is_native(type(model))):
            terms, self._wanted = self._derive(self._formula), None
            self._read(unmerged(terms))

    def _derive(self, read: Formula) -> list[Variable]:
        stand_ins = read.given[len(self.given) :]
        n = (len(read.outputs) - len(stand_ins)) // 2
        observed, drawn = read.outputs[:n], read.outputs[2 * n :]
        values = dict(zip(observed, read.outputs[n : 2 * n], strict=True))
        values |= {observed[i].owner.outputs[j]: read.given[k] for i, j, k in self._siblings}
        wanted = [observed[i] for i in self._wanted or ()]
        terms = transformed_conditional_logp(wanted, rvs_to_values=values, rvs_to_transforms={})
        return clone_replace(terms, dict(zip(stand_ins, drawn, strict=True))) if drawn else terms


def _known(
    model: pm.Model, wanted: Sequence[Variable], question: Question
) -> dict[Variable, Variable]:
    """Return the values of the observed variables that are taken as observed, and not drawn."""
    values = {rv: model.rvs_to_values[rv] for rv in model.observed_RVs}
    if question.group == LOG_LIKELIHOOD:
        return values
    return {rv: x for rv, x in values.items() if question.held_out and rv not in wanted}


def _parents(model: pm.Model, rv: Variable) -> set[str]:
    """Name the random variables and data whose values, not just shapes, a prior reads."""
    named = {*model.basic_RVs, *model.data_vars}

    def inputs(v: Variable) -> Sequence[Variable]:
        is_end = v in named or not v.owner or isinstance(v.owner.op, Shape | Shape_i)
        return () if is_end else v.owner.inputs

    return {v.name for v in walk(rv.owner.inputs, inputs) if v in named}


def _only(observed: Sequence[Variable]) -> Variable:
    if observed[1:]:
        names = [rv.name for rv in observed]
        raise Refusal(f"The model has the observed variables {names}. Choose one with var_name.")
    return observed[0]


def _choices(model: pm.Model, group: str) -> dict[str, str]:
    """Map each name that ``var_names`` may have to the variable that it stands for."""
    observed = {rv.name: rv.name for rv in model.observed_RVs}
    if group != LOG_LIKELIHOOD:
        return observed | {v.name: v.name for v in (*model.free_RVs, *model.deterministics)}
    return observed | with_gaps(model)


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
