"""Read what is asked of a model, as a graph of the variables that a posterior holds."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.logprob.basic import transformed_conditional_logp
from pytensor.compile import SharedVariable
from pytensor.graph.basic import Variable
from pytensor.graph.replace import clone_replace
from pytensor.graph.traversal import ancestors
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor.random.op import RandomVariable

from ...evaluate.evaluation import Batch, is_array
from ...evaluate.plan import Plan
from ...model.digest import content_of
from ...model.graphs import flatten, unflatten, unmerged
from ...model.identity import is_native
from ...model.labelled import lowered
from ...model.pymc_compat import find_rng_nodes
from ...model.sharing.widening import with_real_dtypes
from ...model.signature import Signature
from ...model.snapshot import layout_of
from ...samplers.protocol import LOG_LIKELIHOOD, Refusal, Request
from . import lengthening, peeking
from .held_out import HeldOut, is_made_with
from .potentials import potentials_of
from .question import Question, choices_of, known_values, wanted_names
from .restricted import RestrictedPrior, is_restricted
from .row_axes import summarised_data, values_read

_FLAT = (pm.Flat.rv_type, pm.HalfFlat.rv_type)


class Formula(NamedTuple):
    """A graph of ``outputs``, in terms of the posterior's ``given`` variables and generators."""

    given: list[Variable]
    rngs: list[Variable]
    outputs: list[Variable]


class Query:
    """The graph of a prediction or a log likelihood, with the posterior's variables as its inputs.

    It is a copy, so later changes to the model do not affect it. As in sampling, models are
    compared by their random variables where those determine the density. So a log likelihood is
    derived once for all models of a structure.
    """

    def __init__(self, model: pm.Model, question: Question) -> None:
        self.group, self.check_bounds = question.group, bool(model.check_bounds)
        self.layout = layout_of(model, Request())
        self.given_dims = dict(self.layout.dims)
        """The dims that the posterior's variables should have."""
        self.variables = set(model.named_vars)
        """The names of all the model's variables and data."""
        self.choices = choices_of(model, question.group)
        wanted = [model[name] for name in wanted_names(model, question, self.choices)]
        self.names = [v.name for v in wanted]
        self.dtypes: list[str | None] = [None] * len(wanted)
        """The answers' dtypes. A log likelihood's is known only once it has been evaluated."""
        self.resampled = {*question.sample_vars, *question.not_of_these_rows}
        """The variables that are drawn afresh even if they were fitted."""
        sources, cuts = self.cuts(model, {*question.held} - self.resampled)
        for v in model.deterministics:
            if v.name in question.freeze_vars and v.name not in sources:
                sources[v.name] = cuts[v] = v.type()
        is_likelihood = self.group == LOG_LIKELIHOOD
        roots, known = wanted, known_values(model, wanted, question)
        if is_likelihood:
            roots = [v for rv in wanted for v in (*rv.owner.inputs, *rv.owner.outputs)]
        of_fitted_shape, matched = lengthening.lengthened(
            model, question.overlap, cuts, roots, known
        )
        sources, cuts = sources | of_fitted_shape, cuts | matched
        self.matched = {rv.name for rv in matched}
        """The variables whose fitted elements are taken by label, and whose others are drawn."""
        reached = set(ancestors(roots, blockers=[*cuts, *known]))
        fresh = [rv for rv in model.free_RVs if rv in reached and rv not in cuts]
        self.fresh = [rv.name for rv in fresh]
        """The free variables that the query needs, and that are not taken from the posterior."""
        self.flat = [rv.name for rv in fresh if is_made_with(model, rv, _FLAT)]
        """The ``fresh`` variables whose prior cannot be drawn from, such as a ``pm.Flat``."""
        self.unused = [rv.name for rv in model.free_RVs if rv not in reached and rv not in cuts]
        """The free variables that the query does not need, and that the posterior lacks."""
        self.potentials = potentials_of(model, fresh, cuts)
        """The model's potentials, none of which has a part in the answers."""
        cuts, known = ({k: v for k, v in own.items() if k in reached} for own in (cuts, known))
        self.known = {rv.name for rv in known}
        """The observed variables that are taken at their values, and not drawn."""
        self.needs = {name for name, v in model.named_vars.items() if v in reached}
        """The names of all the variables and data that the query needs."""
        self.parents = {rv.name: _parents(model, rv) for rv in model.basic_RVs if rv in reached}
        """The random variables and data that each needed random variable depends on."""
        used = set(ancestors(list(cuts.values())))
        self.given = {name: v for name, v in sources.items() if v in used}
        self.shapes = {
            name: question.held[name].shape[2:]
            if name in self.matched
            else self.shape_of(model, name)
            for name in self.given
        }
        """The shape that the model gives each variable that is taken from the posterior."""
        self.summarised = summarised_data(roots, cuts) if model.data_vars else set()
        """The ``pm.Data`` of which the graph takes a mean, a maximum or the like."""
        self.restricted: RestrictedPrior | None = None
        """The sampler of variables whose transform restricts their prior. They come first."""
        if bounded := [rv for rv in fresh if is_restricted(model, rv) and not self.flat]:
            self.restricted = RestrictedPrior(model, bounded, self.given, cuts | known)
            cuts |= {rv: rv.type() for rv in self.restricted.variables}
            self.given |= {rv.name: cuts[rv] for rv in self.restricted.variables}
            fresh = [rv for rv in fresh if rv not in cuts]
        self._wanted: list[int] | None = None
        """The observed variables whose log likelihood is yet to be derived, by position."""
        self._siblings: list[tuple[int, int, int]] = []
        self.held_out: HeldOut | None = None
        """The observations, if the query is for the log likelihood in a score."""
        self.reads_observed: list[str] = []
        """The variables, to be forecast, whose parameters are computed from their observations."""
        self._point: peeking.Point | None = None
        """The first draw of the ``given`` variables, at which `peeking` tests the graph."""
        if is_likelihood and question.held_out and wanted:
            self.held_out = HeldOut(model, _only(wanted), self.layout.data["observed_data"])
            self.held_out.skip(question.overlap.fitted_rows.get(self.held_out.name))
            self.held_out.goes_on = wanted[0] in matched
        if self.held_out or (self.group == "predictions" and not question.held_out):
            self._look_for_peeking(model, wanted, question.held, cuts, known)
        if not is_likelihood:
            shown = list(map(self.shown, wanted))
            if question.held:
                shown = [v if v in cuts or v in known else _checked_if_truncated(v) for v in shown]
            self._read(clone_replace(shown, cuts | known))
            self.dtypes = [v.dtype for v in self._formula.outputs]
        elif self.held_out and self.held_out.goes_on:
            (rv,), length = wanted, question.overlap.matches[wanted[0].name].lengths[-1]
            terms = lengthening.later_terms(rv, cuts[rv], known[rv], length)
            self._read(clone_replace([terms], {**known, **cuts}))
        elif question.held_out or not fresh:
            drawn = [*fresh, *(rv for rv in matched if rv in cuts and rv not in known)]
            self._read_likelihood(model, wanted, cuts, known, drawn)

    def cuts(
        self, model: pm.Model, held: Collection[str]
    ) -> tuple[dict[str, Variable], dict[Variable, Variable]]:
        """Make an input for each name that the posterior has ``held``.

        Return the inputs by name, and a map from the model's variables to what replaces them.
        """
        cuts = {rv: rv.type() for rv in model.free_RVs if rv.name in held}
        return {rv.name: new for rv, new in cuts.items()}, cuts

    def shown(self, variable: Variable) -> Variable:
        """Return a variable in the form in which the model's library reports it."""
        return variable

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
        """A key that queries must have in common, besides their signatures, to share a graph."""
        wanted = self._wanted and tuple(self._wanted)
        return tuple(map(len, self._formula)), len(self.given), wanted, self.check_bounds

    def content(self) -> str:
        return content_of([self.signature], [self.group, self.names])

    def data_read(self) -> list[np.ndarray]:
        """Return the numbers that the answers depend on, in an order that like models share."""
        read, signature = values_read(self._formula.outputs), self.signature
        return [x for at, x in signature.leaves.items() if signature.variables[at] in read]

    def formula(self, variables: Sequence[Variable] | None = None) -> Formula:
        """Return the graph to evaluate, on its own variables or on those that models share."""
        read = Formula(*unflatten(variables or flatten(self._formula), self._formula))
        if self._wanted is None:
            return read
        terms = self._derive(read)
        rngs = list(dict.fromkeys([*read.rngs, *find_rng_nodes(terms)]))
        return Formula(read.given[: len(self.given)], rngs, terms)

    @property
    def may_read_density(self) -> bool:
        """True if the log likelihood has inner graphs, and is yet to be derived."""
        return self._wanted is not None and not self.signature.plain

    def read_density(self) -> None:
        """Derive this model's own log likelihood, and compare models by that graph from now on."""
        self._read_terms(self._derive(self._formula))

    def _read_terms(self, terms: Sequence[Variable]) -> None:
        self._wanted = None
        self._read(unmerged(terms), self.signature.shared_values)

    def _read(
        self, outputs: Sequence[Variable], shared_values: Mapping[Variable, Any] | None = None
    ) -> None:
        n = len(self.given)
        plain = lowered(list(self.given.values()), outputs)
        outputs = with_real_dtypes(plain[n:])
        self._formula = Formula(plain[:n], find_rng_nodes(outputs), outputs)
        self.signature = Signature(flatten(self._formula), shared_values)

    def _look_for_peeking(
        self,
        model: pm.Model,
        wanted: Sequence[Variable],
        posterior: Mapping[str, np.ndarray],
        cuts: Mapping[Variable, Variable],
        known: Mapping[Variable, Variable],
    ) -> None:
        """Record which ``wanted`` variables have parameters that read their own observations."""
        if any(posterior[name].shape[2:] != shape for name, shape in self.shapes.items()):
            return  # such a model is refused
        first = {name: posterior[name][:1, :1] for name in self.shapes}
        first |= self.restricted.draw(first, (1, 1), [0]) if self.restricted else {}
        self._point = {v: np.asarray(first[k][0, 0], v.dtype) for k, v in self.given.items()}
        observed = self.layout.data["observed_data"]
        for rv in (v for v in wanted if v.name in observed and (self.held_out or v not in known)):
            own, ends = (rv, model.rvs_to_values[rv], observed[rv.name]), {**cuts, **known}
            if peeking.parameters_read_values(*own, ends, self._point):
                self.reads_observed.append(rv.name)
            if self.held_out:
                self.held_out.has_lagged_copy = peeking.has_lagged_copy(*own, ends)
                self.held_out.has_own_bounds = peeking.has_own_bounds(rv, observed[rv.name])

    def _read_likelihood(
        self,
        model: pm.Model,
        wanted: Sequence[Variable],
        cuts: Mapping[Variable, Variable],
        known: Mapping[Variable, Variable],
        fresh: Sequence[Variable],
    ) -> None:
        """Build the inputs of a log likelihood: observed variables, their values, and new draws.

        The ``fresh`` variables are those that are drawn and not taken from the posterior. The
        density is derived with an input in place of each, as PyMC allows no random variable in it.
        Those inputs follow the posterior's among the formula's ``given``.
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
        self.signature = Signature(flatten(self._formula), for_density=True)
        of_density = Signature([*given, *cut], for_density=True) if fresh else self.signature
        if self.held_out and self._point is not None and peeking.has_own_density(model, wanted[0]):
            others = {rv: x for rv, x in known.items() if rv is not wanted[0]}
            (path,) = with_real_dtypes(clone_replace(list(wanted), {**cuts, **others}))
            term = self._terms_given_the_fit(self.held_out, len(observed), path, self._point)
            self._read_terms([term])
        elif not (of_density.tells_density and is_native(type(model))):
            self.read_density()

    def _terms_given_the_fit(
        self, held_out: HeldOut, n_observed: int, path: Variable, point: peeking.Point
    ) -> Variable:
        """Derive a user's log density by terms, none conditioned on another held-out value.

        ``path`` is a draw of the held-out variable, which stands in for those. Where that is not
        possible, the terms are summed into one.
        """
        assert self._wanted is not None
        outputs, at = list(self._formula.outputs), n_observed + self._wanted[0]
        value, slot = outputs[at], outputs[at].type()
        outputs[at] = slot
        (terms,) = self._derive(self._formula._replace(outputs=outputs))
        if peeking.terms_are_chained(terms, slot, held_out.values, point):
            if held_out.closes_gaps:
                raise ValueError(
                    f"{held_out.name!r} is a series with gaps, and PyMC gives its logp the other "
                    "values as though they were neighbours. Write it with dist= in place of logp= "
                    "and random=, or end the held-out rows before the first gap."
                )
            if peeking.has_marginals(terms, slot, held_out.values, path, point):
                return peeking.marginal_terms(terms, slot, value, path)
            terms, held_out.is_joined = terms.sum(), True
        return clone_replace(terms, {slot: value})

    def _derive(self, read: Formula) -> list[Variable]:
        stand_ins = read.given[len(self.given) :]
        n = (len(read.outputs) - len(stand_ins)) // 2
        observed, drawn = read.outputs[:n], read.outputs[2 * n :]
        values = dict(zip(observed, read.outputs[n : 2 * n], strict=True))
        values |= {observed[i].owner.outputs[j]: read.given[k] for i, j, k in self._siblings}
        wanted = [observed[i] for i in self._wanted or ()]
        terms = transformed_conditional_logp(wanted, rvs_to_values=values, rvs_to_transforms={})
        return clone_replace(terms, dict(zip(stand_ins, drawn, strict=True))) if drawn else terms


def _checked_if_truncated(variable: Variable) -> Variable:
    """Make the draws of a ``pm.Truncated`` raise where they overflow.

    PyMC inverts the CDF, which rounds to 1 if under 1e-16 of the mass lies above the lower bound.
    """
    if not (variable.owner and isinstance(variable.owner.op, pm.Truncated.rv_type)):
        return variable
    check = CheckAndRaise(
        ValueError,
        "A variable is truncated so far in its tail that PyMC's draws of it overflow. Check its "
        "lower bound, or model the excess over that bound.",
    )
    lower = variable.owner.inputs[-2]  # an infinite count wraps around, and so falls below it
    return check(variable, ~pt.any(pt.isinf(variable) | (variable < lower - 1)))


def _parents(model: pm.Model, rv: Variable) -> set[str]:
    """Name the random variables and data whose values, not just shapes, a prior reads."""
    named = {*model.basic_RVs, *model.data_vars}
    return {v.name for v in values_read(rv.owner.inputs, named) & named}


def _only(observed: Sequence[Variable]) -> Variable:
    if observed[1:]:
        names = [rv.name for rv in observed]
        raise Refusal(f"The model has the observed variables {names}. Choose one with var_name.")
    return observed[0]
